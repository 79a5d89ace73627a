"""The degrees of freedom that are left when the covariance between responses is estimated.

Fitting takes rows away from the estimate, and the estimate's own error spoils the weighting of the
responses. Both follow from the hat matrix of the whitened problem, whose block for responses a and
b is Π_ab. To first order in 1 / rows, and averaged over the P parameters,

    rows used = Σ (tr Π_ab)² / P,
    covariates = s + 1 − Σ [tr(Π_ab Π_ab) + tr(Π_aa Π_bb)] / P.

For p regressors common to all responses these are p and 0, and for one mean common to s responses
they are 1 and s − 1. In both cases the resulting t distribution is the exact one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._data import Arrays
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._linalg.dense import abs_squared, matmul, positive_or, sum_of_squares
from varpro_jax._uncertainty.solution import Linearized


class Freedom(NamedTuple):
    """What fitting p parameters leaves of n data values, by which to know the noise."""

    inflation: Any  # of the estimates' variances: n / (n − p) if the noise's is estimated, else 1
    residual_inflation: Array  # n / (n − p), which makes squared residuals as large as the noise
    dof: Array  # n − p

    @classmethod
    def of(cls, points: Array, parameters: Array, is_estimated: bool) -> "Freedom":
        dof = xp.maximum(points - parameters, 0).astype(points.dtype)
        inflation = points / positive_or(dof, 1) if is_estimated else np.ones((), dof.dtype)
        return cls(inflation, points / positive_or(dof, np.nan), dof)


class _LostFreedom(NamedTuple):
    """P, the rows used and the covariates, as defined above."""

    parameters: Array
    rows: Array
    covariates: Array


def _lost_freedom(directions: Array, parts: int) -> _LostFreedom:
    """From changes (P, rows, s) of the whitened prediction, whose outer products sum to Π."""
    count, rows, responses = directions.shape
    parameters = sum_of_squares(directions)
    each = directions.reshape(count * rows, responses)
    traces = matmul(each.T, xp.conj(each))
    side_by_side = xp.moveaxis(directions, 0, 1).reshape(rows, count * responses)

    def overlap(direction: Array) -> Array:
        products = matmul(xp.conj(direction).T, side_by_side).reshape(responses, count, responses)
        crossed = xp.sum(products * products.T) if parts == 1 else 0
        return (xp.sum(abs_squared(products)) + crossed).real

    overlaps = xp.sum(map_rows(overlap, directions, together=count * responses <= 64))
    total = parts * positive_or(parameters, 1)
    covariates = (parts * (responses + (parts == 1)) * parameters - overlaps) / total
    return _LostFreedom(parameters, sum_of_squares(traces) / total, xp.maximum(covariates, 0))


def corrected_for_responses(
    at: Linearized, root: Array, parameters: Array, plain: Freedom
) -> Freedom:
    """Given the root of the covariance of x. Each noise model counts by its share of parameters."""
    own, sizes = at.coef_spread(xp.ones((), root.dtype))[0], at.coef_layout.sizes
    arrays = np.repeat(np.arange(len(sizes)), sizes)  # each has its own directions
    coef_steps = xp.concatenate(
        [at.following(root), *(own * (arrays == i) for i in range(len(sizes)))]
    )
    steps = xp.pad(root, ((0, len(coef_steps) - len(root)), (0, 0)))

    def whitened(step: Array, coef_step: Array) -> Arrays:
        return at.whitened(at.prediction_change(step, coef_step))

    changes = iter(map_rows(whitened, steps, coef_steps))
    total = positive_or(parameters, np.inf)
    before = found = xp.stack([plain.inflation, plain.inflation, plain.dof])
    for density in at.likelihood.densities:
        parts = [next(changes) for _ in density.datasets]
        if (counts := density.covariance_rows()) is not None:
            shaped = [p.reshape(len(p), math.prod(p.shape[1:-1]), p.shape[-1]) for p in parts]
            lost, (rows, used) = _lost_freedom(xp.concatenate(shaped, 1), density.parts), counts
            left = xp.maximum(used * (1 - lost.rows / rows) - lost.covariates, 0)
            inflation = used / positive_or(left, 1)
            widening = 1 + lost.covariates / xp.maximum(left - 1 / density.parts, 1)
            new = xp.stack([inflation * widening, inflation, density.parts * left])
            found = found + lost.parameters / total * (new - before)
    return Freedom(*found)
