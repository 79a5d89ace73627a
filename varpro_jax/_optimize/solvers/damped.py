"""Damped second-order steps: Levenberg–Marquardt and Newton."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.dense import epsilon, equilibrated, matmul, positive_or
from varpro_jax._linalg.memory import require_memory
from varpro_jax._linalg.staging import select
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.problem import LeastSquaresProblem, Point, Problem
from varpro_jax._optimize.quadratic import (
    convexified,
    damped_step,
    dense_outlook,
    restricted,
    step_scale,
)
from varpro_jax._optimize.solvers.base import Progress, Solver, as_count
from varpro_jax._optimize.stopping import Rule, is_unresolvable, measured_decrease

_LEAST_DAMPING = 1e-12  # after a rejected step
_MOST_REJECTIONS = 24


class _State(NamedTuple):
    target: Array  # the next point to try
    predicted: Array  # the decrease that the model expects there
    damping: Array
    rejections: Array  # in a row
    metric: Array  # the shape of the damping: a fading maximum of the curvature's diagonal
    extent: Array  # the largest |x| so far, or infinity for an entry that started at zero
    correction: Array  # a secant estimate of what the Gauss–Newton matrix lacks of the Hessian
    least_decrease: Array
    idle: Array  # steps in a row that brought the minimum no nearer


class DampedSolver(Solver):
    """Steps (H + μ D²) δ = −g, with μ set by how well the model predicted the last one."""

    first_damping: ClassVar[float]
    # Whether the curvature is the Gauss–Newton matrix, which only approximates the Hessian.
    is_approximate: ClassVar[bool]

    @abc.abstractmethod
    def evaluate(self, problem: Problem, x: Array, warm: Any) -> Point: ...

    @abc.abstractmethod
    def convex_model(self, curvature: Array, free: Array) -> tuple[Array, Any]:
        """A positive semi-definite model matrix, and whether the point has negative curvature."""

    def init(self, problem: Problem, region: Region, blank: Point) -> tuple[Point, _State]:
        self.require_box(region)
        x = blank.x
        free_of_it = "vp.GaussNewtonCG" if isinstance(problem, LeastSquaresProblem) else "vp.LBFGS"
        require_memory(
            problem.dense_entries, x.dtype, f"vp.{type(self).__name__}", f"Use {free_of_it}"
        )
        return blank._replace(curvature=jnp.zeros(2 * x.shape, x.dtype)), self._first_state(x)

    def _first_state(self, x: Array) -> _State:
        endless, zero = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
        damping = jnp.full((), self.first_damping, x.dtype)
        extent, correction = positive_or(jnp.abs(x), jnp.inf), jnp.zeros(2 * x.shape, x.dtype)
        return _State(
            x, endless, damping, zero, jnp.zeros_like(x), extent, correction, endless, zero
        )

    def step(
        self,
        problem: Problem,
        region: Region,
        point: Point,
        state: _State,
        rule: Rule,
        fresh: Array,
    ) -> Progress:
        state = select(fresh, self._first_state(point.x), state)
        trial = self.evaluate(problem, state.target, point.warm)
        gain = measured_decrease(point, trial) / state.predicted
        accepted = fresh | (trial.usable & (state.predicted > 0) & (gain > 1e-4))
        fell = accepted & (point.value - trial.value > point.rounding)
        old, point = point, select(accepted, trial, point)
        assert point.curvature is not None

        rejections = jnp.where(accepted, 0, state.rejections + 1)
        eased = state.damping * jnp.maximum(1 / 3, 1 - (2 * gain - 1) ** 3)
        raised = jnp.maximum(state.damping, _LEAST_DAMPING) * jnp.exp2(
            rejections.astype(gain.dtype)
        )
        damping = jnp.where(fresh, state.damping, jnp.where(accepted, eased, raised))

        free = region.free(point.x, point.gradient)
        matrix, saddle = self.convex_model(point.curvature, free)
        outlook = dense_outlook(matrix, point, free, saddle)
        metric = jnp.maximum(0.9 * state.metric, jnp.diagonal(matrix))
        metric = jnp.where(accepted, metric, state.metric)
        extent = jnp.maximum(state.extent, jnp.abs(point.x))
        shape, correction = step_scale(metric, point), state.correction
        if self.is_approximate:
            # Also resist large relative changes, which carry a parameter of little effect onto a
            # plateau or across a pole.
            shape += jnp.minimum(100 * point.size / extent**2, 1e8 * shape)
            correction = jnp.where(
                accepted & ~fresh, _secant_update(correction, old, point, free), 0
            )
            matrix += correction
        target = _bounded_target(matrix, point, region, damping * shape)
        step = target - point.x
        predicted = -jnp.sum(step * (point.gradient + 0.5 * matmul(matrix, step)))

        nearer = fell | (outlook.decrease < 0.8 * state.least_decrease)
        idle = jnp.where(nearer, 0, state.idle + 1)
        least = jnp.where(nearer, outlook.decrease, state.least_decrease)
        immobile = jnp.all(jnp.abs(step) <= epsilon(step) * jnp.abs(point.x))
        stuck = (immobile & ~accepted) | (rejections >= _MOST_REJECTIONS)
        converged = (
            rule.is_near(point, outlook)
            | ((idle >= 3) & is_unresolvable(point, outlook))
            | (stuck & rule.is_near_enough_when_stuck(point, outlook))
        )
        state = _State(
            target,
            predicted,
            damping,
            rejections,
            metric,
            extent,
            correction,
            least,
            idle,
        )
        return Progress(point, state, outlook, converged, stuck, ~trial.usable, ~trial.inner_ok)


def _secant_update(correction: Array, old: Point, new: Point, free: Array) -> Array:
    """A symmetric rank-one estimate of the Hessian less the Gauss–Newton matrix.

    With large residuals Gauss–Newton converges only linearly; this makes the end superlinear. It
    is dropped while the objective still falls fast, and whenever it would spoil convexity.
    """
    assert old.curvature is not None and new.curvature is not None
    step = new.x - old.x
    model = 0.5 * (old.curvature + new.curvature) + correction
    miss = new.gradient - old.gradient - matmul(model, step)
    scale, overlap = equilibrated(new.curvature)[1], matmul(miss, step)
    safe = jnp.abs(overlap) > 0.01 * jnp.linalg.norm(miss / scale) * jnp.linalg.norm(step * scale)
    correction += jnp.where(safe, jnp.outer(miss, miss / overlap), 0)
    convex = damped_step(0.9 * new.curvature + correction, new.gradient, free, 0)[1] > 0
    return jnp.where(convex & (old.value - new.value < 0.01 * new.size), correction, 0)


def _bounded_target(matrix: Array, point: Point, region: Region, damping: Array) -> Array:
    """Where the damped step leads. Entries that would leave the box stop on it."""
    x, gradient = point.x, point.gradient
    free = region.free(x, gradient)
    wanted = x + damped_step(matrix, gradient, free, damping)[0]
    if not region.is_whole:
        # The other entries were counting on the full move, so solve for them again.
        allowed = region.project(wanted)
        stopped = allowed != wanted
        shifted = gradient + matmul(matrix, jnp.where(stopped, allowed - x, 0))
        again = x + damped_step(matrix, shifted, free & ~stopped, damping)[0]
        wanted = region.project(jnp.where(stopped, allowed, again))
    return jnp.where(jnp.all(jnp.isfinite(wanted)), wanted, x)


class LevenbergMarquardt(DampedSolver):
    """Levenberg–Marquardt for `vp.fit` and `vp.objective`: (JᵀJ + μ D²) δ = −Jᵀr.

    D holds the column norms of J, so the steps do not depend on units. It takes a `vp.Box`, and
    is the default of `vp.fit` unless J would be too large.

    Args:
        rtol: relative accuracy wanted in x. None means 4e-11 in float64 and 2e-5 in float32.
        max_steps: most points to try, rejected ones included.

    >>> t = jnp.linspace(0, 1, 9)
    >>> solver = vp.LevenbergMarquardt(max_steps=50)
    >>> fit = vp.fit(lambda k, t: jnp.exp(-k * t), 1.0, jnp.exp(-3 * t), t, solver=solver)
    >>> round(float(fit.x), 4)
    3.0
    """

    first_damping: ClassVar[float] = 1e-3
    is_approximate: ClassVar[bool] = True

    def evaluate(self, problem: Problem, x: Array, warm: Any) -> Point:
        self.require_residuals(problem)
        return problem.with_curvature(x, warm)

    def convex_model(self, curvature: Array, free: Array) -> tuple[Array, bool]:
        return curvature, False


class Newton(DampedSolver):
    """Newton's method with the exact Hessian: (|H| + μ D²) δ = −g.

    |H| has the negative curvature of H reflected, and μ grows when a step fails. It forms H, so
    it suits up to some hundreds of parameters. It takes a `vp.Box`. `rtol` and `max_steps` are as
    for `vp.LevenbergMarquardt`.

    >>> sol = vp.minimize(lambda x, _: jnp.exp(x) - 2 * x, 0.0, solver=vp.Newton())
    >>> round(float(sol.x), 4)
    0.6931
    """

    first_damping: ClassVar[float] = _LEAST_DAMPING
    is_approximate: ClassVar[bool] = False

    max_steps: Any = eqx.field(default=500, converter=as_count, kw_only=True)

    def evaluate(self, problem: Problem, x: Array, warm: Any) -> Point:
        return problem.with_hessian(x, warm)

    def convex_model(self, curvature: Array, free: Array) -> tuple[Array, Array]:
        return convexified(restricted(curvature, free))
