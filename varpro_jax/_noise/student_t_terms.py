"""The terms of Student's t log-density, in forms that stay accurate as η = 1 / dof goes to zero."""

from typing import Any

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import xp


def gamma_term(eta: Array) -> Array:
    """D(η) = −log[Γ((ν + 1)/2) / (Γ(ν/2) √(ν/2))], without the cancellation of two lgammas."""
    shifts = np.arange(17, dtype=eta.dtype)
    shifted = eta[..., None] / (1 + 2 * shifts * eta[..., None])  # η of ν, ν + 2, ν + 4, ...
    recurrence = xp.log1p(shifted[..., :-1]) - 0.5 * xp.log1p(2 * shifted[..., :-1])
    small = shifted[..., -1]
    stirling = _polynomial([1 / 4, -1 / 24, 1 / 20, -17 / 112, 31 / 36], small**2)
    return small * stirling + xp.sum(recurrence, axis=-1)


def _polynomial(coefficients: Any, u: Array) -> Array:
    total = xp.zeros_like(u)
    for coefficient in coefficients[::-1]:
        total = total * u + float(coefficient)
    return total


_PHI_SERIES = np.polynomial.Polynomial([(-1) ** k / (k + 1) for k in range(10)])


def _series_range(u: Array) -> tuple[Array, Array, Array]:
    """Where φ needs its series, and arguments that are safe for the series and the formula."""
    small = u < (0.01 if u.dtype == np.float64 else 0.1)
    return small, xp.where(small, u, 0), xp.where(small, 1, u)


def phi(u: Array) -> Array:
    """log(1 + u) / u."""
    small, near, far = _series_range(u)
    return xp.where(small, _polynomial(_PHI_SERIES.coef, near), xp.log1p(far) / far)


def newton_terms(q: Array, u: Array) -> tuple[Array, ...]:
    """L = q φ(u), its two derivatives in η, q / (1 + u), and the square of that."""
    small, near, far = _series_range(u)
    damped, log, ratio = q / (1 + u), q * phi(u), q / far
    slope, bend = (_polynomial(_PHI_SERIES.deriv(k).coef, near) for k in (1, 2))
    first = xp.where(small, q * q * slope, ratio * (damped - log))
    second = xp.where(small, q * q * q * bend, -ratio * (damped**2 + 2 * first))
    return log, first, second, damped, damped**2
