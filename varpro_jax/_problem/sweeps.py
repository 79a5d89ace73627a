"""Coefficients under noise whose weights depend on the residual.

Each sweep estimates the noise's parameters, and then solves a weighted least-squares problem for
the coefficients. For a gain per group, that is the Newton step of equation 34. Lengths here are
those of whitened changes of the prediction, so 1 is about a standard error.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Metric
from varpro_jax._jax.loops import loop_with_last
from varpro_jax._jax.namespace import FALSE, TRUE, choose, integer, select, when, xp
from varpro_jax._linalg.dense import epsilon, sum_of_squares
from varpro_jax._models.base import Features, Projection
from varpro_jax._problem.safeguard import inside_edges, step_length

if TYPE_CHECKING:
    from varpro_jax._problem.nuisance import Nuisance, NuisanceSolver

_MOST_SWEEPS = 2000
_MOST_GUARDED_SWEEPS = 300


class Inner(NamedTuple):
    """The end of an inner solve."""

    theta: "Nuisance"
    ok: Array
    projection: Projection  # the least-squares problem that has the misfit's gradient at θ
    is_rough: Array  # it stopped early, as its caller allowed


class _Sweep(NamedTuple):
    theta: "Nuisance"
    ok: Array
    change: Array  # the length of the last move
    settled: Array
    is_rough: Array
    steps: Array


def alternate(
    solver: "NuisanceSolver", features: Features, warm: "Nuisance", stride: Array | None
) -> Inner:
    """Sweep until θ settles or, given the `stride` of x, until its error is small beside that."""
    likelihood = solver.likelihood
    # Otherwise the first sweep makes the unweighted solve, so that XLA compiles only one solve.
    if not likelihood.has_newton_steps:
        coef = when(~warm.known, lambda _: solver.unweighted(features).coef, warm.coef)
        if likelihood.depends_on_prediction:
            coef = inside_edges(solver, features, coef, warm.noise)
        warm = warm._replace(coef=coef, known=TRUE)
    most = _MOST_GUARDED_SWEEPS if likelihood.depends_on_prediction else _MOST_SWEEPS
    endless = xp.full((), np.inf, warm.coef[0].real.dtype)
    end, projection = loop_with_last(
        lambda state: ~state.settled & ~xp.isnan(state.change) & (state.steps < most),
        functools.partial(_sweep, solver, features, stride),
        _Sweep(warm, FALSE, endless, FALSE, FALSE, integer(0)),
    )
    if not likelihood.has_newton_steps:  # then the last sweep's slope may lag its move by far
        projection = solver.linearized(features, end.theta)
    return Inner(end.theta, end.ok & end.settled, projection, end.is_rough)


def _sweep(
    solver: "NuisanceSolver", features: Features, stride: Array | None, state: _Sweep
) -> tuple[_Sweep, Projection]:
    likelihood, old = solver.likelihood, state.theta
    residual = solver.residual(features, old.coef)

    def reweighted() -> tuple[Any, ...]:
        noise, ok = likelihood.estimate(residual, old.noise)
        return noise, ok, *likelihood.working(residual, noise, stride is not None and stride < 1)

    cold = old.noise, TRUE, likelihood.first_metrics(), [d.y for d in likelihood.datasets]
    found = choose(old.known, reweighted, cold) if likelihood.has_newton_steps else reweighted()
    noise, ok, metrics, targets = found
    projection = solver.linear.project(features, targets, metrics, near=old.guess())
    coef = projection.coef
    step = list(map(xp.subtract, coef, old.coef))
    moves = solver.linear.predict_linear(features, step)
    change = xp.sqrt(sum_of_squares(list(map(Metric.whiten, metrics, moves))))

    eps, typical = epsilon(change), xp.sqrt(likelihood.count())  # the norm of a white residual
    blur = 4 * eps * (projection.magnitude + typical)
    enough = eps**0.8 * typical + blur
    settled = (change <= enough) | ((change >= state.change) & (change <= 100 * blur))
    is_rough = FALSE
    if likelihood.depends_on_prediction or stride is not None:
        inputs = solver, residual, moves, old.coef, step, noise, (metrics, targets)
        length, error = step_length(*inputs, is_wanted=old.known & ~settled)
        partway = [c + length * s for c, s in zip(old.coef, step, strict=True)]
        coef = select(length == 1, coef, partway)
        if jax.tree.leaves(noise):  # which have yet to follow this move
            error = error + 0.2 * change
        error = xp.where(length == 1, error, np.inf)
        if stride is not None:
            enough = eps**0.6 * typical + blur  # about as near as x itself will come
            is_rough = ~settled & (error > enough)
            enough = xp.maximum(enough, _allowance(stride, typical))
        settled = settled | (error <= enough)
        change = xp.where(length > eps, change, np.nan)  # it is stuck on an edge

    # An unweighted sweep only gives the first coefficients.
    settled = settled & old.known
    change = xp.where(old.known | xp.isnan(change), change, np.inf)
    theta = old._replace(coef=coef, noise=noise, ranks=projection.rank, known=TRUE)
    return _Sweep(theta, ok, change, settled, is_rough, state.steps + 1), projection


def _allowance(stride: Array, typical: Array) -> Array:
    """Near the minimum, a larger error than this would slow x down. Far away it matters less."""
    return xp.minimum(stride, typical) * xp.clip(0.03 * stride, 0.03, 0.15)
