"""Peaks of unit area, and a smooth step."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array, lax

from varpro_jax._jax.settings import with_own_settings
from varpro_jax.shapes._inputs import Values, as_columns, known
from varpro_jax.shapes._special import (
    by_partials,
    divide,
    normal_density,
    standardize,
    voigt_core,
    voigt_wing,
)


@with_own_settings
def gaussian(t: Values, center: Values, sigma: Values) -> Array:
    """The Gaussian peak of unit area, exp(−u² / 2σ²) / (σ √(2π)), where u = t − center.

    Its full width at half maximum is 2.3548 σ. With t (n,), numbers give (n,) and parameters
    (..., p) give (..., n, p).

    >>> from varpro_jax import shapes
    >>> print(shapes.gaussian([0, 1], center=[0, 1], sigma=1).round(4))
    [[0.3989 0.242 ]
     [0.242  0.3989]]
    """
    arrays = as_columns(t, center=center, sigma=sigma)
    _require_width("sigma", known(sigma))
    return _gaussian(*arrays)


@with_own_settings
def lorentzian(t: Values, center: Values, gamma: Values) -> Array:
    """The Lorentzian peak of unit area, γ / (π (u² + γ²)), where u = t − center.

    γ is the half width at half maximum. With t (n,), numbers give (n,) and parameters (..., p)
    give (..., n, p).

    >>> from varpro_jax import shapes
    >>> print(shapes.lorentzian([0, 1], center=0, gamma=1).round(4))
    [0.3183 0.1592]
    """
    arrays = as_columns(t, center=center, gamma=gamma)
    _require_width("gamma", known(gamma))
    return _lorentzian(*arrays)


@with_own_settings
def voigt(t: Values, center: Values, sigma: Values, gamma: Values) -> Array:
    """The Voigt peak of unit area, Re w((t − center + iγ) / (σ √2)) / (σ √(2π)).

    w is the Faddeeva function, and the peak is `gaussian` convolved with `lorentzian`, as in
    `scipy.special.voigt_profile`. Either width may be zero, and at γ = 0 the derivative is the one
    towards positive γ. With t (n,), numbers give (n,) and parameters (..., p) give (..., n, p).

    >>> from varpro_jax import shapes
    >>> print(shapes.voigt([0], center=0, sigma=[1, 1, 0], gamma=[0, 1, 1]).round(4))
    [[0.3989 0.2087 0.3183]]
    """
    arrays = as_columns(t, center=center, sigma=sigma, gamma=gamma)
    _require_width("sigma or gamma", np.abs(known(sigma)) + np.abs(known(gamma)))
    return _voigt(*arrays)


@with_own_settings
def pseudo_voigt(t: Values, center: Values, fwhm: Values, fraction: Values) -> Array:
    """The peak of unit area η L + (1 − η) G, where η is `fraction`.

    The Lorentzian L and the Gaussian G both have the full width at half maximum `fwhm`, and so does
    their sum. With t (n,), numbers give (n,) and parameters (..., p) give (..., n, p).

    >>> from varpro_jax import shapes
    >>> print(shapes.pseudo_voigt([0, 1], center=0, fwhm=2, fraction=0.5).round(4))
    [0.394 0.197]
    """
    arrays = as_columns(t, center=center, fwhm=fwhm, fraction=fraction)
    _require_width("fwhm", known(fwhm))
    return _pseudo_voigt(*arrays)


@with_own_settings
def step(t: Values, center: Values, sigma: Values) -> Array:
    """The smooth step Φ((t − center) / σ) from 0 to 1, which is the integral of `gaussian`.

    With σ = 0 it is sharp, and 1 from `center` on. With t (n,), numbers give (n,) and parameters
    (..., p) give (..., n, p).

    >>> from varpro_jax import shapes
    >>> print(shapes.step([-1, 0, 1], center=0, sigma=1).round(4))
    [0.1587 0.5    0.8413]
    """
    return _step(*as_columns(t, center=center, sigma=sigma))


def _require_width(name: str, width: np.ndarray) -> None:
    if np.any(width == 0):
        raise ValueError(f"{name} must be nonzero, as a peak of unit area needs a width.")


@jax.jit
def _gaussian(t: Array, center: Array, sigma: Array) -> Array:
    sigma = jnp.abs(sigma)
    far, z = standardize(t - center, sigma)
    return divide(jnp.where(far, 0, normal_density(z)), sigma)


@jax.jit
def _lorentzian(t: Array, center: Array, gamma: Array) -> Array:
    u, gamma = t - center, jnp.abs(gamma)
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(u), gamma))  # keeps the squares in range
    u, gamma = u / unit, gamma / unit
    return gamma / (u * u + gamma * gamma) / (math.pi * unit)


@jax.jit
@by_partials
def _voigt(t: Array, center: Array, sigma: Array, gamma: Array) -> Array:
    u, sigma, gamma = t - center, jnp.abs(sigma), jnp.abs(gamma)
    precision = jnp.finfo(u.dtype)
    near = jnp.hypot(*lax.stop_gradient((u, gamma))) < (12 if precision.bits == 64 else 7) * sigma
    # The wing's series lacks the Gaussian tail, which shows further out if γ is small enough.
    far, z = standardize(*lax.stop_gradient((u, sigma)))
    visible = jnp.minimum(1, normal_density(z) / float(precision.eps) ** 1.5)
    near |= ~far & (gamma < visible * sigma)
    width = jnp.where(near, sigma, 1)
    x = divide(jnp.where(near, u, 0), width)
    g = divide(jnp.where(near, gamma, 0), width)
    core = divide(voigt_core(x, g), width)
    wing = voigt_wing(jnp.where(near, 1, u), jnp.where(near, 0, sigma), gamma)
    return jnp.where(near, core, wing)


@jax.jit
def _pseudo_voigt(t: Array, center: Array, fwhm: Array, fraction: Array) -> Array:
    sigma = fwhm / math.sqrt(8 * math.log(2))
    wings = _lorentzian(t, center, fwhm / 2)
    return fraction * wings + (1 - fraction) * _gaussian(t, center, sigma)


@jax.jit
def _step(t: Array, center: Array, sigma: Array) -> Array:
    u = t - center
    far, z = standardize(u, jnp.abs(sigma))
    return jnp.where(far, u >= 0, jax.scipy.special.erfc(-z / math.sqrt(2)) / 2)
