"""Exponential decays and damped oscillations."""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from varpro_jax._jax.settings import with_own_settings
from varpro_jax.shapes._inputs import Values, as_columns, known
from varpro_jax.shapes._special import divide, mills_ratio, normal_density, standardize


@with_own_settings
def decay(
    t: Values, rate: Values, center: Values = 0.0, sigma: Values = 0.0, period: Values | None = None
) -> Array:
    """The decay exp(−k u + k²σ² / 2) Φ(u / σ − k σ) after a Gaussian pulse, where u = t − center.

    This is exp(−k u), zero for u < 0, convolved with `gaussian`. It does not overflow, however
    fast the rate k. With σ = 0 it jumps from 0 to 1 at `center`, and derivatives ignore the jump.
    With t (n,), numbers give (n,) and parameters (..., p) give (..., n, p).

    With a `period` T the pulse repeats for ever, and the result is the sum over u + m T for all
    integers m. That needs k > 0 and σ ≤ T / 4, where the error is 1e-9 of the peak; below T / 6 it
    is rounding. A streak camera's back-sweep is `decay(center + T / 2 - t, rate, period=T)`.

    >>> from varpro_jax import shapes
    >>> print(shapes.decay([-1, 0, 1], rate=[1, 1000], sigma=0.1).round(4))
    [[0.     0.    ]
     [0.4625 0.004 ]
     [0.3697 0.    ]]
    >>> print(shapes.decay([0, 1, 2], rate=1, period=2).round(4))
    [1.1565 0.4255 1.1565]
    """
    if period is None:
        arrays = as_columns(t, rate=rate, center=center, sigma=sigma)
        return _decay(*arrays, sharp=not known(sigma).any())
    arrays = as_columns(t, rate=rate, center=center, sigma=sigma, period=period)
    if np.any((known(period) <= 0) | np.isinf(known(period))):
        raise ValueError(f"period must be positive and finite, or None, got {period}.")
    if np.any(known(rate) <= 0):
        raise ValueError(f"rate must be positive, or repeated pulses add up for ever, got {rate}.")
    if np.any(4 * np.abs(known(sigma)) > known(period)):
        raise ValueError(f"sigma must be at most period / 4, got {sigma} with period {period}.")
    return _periodic_decay(*arrays, sharp=not known(sigma).any())


@with_own_settings
def oscillation(t: Values, frequency: Values, rate: Values, phase: Values = 0.0) -> Array:
    """The damped oscillation exp((2πi f − k) t + i phase), which like `decay` is zero for t < 0.

    The frequency f is in cycles for a unit of t, and the phase is in radians. The result is
    complex: `.real` is the damped cosine and `.imag` the damped sine. For real data use both as
    columns, and the phase needs no start. With t (n,), numbers give (n,) and parameters (..., p)
    give (..., n, p).

    >>> from varpro_jax import shapes
    >>> print(shapes.oscillation([0, 0.5, 1], frequency=1, rate=2).real.round(4))
    [ 1.     -0.3679  0.1353]
    """
    return _oscillation(*as_columns(t, frequency=frequency, rate=rate, phase=phase))


@partial(jax.jit, static_argnames="sharp")
def _decay(t: Array, rate: Array, center: Array, sigma: Array, sharp: bool) -> Array:
    u, sigma = t - center, jnp.abs(sigma)
    return _exponential(u, rate, sigma)[1] if sharp else _smooth_decay(u, rate, sigma)


def _exponential(u: Array, rate: Array, sigma: Array) -> tuple[Array, Array]:
    """Where the decay has yet to begin, and the exponential that it tends to."""
    delay = rate * sigma * sigma
    early = u < delay
    return early, jnp.where(early, 0, jnp.exp(-rate * jnp.where(early, 0, u - delay / 2)))


def _terms(u: Array, rate: Array, sigma: Array) -> tuple[Array, Array, Array, Array]:
    """The exponential, what the pulse adds, the slope of that in kσ, and z = u / σ."""
    # Writing Φ with Mills' ratio cancels the large exponent on paper.
    early, exponential = _exponential(u, rate, sigma)
    far, z = standardize(u, sigma)
    sign = jnp.where(early, 1, -1)
    distance = jnp.where(far, 0, sign * (rate * sigma - z))
    ratio, slope = mills_ratio(distance, jnp.where(far, 0, normal_density(z)))
    return exponential, sign * ratio, slope, z


@jax.custom_jvp
def _smooth_decay(u: Array, rate: Array, sigma: Array) -> Array:
    exponential, pulse, _, _ = _terms(u, rate, sigma)
    return exponential + pulse


@partial(_smooth_decay.defjvp, symbolic_zeros=True)
@with_own_settings
def _smooth_decay_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Three partial derivatives, so that each direction of a Jacobian costs three products."""
    u, rate, sigma = primals
    exponential, pulse, slope, z = _terms(u, rate, sigma)
    fall = divide(z * pulse + slope, jnp.where(sigma == 0, 1, sigma))
    partials = (
        -rate * exponential - fall,
        (rate * sigma * sigma - u) * exponential + sigma * slope,
        rate * (rate * sigma * exponential + slope) + z * fall,
    )
    pairs = zip(partials, tangents, strict=True)
    changes = [own * tangent for own, tangent in pairs if type(tangent) is not SymbolicZero]
    return exponential + pulse, reduce(jnp.add, changes)


@partial(jax.jit, static_argnames="sharp")
def _periodic_decay(
    t: Array, rate: Array, center: Array, sigma: Array, period: Array, sharp: bool
) -> Array:
    u = t - center
    u = u - period * jnp.round(u / period)
    # The three nearest pulses count singly, and all earlier ones are a geometric series.
    rank = max(u.ndim, rate.ndim, sigma.ndim)
    pulses = np.arange(-1, 3, dtype=u.dtype).reshape(4, *[1] * rank)
    each = _decay(u, rate, -pulses * period, sigma, sharp=sharp)
    repeats = jnp.where(pulses == 2, -1 / _expm1(-rate * period), 1)
    return (repeats * each).sum(0)


@jax.custom_jvp
def _expm1(x: Array) -> Array:
    """JAX's own derivative is expm1(x) + 1, which rounds to zero for very negative x."""
    return jnp.expm1(x)


_expm1.defjvp(lambda x, dx: (_expm1(*x), dx[0] * jnp.exp(*x)))


@jax.jit
def _oscillation(t: Array, frequency: Array, rate: Array, phase: Array) -> Array:
    early = t < 0
    t = jnp.where(early, 0, t)
    envelope = jnp.where(early, 0, jnp.exp(-rate * t))
    angle = 2 * math.pi * frequency * t + phase
    return lax.complex(envelope * jnp.cos(angle), envelope * jnp.sin(angle))
