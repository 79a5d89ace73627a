"""The degrees of freedom that are left when the covariance between responses is estimated.

Fitting takes rows away from the estimate, and the estimate's own error spoils the weighting of the
responses. Both follow from the hat matrix of the whitened problem, whose block for responses a and
b is Π_ab. To first order in 1 / rows, and averaged over the P parameters,

    rows used = Σ (tr Π_ab)² / P,
    covariates = s + 1 − Σ [tr(Π_ab Π_ab) + tr(Π_aa Π_bb)] / P.

For p regressors common to all responses these are p and 0, and for one mean common to s responses
they are 1 and s − 1. In both cases the resulting t distribution is the exact one.
"""

from typing import NamedTuple

from jax import Array

from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._linalg.dense import abs_squared, matmul, positive_or, sum_of_squares


class Loss(NamedTuple):
    parameters: Array
    rows: Array
    covariates: Array


def lost_freedom(directions: Array, parts: int) -> Loss:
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
    return Loss(parameters, sum_of_squares(traces) / total, xp.maximum(covariates, 0))
