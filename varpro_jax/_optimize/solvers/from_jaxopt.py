"""jaxopt's solvers, each asked for one step at a time. The only module that imports jaxopt.

Its own `run` stops on an absolute tolerance, takes NaN for convergence and has no forward-mode
derivative, and its line searches would each compile another copy of the objective. So a solver gets
a stand-in that has the gradient at hand, and a fixed step length. Its `update` is the direction.
"""

import functools
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from varpro_jax._jax.namespace import xp
from varpro_jax._jax.running import kernel
from varpro_jax._linalg.dense import matmul, positive_or
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.line_search import Wolfe
from varpro_jax._optimize.problem import LeastSquaresProblem, Point, Problem
from varpro_jax._optimize.solvers.base import Solver, as_count, require_history
from varpro_jax._optimize.solvers.pairs import Pairs
from varpro_jax._optimize.solvers.search import SearchSolver, View


@functools.cache
def _jaxopt() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt
    return jaxopt


def _stand_in(gradient: Array) -> Callable[[Array], tuple[Array, Array]]:
    """A function's value and gradient. With a fixed step length, the value is never used."""
    return lambda u: (jnp.zeros((), gradient.dtype), gradient)


class LBFGS(SearchSolver):
    """jaxopt's limited-memory BFGS with a line search, or L-BFGS-B under a `vp.Box`.

    It is the default of `vp.minimize`, and needs memory linear in the size of x.

    Args:
        history: how many recent steps shape the inverse Hessian.
        rtol: relative accuracy wanted in x. None means 4e-11 in float64 and 2e-5 in float32.
        max_steps: most steps to take, each with its line search.

    >>> sol = vp.minimize(lambda x, _: jnp.sum(jnp.cosh(x - 1)), [0, 3], solver=vp.LBFGS())
    >>> sol.x.round(4).tolist()
    [1.0, 1.0]
    """

    # A step over which the slope has shrunk shows positive curvature, which the update needs.
    wolfe: ClassVar[Wolfe] = Wolfe(1e-4, 0.9)

    history: int = eqx.field(default=10, static=True, kw_only=True, converter=require_history)

    def prepared(self, problem: Problem, region: Region) -> Solver:
        self.require_box(region)
        return self

    def restart(self, view: View, point: Point, memory: Any) -> Pairs:
        return Pairs.empty(self.history, point.x)

    def learn(self, view: View, old: Point, new: Point, memory: Pairs) -> Pairs:
        return memory.after(*view.secant(old, new))

    def direction(self, view: View, point: Point, memory: Pairs) -> tuple[Array, Pairs]:
        if view.region.is_whole:
            return _lbfgs_step(memory, view.gradient(point)), memory
        room = [(limit - point.x) / view.scale for limit in view.region.limits(point.x)]
        return _lbfgsb_step(memory, view.gradient(point), *room), memory


def _stiffness(pairs: Pairs) -> Array:
    """The curvature that is assumed where the pairs show none."""
    step, change = pairs.steps[-1], pairs.changes[-1]
    return positive_or(matmul(change, change) / matmul(step, change), 1)


@kernel
def _lbfgs_step(pairs: Pairs, gradient: Array) -> Array:
    options = {"value_and_grad": True, "stepsize": 1.0, "history_size": len(pairs.steps)}
    solver = _jaxopt().LBFGS(_stand_in(gradient), jit=False, **options)
    zero = jnp.zeros_like(gradient)
    state = solver.init_state(zero)._replace(
        s_history=pairs.steps,
        y_history=pairs.changes,
        rho_history=positive_or(1 / jnp.sum(pairs.steps * pairs.changes, axis=1), 0),
        gamma=1 / _stiffness(pairs),
    )
    return solver.update(zero, state).params


@kernel
def _lbfgsb_step(pairs: Pairs, gradient: Array, below: Array, above: Array) -> Array:
    options = {"value_and_grad": True, "stepsize": 1.0, "history_size": len(pairs.steps)}
    solver = _jaxopt().LBFGSB(_stand_in(gradient), **options)
    zero = jnp.zeros_like(gradient)
    # It wants the rows that are filled to come first.
    state = solver.init_state(zero, (below, above))._replace(
        s_history=jnp.roll(pairs.steps, pairs.filled, axis=0),
        y_history=jnp.roll(pairs.changes, pairs.filled, axis=0),
        num_updates=pairs.filled,
        theta=_stiffness(pairs),
    )
    return solver.update(zero, state, (below, above)).params


class ProjectedGradient(SearchSolver):
    """jaxopt's projected gradient: x ← P(x − γ ∇f), shortened until f falls enough.

    P is the projection on the constraint, which may be any set. γ is Barzilai and Borwein's.

    Args:
        rtol, max_steps: as for `vp.LBFGS`.

    >>> box, solver = vp.Box(upper=1), vp.ProjectedGradient()
    >>> float(vp.minimize(lambda x, _: (x - 2) ** 2, 0, solver=solver, constraint=box).x)
    1.0
    """

    max_steps: Any = eqx.field(default=10_000, converter=as_count, kw_only=True)

    def restart(self, view: View, point: Point, memory: Any) -> Array:
        return xp.ones_like(point.value)

    def learn(self, view: View, old: Point, new: Point, memory: Array) -> Array:
        step, change = view.secant(old, new)
        overlap = matmul(step, change)
        long, short = matmul(step, step) / overlap, overlap / matmul(change, change)
        # In a narrow valley the long step fails, and a search that shortens it zigzags.
        return positive_or(xp.where(short < 0.5 * long, short, long), 2 * memory)

    def direction(self, view: View, point: Point, memory: Array) -> tuple[Array, Array]:
        u, gradient = view.position(point), view.gradient(point)
        return _projected_step(view.region, view.scale, u, gradient, memory), memory


@kernel
def _projected_step(region: Region, scale: Array, u: Array, gradient: Array, size: Array) -> Array:
    solver = _jaxopt().ProjectedGradient(
        _stand_in(gradient),
        lambda u, _: region.project(u * scale) / scale,
        value_and_grad=True,
        stepsize=lambda _: size,
        acceleration=False,  # momentum would leave the set
    )
    return solver.update(u, solver.init_state(u), None).params - u


class GradientDescent(ProjectedGradient):
    """jaxopt's gradient descent with Armijo's rule: x ← x − γ ∇f, shortened until f falls enough.

    It takes a `vp.Box`.

    Args:
        rtol, max_steps: as for `vp.LBFGS`.

    >>> sol = vp.minimize(lambda x, _: jnp.cosh(x - 1), 0.0, solver=vp.GradientDescent())
    >>> round(float(sol.x), 4)
    1.0
    """

    def prepared(self, problem: Problem, region: Region) -> Solver:
        self.require_box(region)
        return self


class GaussNewton(SearchSolver):
    """jaxopt's Gauss–Newton for `vp.fit` and `vp.objective`: JᵀJ δ = −Jᵀr.

    The step is shortened until the objective falls, so it cannot diverge. It takes a `vp.Box`.

    Args:
        rtol, max_steps: as for `vp.LBFGS`.

    >>> t = jnp.linspace(0, 1, 9)
    >>> fit = vp.fit(lambda k, t: jnp.exp(-k * t), 1.0, jnp.exp(-3 * t), t, solver=vp.GaussNewton())
    >>> round(float(fit.x), 4)
    3.0
    """

    def prepared(self, problem: Problem, region: Region) -> Solver:
        self.require_box(region)
        self.require_residuals(problem)
        return self

    def restart(self, view: View, point: Point, memory: Any) -> None:
        return None

    def direction(self, view: View, point: Point, memory: None) -> tuple[Array, None]:
        return _gauss_newton_step(view, point), None


@kernel
def _gauss_newton_step(view: View, point: Point) -> Array:
    assert isinstance(view.problem, LeastSquaresProblem)
    linear = view.problem.linearize(point.x, point.warm_start)
    free = view.region.free(point.x, point.gradient)
    gradient = view.gradient(point)

    def linearized(step: Array) -> Array:
        change = linear.push(jnp.where(free, step, 0) * view.scale)
        residual = jnp.concatenate(linear.residual) + jnp.concatenate(change)
        return residual / view.value_unit**0.5

    solver = _jaxopt().GaussNewton(linearized, implicit_diff=False)
    zero = jnp.zeros_like(gradient)
    step = solver.update(zero, solver.init_state(zero)).params
    is_downhill = jnp.sum(step * gradient) < 0
    return jnp.where(is_downhill, step, jnp.where(free, -gradient, 0))
