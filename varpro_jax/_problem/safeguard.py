"""What keeps Newton's steps for the coefficients safe.

A likelihood may have edges, as at a mean count of zero, or flatten out, and a whole step can pass
the minimum by far.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric, times
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import integer, select, while_loop, xp
from varpro_jax._linalg.dense import positive_or, sum_of_squares
from varpro_jax._models.base import Features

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
    working: tuple[list[Metric], Arrays],
    is_wanted: Array,
) -> tuple[Array, Array]:
    """How much of a step to take, up to all of it, so that the misfit's slope is halved.

    `moves` is what the whole step adds to the prediction, and `working` the metrics and targets
    that gave it. Slopes stay accurate where values can no longer be told apart. The second
    result bounds the next whitened move, if the whole step is taken.
    """
    likelihood, linear = solver.likelihood, solver.linear
    first_metrics = likelihood.first_metrics()
    penalty_slope = 2 * linear.penalty(coef, first_metrics, step)
    penalty_bend = 2 * linear.penalty(step, first_metrics)
    metrics, targets = working
    white_moves = list(map(Metric.whiten, metrics, moves))

    def moved(length: Any) -> Arrays:
        return [r - length * move for r, move in zip(residual, moves, strict=True)]

    def expected_pulls(residual: Arrays) -> Arrays:
        """The whitened slope of the misfit at each point, as `working` has it."""
        each = zip(metrics, targets, likelihood.datasets, residual, strict=True)
        return [metric.whiten(target - dataset.y + r) for metric, target, dataset, r in each]

    def actual_pulls(residual: Arrays) -> Arrays:
        # Noise that couples points is Gaussian, so `working` is exact for it.
        each = zip(
            metrics, expected_pulls(residual), likelihood.scores(residual, noise), strict=True
        )
        return [pull if m.couples else m.unwhiten(score) for m, pull, score in each]

    def slope_of(length: Any, pulls: Arrays) -> Array:
        gain = sum(xp.sum(xp.conj(m) * p).real for m, p in zip(white_moves, pulls, strict=True))
        return penalty_slope + length * penalty_bend - gain

    def is_enough(length: Any, slope: Array) -> Array:
        return (xp.abs(slope) <= -0.5 * first_slope) | ((slope <= 0) & (length == 1))

    def trial(search: _Search) -> _Search:
        length, there = search.length, moved(search.length)
        slope, local = slope_of(length, actual_pulls(there)), likelihood.working(there, noise)[0]
        bend = penalty_bend + sum_of_squares(list(map(Metric.whiten, local, moves)))
        done = is_enough(length, slope)
        is_short = slope <= 0  # false where the likelihood does not exist
        short, long = select(is_short, (length, search.long), (search.short, length))
        newton = length - slope / bend
        # Every third trial bisects, as Newton's method creeps away from a pole.
        usable = (newton > short) & (newton < long) & (search.trials % 3 != 2)
        onward = xp.where(usable, newton, (short + long) / 2)
        return _Search(xp.where(done, length, onward), short, long, done, search.trials + 1)

    first_slope, at_end = slope_of(0, expected_pulls(residual)), moved(1)
    pulls, one = actual_pulls(at_end), xp.ones_like(first_slope)
    error = xp.sqrt(sum_of_squares(list(map(xp.subtract, pulls, expected_pulls(at_end)))))
    is_whole = ~(is_wanted & (first_slope < 0)) | is_enough(1, slope_of(1, pulls))
    start = _Search(one, 0 * one, one, is_whole, integer(0))
    end = while_loop(lambda s: ~s.done & (s.trials < _MOST_TRIALS), trial, start)
    return xp.where(end.done, end.length, end.short), error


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
        terms = likelihood.terms(solver.residual(features, coef), noise)
        return [xp.isfinite(own) for own in terms]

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
