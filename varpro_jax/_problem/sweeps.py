"""Coefficients under noise whose weights depend on the residual.

Each sweep estimates the noise's parameters, and then solves a weighted least-squares problem for
the coefficients. For a gain per group, that is the Newton step of equation 34. Lengths here are
those of whitened changes of the prediction, so 1 is about a standard error.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.loops import loop_with_last
from varpro_jax._jax.namespace import FALSE, TRUE, choose, integer, select, xp
from varpro_jax._linalg.dense import epsilon, sum_of_squares
from varpro_jax._models.base import Features, LinearPart, Projection
from varpro_jax._noise.likelihood import Likelihood
from varpro_jax._problem.safeguard import Step, step_length

_MOST_SWEEPS = 2000
_MOST_GUARDED_SWEEPS = 300


class Sweep(NamedTuple):
    """The state after a sweep."""

    coef: Arrays
    noise: list[PyTree]
    known: Array  # false before the first coefficients, which come from an unweighted solve
    ok: Array  # the noise's parameters were found
    change: Array  # the length of the last move; NaN if no move was possible
    settled: Array
    is_rough: Array  # it settled early, as the caller allowed
    steps: Array


def alternate(
    linear: LinearPart,
    likelihood: Likelihood,
    features: Features,
    start: tuple[Arrays, list[PyTree], Array],
    outer_step: Array | None,
) -> tuple[Sweep, Projection]:
    """Sweep from `start`, which is (coef, noise, known), and return the last projection too.

    It ends when θ settles or, given the length of the last step in x, when its error is small
    beside that.
    """
    most = _MOST_GUARDED_SWEEPS if likelihood.depends_on_prediction else _MOST_SWEEPS
    endless = xp.full((), np.inf, start[0][0].real.dtype)
    return loop_with_last(
        lambda state: ~state.settled & ~xp.isnan(state.change) & (state.steps < most),
        functools.partial(_sweep, linear, likelihood, features, outer_step),
        Sweep(*start, FALSE, endless, FALSE, FALSE, integer(0)),
    )


def _sweep(
    linear: LinearPart,
    likelihood: Likelihood,
    features: Features,
    outer_step: Array | None,
    old: Sweep,
) -> tuple[Sweep, Projection]:
    prediction = linear.predict(features, old.coef)
    noise, ok, metrics, targets = _reweighted(likelihood, prediction, old, outer_step)
    near = [xp.where(old.known, coef, np.nan) for coef in old.coef]
    projection = linear.project(features, targets, metrics, near=near)
    coef = projection.coef
    coef_change = list(map(xp.subtract, coef, old.coef))
    moves = linear.predict_linear(features, coef_change)
    change = xp.sqrt(sum_of_squares(list(map(Metric.whiten, metrics, moves))))

    eps, typical = epsilon(change), xp.sqrt(likelihood.count())  # the norm of a white residual
    rounding = 4 * eps * (projection.magnitude + typical)
    enough = eps**0.8 * typical + rounding
    # An ill-conditioned basis leaves more than that, which shows when the moves stop shrinking.
    settled = (change <= enough) | ((change >= old.change) & (change <= 100 * rounding))
    is_rough = FALSE
    if likelihood.depends_on_prediction or outer_step is not None:
        step = Step(old.coef, prediction, coef_change, moves, metrics, targets)
        length, error = step_length(linear, likelihood, noise, step, old.known & ~settled)
        partway = [c + length * d for c, d in zip(old.coef, coef_change, strict=True)]
        coef = select(length == 1, coef, partway)
        if jax.tree.leaves(noise):  # which have yet to follow this move
            error = error + 0.2 * change
        error = xp.where(length == 1, error, np.inf)
        if outer_step is not None:
            enough = eps**0.6 * typical + rounding  # about as near as x itself will come
            is_rough = ~settled & (error > enough)
            enough = xp.maximum(enough, _allowance(outer_step, typical))
        settled = settled | (error <= enough)
        change = xp.where(length > eps, change, np.nan)  # it is stuck on an edge

    # An unweighted sweep only gives the first coefficients.
    settled = settled & old.known
    change = xp.where(old.known | xp.isnan(change), change, np.inf)
    return Sweep(coef, noise, TRUE, ok, change, settled, is_rough, old.steps + 1), projection


def _reweighted(
    likelihood: Likelihood, prediction: Arrays, old: Sweep, outer_step: Array | None
) -> tuple[Any, ...]:
    """The noise's parameters, whether they were found, and the metrics and targets to fit."""

    def from_residual() -> tuple[Any, ...]:
        residual = likelihood.residual(prediction)
        noise, ok = likelihood.estimate(residual, old.noise)
        is_near = outer_step is not None and outer_step < 1
        return noise, ok, *likelihood.working(residual, noise, is_near)

    if not likelihood.has_newton_steps:
        return from_residual()
    # The unweighted solve is the first sweep, so that XLA compiles only one solve.
    data = [dataset.y for dataset in likelihood.datasets]
    return choose(old.known, from_residual, (old.noise, TRUE, likelihood.first_metrics(), data))


def _allowance(outer_step: Array, typical: Array) -> Array:
    """Near the minimum, a larger error than this would slow x down. Far away it matters less."""
    return xp.minimum(outer_step, typical) * xp.clip(0.03 * outer_step, 0.03, 0.15)
