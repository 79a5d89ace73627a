"""Finishing a fit whose minimum lies on a kink, as that of a broken line often does.

On a kink the gradient jumps, so a step that suits one side fails on the other, and other solvers
stall. A bundle method remembers the gradients at the last few points that it tried. Each gives a
quadratic model, and the step minimises the largest of them, which leads along the kink. The point
is a minimum when some mixture of nearby gradients is zero.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import FALSE, TRUE, integer, map_rows, select, while_loop, xp
from varpro_jax._linalg.dense import diagonal, epsilon, identity, matmul, positive_or
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.problem import Point, Problem
from varpro_jax._optimize.quadratic import damped_step, step_scale
from varpro_jax._optimize.solvers.base import Progress, Solver
from varpro_jax._optimize.stopping import NewtonStep, Rule, Stagnation

_CUTS = 8
_MOST_EXCHANGES = 200
_MOST_FAILURES = 30


class _Cuts(NamedTuple):
    points: Array  # (cuts, k), the latest first
    values: Array
    gradients: Array


class _State(NamedTuple):
    cuts: _Cuts
    target: Array
    predicted: Array
    damping: Array
    failures: Array  # in a row
    stagnation: Stagnation


def _mixture(gram: Array, errors: Array) -> Array:
    """The λ ≥ 0 of sum 1 that minimises ½ λᵀ G λ + λᵀ e, by moving weight between pairs."""
    unit = identity(len(errors), errors.dtype)

    def exchange(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, _, count = state
        slopes = matmul(gram, weights) + errors
        source = unit[xp.argmax(xp.where(weights > 0, slopes, -np.inf))]
        move = unit[xp.argmin(slopes)] - source
        wanted = -matmul(move, slopes) / positive_or(matmul(move, matmul(gram, move)), 0)
        amount = xp.minimum(xp.where(wanted > 0, wanted, 0), matmul(source, weights))
        return weights + amount * move, amount > epsilon(errors), count + 1

    unit = xp.asarray(unit)
    start = unit[0], TRUE, integer(0)
    return while_loop(lambda s: s[1] & (s[2] < _MOST_EXCHANGES), exchange, start)[0]


def _step(point: Point, cuts: _Cuts, free: Array, damping: Any) -> tuple[Array, Array]:
    """The minimum of the largest model, and the decrease that is predicted there."""
    assert point.curvature is not None
    offsets = point.x - cuts.points
    bent = matmul(offsets, point.curvature)
    gradients = xp.concatenate([point.gradient[None], cuts.gradients + bent])
    distances = 0.5 * xp.sum(offsets * bent, axis=1)
    here = cuts.values + xp.sum(cuts.gradients * offsets, axis=1) + distances
    # A distant cut counts for less, so that only gradients from nearby can prove a minimum.
    errors = xp.maximum(xp.abs(point.value - here) - point.rounding, 0.5 * distances)
    errors = xp.concatenate([xp.zeros_like(errors[:1]), errors])
    steps = map_rows(lambda g: damped_step(point.curvature, g, free, damping)[0], gradients)
    weights = _mixture(-matmul(steps, gradients.T), errors)
    step = matmul(weights, steps)
    return step, matmul(weights, errors) - 0.5 * matmul(step, matmul(weights, gradients))


class Bundle(Solver):
    """A proximal bundle method whose models share the Gauss–Newton matrix."""

    def init(self, problem: Problem, region: Region, blank: Point) -> tuple[Point, _State]:
        x = blank.x
        rows, one = xp.zeros((_CUTS, x.size), x.dtype), xp.ones_like(blank.value)
        state = _State(_Cuts(rows, rows[:, 0], rows), x, one, one, integer(0), Stagnation.first(x))
        return blank._replace(curvature=xp.zeros(2 * x.shape, x.dtype)), state

    def step(
        self,
        problem: Problem,
        region: Region,
        point: Point,
        state: _State,
        rule: Rule,
        fresh: Array,
    ) -> Progress:
        trial = problem.with_curvature(xp.where(fresh, point.x, state.target), point.warm)
        gain = (point.value - trial.value) / state.predicted
        accepted = fresh | (trial.usable & (gain > 0.1))
        old, point = point, select(accepted, trial, point)
        other = select(fresh | ~trial.usable, point, select(accepted, old, trial))

        def remembered(kept: Array, new: Array) -> Array:
            return xp.where(fresh, new, xp.concatenate([new[None], kept[:-1]]))

        cuts = _Cuts(*map(remembered, state.cuts, (other.x, other.value, other.gradient)))
        failures = xp.where(accepted, 0, state.failures + 1)
        # The first failures only bring new cuts. More of them mean that the step is too long.
        damping = xp.where(
            accepted, state.damping / 4, state.damping * xp.where(failures > 2, 8, 1)
        )
        damping = xp.where(fresh, 1e-3, damping).astype(state.damping.dtype)
        assert point.curvature is not None
        free, sizes = region.free(point.x, point.gradient), diagonal(point.curvature)
        dampings = xp.stack([0 * sizes, damping * step_scale(sizes, point)])
        steps, decreases = map_rows(lambda own: _step(point, cuts, free, own), dampings)
        newton = NewtonStep(steps[0], xp.abs(decreases[0]), xp.sqrt(sizes), FALSE, FALSE)
        stagnation = select(
            fresh, Stagnation.first(point.x), state.stagnation.after(old, point, newton)
        )
        stuck = failures >= _MOST_FAILURES
        # A parameter that has no effect here is on a plateau, and not on a kink.
        converged = rule.has_converged(point, newton, stagnation, stuck) & xp.any(sizes > 0)
        target = region.project(point.x + xp.where(xp.isfinite(steps[1]), steps[1], 0))
        state = _State(cuts, target, decreases[1], damping, failures, stagnation)
        return Progress(point, state, newton, converged, stuck, ~trial.usable, ~trial.inner_ok)
