"""Rough Levenberg–Marquardt steps for many candidates at once.

These only sort candidates into their valleys, so there is no stopping rule, and forward differences
serve for the Jacobian of any model. Each Jacobian is tried with several dampings.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import repeat, when, xp
from varpro_jax._linalg.dense import diagonal, epsilon, identity, matmul, positive_or
from varpro_jax._linalg.factorizations import inverse_cholesky
from varpro_jax._search.rough import RoughProblem, squares_of

_DAMPINGS = np.array([0.01, 0.2, 5.0])  # as multiples of the last one that did best
_IN_LOGARITHM = np.array([False, True, False])  # which follows a valley that is a power law


class Candidates(NamedTuple):
    """Points on their way downhill, along axis 0."""

    x: Array
    value: Array  # the sum of squares
    slopes: Array  # the norm of the residual's derivative by each entry
    damping: Array
    is_settled: Array

    @classmethod
    def at(cls, x: Array) -> "Candidates":
        ones = xp.ones(len(x), x.dtype)
        return cls(x, np.inf * ones, xp.zeros_like(x), 0.03 * ones, xp.zeros(len(x), bool))


def _linearized(rough: RoughProblem, candidates: Candidates) -> tuple[Array, Array, Array]:
    """The sum of squares, JᵀJ and Jᵀr."""
    x, eps, (lower, upper) = candidates.x, epsilon(candidates.x), rough.bounds
    size = positive_or(xp.abs(x), 1)
    # A narrow peak far from zero needs a step that is small beside its width.
    by_effect = positive_or(1e-3 * xp.sqrt(candidates.value)[:, None] / candidates.slopes, np.inf)
    step = xp.clip(by_effect, eps**0.5 * size / 16, 4 * eps**0.5 * size)
    moved = xp.clip(xp.where(x + step > upper, x - step, x + step), lower, upper)
    is_moved = np.eye(x.shape[1] + 1, x.shape[1], -1, dtype=bool)
    residuals = rough.residuals(xp.where(is_moved, moved[:, None], x[:, None]))
    residual = residuals[:, 0]
    rows = (residuals[:, 1:] - residual[:, None]) / (moved - x)[..., None]
    rows = xp.where(xp.isfinite(squares_of(rows))[..., None], rows, 0)
    gradient = xp.nan_to_num(matmul(rows, residual[..., None])[..., 0])
    return squares_of(residual), matmul(rows, rows.swapaxes(1, 2)), gradient


def _step(rough: RoughProblem, candidates: Candidates) -> Candidates:
    x, (lower, upper) = candidates.x, rough.bounds
    value, matrix, gradient = _linearized(rough, candidates)
    is_held = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    # The second term keeps a parameter of little effect from leaping onto a plateau.
    shape = diagonal(matrix) + positive_or(value[:, None] / x**2, 0)
    scale = xp.where(is_held, 0, positive_or(shape**-0.5, 0))[:, None, :]
    dampings = candidates.damping[:, None] * _DAMPINGS.astype(x.dtype)
    dampings = xp.clip(dampings, 16 * x.shape[1] * epsilon(x), 1e6)
    scaled = (matrix * scale * scale.swapaxes(1, 2))[:, None]
    root = inverse_cholesky(scaled + dampings[..., None, None] * identity(x.shape[1], x.dtype))
    slope = (scale * gradient[:, None])[..., None]
    steps = -scale * matmul(root.swapaxes(2, 3), matmul(root, slope))[..., 0]

    here = x[:, None]
    is_relative = _IN_LOGARITHM[:, None] & (here != 0)
    trials = xp.where(is_relative, here * xp.exp(xp.clip(steps / here, -3, 3)), here + steps)
    trials = xp.where(xp.isfinite(trials), xp.clip(trials, lower, upper), here)
    values = rough.values(trials)
    best = xp.arange(len(x)), xp.argmin(values, axis=1)
    is_better = values[best] < value
    has_progressed = values[best] < (1 - 1e-7) * value - rough.rounding
    return Candidates(
        x=xp.where(is_better[:, None], trials[best], x),
        value=xp.minimum(values[best], value),
        slopes=xp.sqrt(diagonal(matrix)),
        damping=xp.where(is_better, dampings[best], 100 * dampings[:, -1]),
        is_settled=~has_progressed & (is_better | (dampings[:, -1] > 1)),
    )


def descend(rough: RoughProblem, candidates: Candidates, steps: int) -> Candidates:
    def advance(old: Candidates) -> Candidates:
        # On the host the settled ones cost nothing. Compiled code has arrays of one size.
        moving = np.flatnonzero(~old.is_settled) if xp.on_host else np.arange(len(old.x))
        moved = _step(rough, Candidates(*(own[moving] for own in old)))
        places = xp.cumsum(~old.is_settled) - 1 if xp.on_host else moving
        pairs = zip(old, moved, strict=True)
        return Candidates(*(xp.where(old.is_settled, was.T, new[places].T).T for was, new in pairs))

    return repeat(steps, lambda _, own: when(~own.is_settled.all(), advance, own), candidates)
