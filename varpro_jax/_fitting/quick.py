"""A first attempt at a small least-squares fit, which compiles and runs several times faster.

It takes the steps of `vp.LevenbergMarquardt` until near the end, and has its stopping rule. But it
uses normal equations for the coefficients, and has no means to handle a rank-deficient basis, a
saddle or a stall. So it only ever answers CONVERGED, from a point that is well enough conditioned
for full accuracy. Anything else goes to the general solver, from the start again.
"""

import functools
import time
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._fitting.estimate import Estimates, Setup, described
from varpro_jax._fitting.problem import FitProblem
from varpro_jax._fitting.quick_sums import Unsuited, sums_at
from varpro_jax._linalg.checks import all_pass
from varpro_jax._linalg.dense import epsilon, has_forward_mode, positive_or
from varpro_jax._linalg.inputs import PyTree, is_array, is_numeric, is_traced
from varpro_jax._linalg.staging import Packed, compiled, frozen, quick_compile_options, select
from varpro_jax._linalg.tiny import diagonal_of, swept
from varpro_jax._models.base import Model
from varpro_jax._models.implicit import Implicit
from varpro_jax._models.separable import Separable
from varpro_jax._noise.gaussian import Gaussian
from varpro_jax._optimize.constraints import Box, Region
from varpro_jax._optimize.problem import Point
from varpro_jax._optimize.quadratic import step_scale
from varpro_jax._optimize.solvers.damped import (
    LevenbergMarquardt,
    keeping_sign,
    next_damping,
    resisting_leaps,
)
from varpro_jax._optimize.status import Status
from varpro_jax._optimize.stopping import Idleness, Outlook, Rule, measured_decrease

_MOST_UNKNOWNS = 8  # the number of sums grows with the square
_MOST_POINTS = 4096  # the sums are taken in order, so their rounding grows with this
_MOST_STEPS = 60
RUNNING = -1


def may_suit(setup: Setup, x0: PyTree) -> bool:
    objective, noise = setup.objective, setup.objective.noise
    model, y = objective.model, objective.y
    if isinstance(model, Separable):
        restrictions = (model.lower, model.upper, model.penalty)
        if model.jacobian != "kaufman" or any(entry is not None for entry in restrictions):
            return False
    elif isinstance(model, Model | Implicit):
        return False
    if noise is not None and not (
        type(noise) is Gaussian and all(v is None for v in (noise.cov, noise.groups, noise.whiten))
    ):
        return False
    return (
        setup.solver is None
        and objective.prior is None
        and (setup.constraint is None or isinstance(setup.constraint, Box))
        and is_array(y)
        and y.dtype.kind == "f"
        and 0 < y.size <= _MOST_POINTS
        and (y.ndim == 1 or not isinstance(model, Separable))
        and all(is_numeric(leaf) for leaf in jax.tree.leaves(x0))
    )


class Attempt(NamedTuple):
    """The state of one solve."""

    x: Array
    coef: Array
    equations: Array  # the Gram matrix of the projected [J, −r]
    rounding: Array
    target: Array
    predicted: Array
    damping: Array
    rejections: Array
    metric: Array
    extent: Array
    reach: Array
    first_value: Array
    idleness: Idleness
    steps: Array
    status: Array  # RUNNING, CONVERGED, or STALLED for "ask the general solver"


def _constant(value: Any, dtype: Any, shape: Any = ()) -> Any:
    """In NumPy, which takes no time to trace."""
    return np.full(shape, value, dtype)


def begin(problem: FitProblem, region: Region, x: Array) -> Attempt:
    (dataset,) = datasets = problem.observations.datasets
    count = sum(coef.size for coef in problem.nuisance.linear.zero_coef(datasets))
    if jnp.iscomplexobj(dataset.y) or not 0 < x.size <= _MOST_UNKNOWNS - count:
        raise Unsuited
    if not has_forward_mode(problem.forward, x):
        raise Unsuited
    valid = all_pass([*problem.checks(), *region.checks(problem.coordinates)])
    endless, zero = _constant(np.inf, x.dtype), _constant(0, np.int32)
    return Attempt(
        x=x,
        coef=_constant(0, x.dtype, count),
        equations=_constant(np.inf, x.dtype, (x.size + 1, x.size + 1)),
        rounding=endless,
        target=x,
        predicted=endless,
        damping=_constant(LevenbergMarquardt.first_damping, x.dtype),
        rejections=zero,
        metric=_constant(0, x.dtype, x.shape),
        extent=positive_or(jnp.abs(x), jnp.inf),
        reach=jnp.abs(x),
        first_value=endless,
        idleness=Idleness(zero, endless),
        steps=zero - 1,
        status=jnp.where(valid, np.int32(RUNNING), np.int32(Status.STALLED)),
    )


def _point(x: Array, equations: Array, rounding: Array) -> Point:
    value, yes = jnp.abs(equations[-1, -1]) / 2, _constant(True, bool)
    return Point(x, value, equations[:-1, -1], value, rounding, None, yes, ~yes)


def _solved(matrix: Array, gradient: Array, free: Any) -> Array:
    """[H⁻¹, −H⁻¹g] on the free entries. Leading axes of the matrix are a batch."""
    size = len(gradient)
    column = jnp.broadcast_to(-gradient[:, None], (*matrix.shape[:-1], 1))
    system = jnp.concatenate([matrix, column], axis=-1)
    if free is not None:
        kept = free[:, None] & jnp.append(free, True)
        system = jnp.where(kept, system, np.eye(size, size + 1, dtype=matrix.dtype))
    return swept(system, size)


def advance(problem: FitProblem, region: Region, state: Attempt) -> Attempt:
    """One step, unless the attempt has ended."""
    running = state.status == RUNNING
    sums = sums_at(problem, state.target, running)
    # With the tiny arrays in branches, XLA finds too little in the loop to wake threads for.
    return jax.lax.cond(running, lambda: _decide(region, state, *sums.equations()), lambda: state)


def _decide(
    region: Region, state: Attempt, coef: Array, equations: Array, rounding: Array, error: Array
) -> Attempt:
    eps, fresh = epsilon(state.x), state.steps < 0
    old, trial = (
        _point(state.x, state.equations, state.rounding),
        _point(state.target, equations, rounding),
    )
    gain = measured_decrease(old, trial) / state.predicted
    finite = jnp.isfinite(jnp.sum(equations))
    accepted = finite & (fresh | ((state.predicted > 0) & (gain > 1e-4)))
    x, coef, equations, rounding = select(accepted, (trial.x, coef, equations, rounding), state[:4])
    point, matrix = _point(x, equations, rounding), equations[:-1, :-1]
    diagonal, identity = diagonal_of(matrix), np.eye(x.size, dtype=x.dtype)

    rejections = jnp.where(accepted, 0, state.rejections + 1)
    damping = jnp.where(fresh, state.damping, next_damping(state.damping, gain, rejections))
    metric = jnp.where(accepted, jnp.maximum(0.9 * state.metric, diagonal), state.metric)
    extent = jnp.maximum(state.extent, jnp.abs(x))
    damped = matrix + identity * damping * resisting_leaps(step_scale(metric, point), point, extent)
    free = None if region.is_whole else region.free(x, point.gradient)
    newton, marquardt = _solved(jnp.stack([matrix, damped]), point.gradient, free)

    def limit(wanted: Array) -> Array:
        return keeping_sign(x, extent, region.project(wanted))

    def slope_at(target: Array) -> Array:
        return point.gradient + jnp.sum(matrix * (target - x), axis=1)

    wanted = x + marquardt[:, -1]
    allowed = limit(wanted)
    moving = allowed == wanted
    rest = moving if free is None else moving & free
    again = x + _solved(damped, slope_at(jnp.where(moving, x, allowed)), rest)[:, -1]
    target = limit(jnp.where(moving, again, allowed))
    target = jnp.where(jnp.isfinite(target), target, x)
    predicted = -0.5 * jnp.sum((target - x) * (point.gradient + slope_at(target)))

    step, variances, no = newton[:, -1], diagonal_of(newton), _constant(False, bool)
    scale = jnp.sqrt(diagonal if free is None else jnp.where(free, diagonal, 0))
    outlook = Outlook(step, -0.5 * jnp.sum(step * point.gradient), scale, no, no)
    regular = (variances > 0) & (error * variances < max(eps ** (1 / 3), 1e-4))
    regular = regular if free is None else regular | (~free & jnp.isfinite(error))
    first_value = jnp.where(fresh, point.value, state.first_value)
    rule = Rule(_constant(eps ** (2 / 3), x.dtype), state.reach, first_value, (x.size,))
    idleness = state.idleness.after(old, point, outlook)
    lost = jnp.where(accepted, ~jnp.all(regular), fresh | (rejections > 10))
    status = jnp.where(state.steps < _MOST_STEPS, np.int32(RUNNING), np.int32(Status.STALLED))
    status = jnp.where(rule.has_converged(point, outlook, idleness, no), 0, status)
    return Attempt(
        *(x, coef, equations, rounding, target, predicted, damping, rejections, metric, extent),
        reach=jnp.maximum(state.reach, jnp.abs(x)),
        first_value=first_value,
        idleness=idleness,
        steps=state.steps + 1,
        status=jnp.where(lost, np.int32(Status.STALLED), status),
    )


def outcome(problem: FitProblem, end: Attempt) -> Estimates:
    """The estimates, whose derivatives mean nothing."""
    coef, rank = ([end.coef], [jnp.int32(end.coef.size)]) if end.coef.size else ([], [])
    theta = problem.first_warm()._replace(coef=coef, known=jnp.bool_(True))
    features = problem.masked_features(end.x)
    return described(problem, end.x, features, theta, rank, end.status, end.steps)


def _alone(packed: Packed, x0: PyTree) -> Estimates | None:
    problem, region, start = packed.unpack().at(x0)
    steady = frozen((problem, region))
    try:
        first = begin(*steady, frozen(start))
        end = jax.lax.while_loop(
            lambda s: s.status == RUNNING, lambda s: advance(*steady, s), first
        )
    except Unsuited:
        return None
    return outcome(problem, end)


_compiled_alone = compiled(_alone, functools.partial(quick_compile_options, level=1))


def attempt(setup: Setup, packed: Packed, x0: PyTree) -> Estimates | None:
    """The estimates of an eager fit, if the attempt suits it and succeeds."""
    if not may_suit(setup, x0) or any(map(is_traced, [*packed.dynamic, *jax.tree.leaves(x0)])):
        return None
    try:
        found = _compiled_alone(packed, x0)
    except ValueError as error:
        if "compiler_options" in str(error):  # the inputs are constants within a jit
            return None
        raise
    # The prediction is traced if the model closes over something that is.
    if found is None or is_traced(found.prediction) or is_traced(found.status):
        return None
    # A thread that sleeps can take as long to wake as the fit takes to run.
    deadline = time.perf_counter() + 2e-3
    while not cast(Any, found.status).is_ready() and time.perf_counter() < deadline:
        pass
    return found if np.asarray(found.status) == Status.CONVERGED.value else None
