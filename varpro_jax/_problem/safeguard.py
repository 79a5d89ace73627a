"""What keeps the sweeps for the coefficients safe when the noise depends on the prediction.

Such a likelihood has edges, as at a mean count of zero, and a whole step can pass them.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric, times
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import integer, select, while_loop, xp
from varpro_jax._linalg.dense import positive_or, sum_of_squares
from varpro_jax._models.base import Features

Working = tuple[list[Metric], Arrays]

_MOST_TRIALS = 40
_MOST_REWEIGHTINGS = 20


class _Search(NamedTuple):
    length: Array
    short: Array
    long: Array
    done: Array
    trials: Any


def step_length(
    solver: Any,
    residual: Arrays,
    moves: Arrays,
    coef: Arrays,
    step: Arrays,
    noise: list[PyTree],
    working: Working,
) -> Any:
    """How much of a step to take, up to all of it, so that the misfit's slope is halved.

    `moves` is what the whole step adds to the prediction, and `working` the metrics and targets
    that gave it. Slopes stay accurate where values can no longer be told apart.
    """
    likelihood, linear = solver.likelihood, solver.linear
    first_metrics = likelihood.first_metrics()
    penalty_slope = 2 * linear.penalty(coef, first_metrics, step)
    penalty_bend = 2 * linear.penalty(step, first_metrics)

    def derivatives(length: Any, moved: Arrays, working: Working) -> tuple[Array, Array]:
        slope, bend = penalty_slope + length * penalty_bend, penalty_bend
        each = zip(*working, likelihood.datasets, moved, moves, strict=True)
        for metric, target, dataset, r, move in each:
            white = metric.whiten(move)
            slope = slope - xp.sum(xp.conj(white) * metric.whiten(target - dataset.y + r)).real
            bend = bend + sum_of_squares(white)
        return slope, bend

    first_slope = derivatives(0, residual, working)[0]

    def trial(search: _Search) -> _Search:
        length = search.length
        moved = [r - length * move for r, move in zip(residual, moves, strict=True)]
        slope, bend = derivatives(length, moved, likelihood.working(moved, noise))
        is_short = slope <= 0  # false where the likelihood does not exist
        done = (xp.abs(slope) <= -0.5 * first_slope) | (is_short & (length == 1))
        short, long = select(is_short, (length, search.long), (search.short, length))
        newton = length - slope / bend
        # Every third trial bisects, as Newton's method creeps away from a pole.
        usable = (newton > short) & (newton < long) & (search.trials % 3 != 2)
        onward = xp.where(usable, newton, (short + long) / 2)
        return _Search(xp.where(done, length, onward), short, long, done, search.trials + 1)

    one = xp.ones_like(first_slope)
    start = _Search(one, 0 * one, one, ~(first_slope < 0), integer(0))
    end = while_loop(lambda s: ~s.done & (s.trials < _MOST_TRIALS), trial, start)
    return xp.where(end.done, end.length, end.short)


class _Reweighting(NamedTuple):
    coef: Arrays
    weights: Arrays
    inside: Arrays
    rounds: Any


def inside_edges(solver: Any, features: Features, coef: Arrays, noise: list[PyTree]) -> Arrays:
    """Coefficients near these at which the likelihood exists.

    Points where it does not are drawn ever more strongly to their data. A zero is commonly on the
    edge itself, so it is raised to a fraction of the smallest value.
    """
    likelihood = solver.likelihood
    targets = []
    for dataset in likelihood.datasets:
        smallest = positive_or(xp.min(xp.where(dataset.y > 0, dataset.y, np.inf)), 1)
        targets.append(xp.where(dataset.y == 0, 0.25 * smallest, dataset.y))

    def inside(coef: Arrays) -> Arrays:
        found = likelihood.each(
            lambda d, r, t: d.is_inside(r, t), solver.residual(features, coef), noise
        )
        return [marks for own in found for marks in own]

    def unfinished(state: _Reweighting) -> Array:
        everywhere = xp.all(xp.stack([xp.all(marks) for marks in state.inside]))
        return ~everywhere & (state.rounds < _MOST_REWEIGHTINGS)

    def reweight(state: _Reweighting) -> _Reweighting:
        weights = [xp.where(m, w, 4 * w) for m, w in zip(state.inside, state.weights, strict=True)]
        pairs = zip(likelihood.first_metrics(), weights, strict=True)
        metrics: list[Metric] = [m._replace(weights=times(m.weights, w)) for m, w in pairs]
        coef = solver.linear.project(features, targets, metrics).coef
        return _Reweighting(coef, weights, inside(coef), state.rounds + 1)

    start = _Reweighting(coef, [xp.ones_like(y) for y in targets], inside(coef), integer(0))
    return while_loop(unfinished, reweight, start).coef
