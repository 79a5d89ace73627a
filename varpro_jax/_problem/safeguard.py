"""What keeps Newton's steps for the coefficients safe.

A likelihood may have edges, as at a mean count of zero, or flatten out, and a whole step can pass
the minimum by far.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric, times
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import integer, while_loop, xp
from varpro_jax._linalg.dense import positive_or, sum_of_squares
from varpro_jax._models.base import Features, LinearPart
from varpro_jax._noise.likelihood import Likelihood
from varpro_jax._optimize.bracket import Bracket

_MOST_TRIALS = 80
_MOST_REWEIGHTINGS = 20


class Step(NamedTuple):
    """A step of the coefficients, with the least-squares problem that gave it."""

    coef: Arrays
    prediction: Arrays
    coef_change: Arrays
    change: Arrays  # of the prediction
    metrics: list[Metric]
    targets: Arrays


class _Search(NamedTuple):
    bracket: Bracket  # of the length at which the slope is zero
    done: Array
    trials: Any


def step_length(
    linear: LinearPart, likelihood: Likelihood, noise: list[PyTree], step: Step, is_wanted: Array
) -> tuple[Array, Array]:
    """How much of a step to take, up to all of it, so that the misfit's slope is halved.

    Slopes stay accurate where values can no longer be told apart. The second result bounds the
    next whitened move, if the whole step is taken.
    """
    first_metrics = likelihood.first_metrics()
    penalty_slope = 2 * linear.penalty(step.coef, first_metrics, step.coef_change)
    penalty_bend = 2 * linear.penalty(step.coef_change, first_metrics)
    white_change = list(map(Metric.whiten, step.metrics, step.change))
    residual = map(xp.subtract, step.targets, step.prediction)
    white_residual = list(map(Metric.whiten, step.metrics, residual))

    def expected_scores(length: Any) -> Arrays:
        """The whitened slope of the misfit at each point, as the least-squares problem has it."""
        return [r - length * c for r, c in zip(white_residual, white_change, strict=True)]

    def actual_scores(length: Any) -> Arrays:
        moved = [p + length * c for p, c in zip(step.prediction, step.change, strict=True)]
        scores = likelihood.scores(likelihood.residual(moved), noise)
        # Noise that couples points is Gaussian, so the least-squares problem is exact for it.
        each = zip(step.metrics, expected_scores(length), scores, strict=True)
        return [expected if m.couples else m.unwhiten(score) for m, expected, score in each]

    def slope_of(length: Any, scores: Arrays) -> Array:
        gain = sum(xp.sum(xp.conj(c) * s).real for c, s in zip(white_change, scores, strict=True))
        return penalty_slope + length * penalty_bend - gain

    def trial(search: _Search) -> _Search:
        length = search.bracket.trial
        slope = slope_of(length, actual_scores(length))  # NaN where there is no likelihood
        is_enough = xp.abs(slope) <= -0.5 * first_slope
        return _Search(search.bracket.after(slope, 0), is_enough, search.trials + 1)

    first_slope, scores = slope_of(0, white_residual), actual_scores(1)
    last_slope = slope_of(1, scores)
    error = xp.sqrt(sum_of_squares(list(map(xp.subtract, scores, expected_scores(1)))))
    is_whole = ~(is_wanted & (first_slope < 0)) | (last_slope <= -0.5 * first_slope)
    bracket = Bracket.above_zero(xp.ones_like(first_slope), first_slope).after(last_slope, 0)
    start = _Search(bracket, is_whole, integer(0))
    end = while_loop(lambda s: ~s.done & (s.trials < _MOST_TRIALS), trial, start)
    return xp.where(end.done, end.bracket.last, end.bracket.low), error


class _Reweighting(NamedTuple):
    coef: Arrays
    weights: Arrays
    inside: Arrays
    rounds: Any


def inside_edges(
    linear: LinearPart,
    likelihood: Likelihood,
    features: Features,
    coef: Arrays,
    noise: list[PyTree],
) -> Arrays:
    """Coefficients near these at which the likelihood exists.

    Points where it does not are drawn ever more strongly to their data. A zero is commonly on the
    edge itself, so it is raised to a fraction of the smallest value.
    """
    targets = []
    for dataset in likelihood.datasets:
        smallest = positive_or(xp.min(xp.where(dataset.y > 0, dataset.y, np.inf)), 1)
        targets.append(xp.where(dataset.y == 0, 0.25 * smallest, dataset.y))

    def inside(coef: Arrays) -> Arrays:
        residual = likelihood.residual(linear.predict(features, coef))
        return [xp.isfinite(terms) for terms in likelihood.terms(residual, noise)]

    def unfinished(state: _Reweighting) -> Array:
        everywhere = xp.all(xp.stack([xp.all(marks) for marks in state.inside]))
        return ~everywhere & (state.rounds < _MOST_REWEIGHTINGS)

    def reweight(state: _Reweighting) -> _Reweighting:
        weights = [xp.where(m, w, 4 * w) for m, w in zip(state.inside, state.weights, strict=True)]
        pairs = zip(likelihood.first_metrics(), weights, strict=True)
        metrics: list[Metric] = [m._replace(weights=times(m.weights, w)) for m, w in pairs]
        coef = linear.project(features, targets, metrics).coef
        return _Reweighting(coef, weights, inside(coef), state.rounds + 1)

    start = _Reweighting(coef, [xp.ones_like(y) for y in targets], inside(coef), integer(0))
    return while_loop(unfinished, reweight, start).coef
