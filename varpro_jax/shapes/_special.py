"""Special functions, arranged so that their derivatives neither cancel nor overflow.

The derivatives of `erfcx` and `wofz` in JAX come from their differential equations, which subtract
nearly equal terms in the tails. Wherever a `where` chooses between formulas here, the one that is
not chosen gets harmless arguments, because reverse mode would turn its infinities into NaN.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyder, polymul, polysub

from varpro_jax._jax.derivatives import value_and_jacobian
from varpro_jax._jax.settings import with_own_settings

_REACH = 40.0  # deviations, beyond which a Gaussian underflows even in float64


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Σ coefficients[j] xʲ, whose derivative is one more polynomial and not a longer trace."""
    highest_first = np.array(coefficients[::-1], x.dtype)
    return jnp.polyval(highest_first, x, unroll=len(coefficients))


@polynomial.defjvp
@with_own_settings
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    slopes = tuple(polyder(coefficients).tolist())
    return polynomial(coefficients, x), polynomial(slopes, x) * dx


def by_partials(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same elementwise function, differentiated by way of its partial derivatives.

    Forward mode takes every direction of a Jacobian through every operation, and p peaks have 3p
    directions. The partial derivatives do not depend on the direction, so they are formed once,
    and each direction then costs a product for each argument.
    """

    @with_own_settings
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [i for i, own in enumerate(tangents) if type(own) is not SymbolicZero]

        def shifted(steps: Array) -> Array:
            each = dict(zip(moving, steps, strict=True))
            return function(*(v + each[i] if i in each else v for i, v in enumerate(primals)))

        value, partials = value_and_jacobian(shifted, jnp.zeros(len(moving), primals[0].dtype))
        # XLA stores a quotient, where it would repeat all that work for each direction. It must
        # not see that the divisor is one.
        one = lax.stop_gradient(jnp.where(jnp.isnan(value), value, 1))
        changes = [own / one * tangents[i] for own, i in zip(partials, moving, strict=True)]
        return value, reduce(jnp.add, changes)

    with_rule = jax.custom_jvp(function)
    with_rule.defjvp(rule, symbolic_zeros=True)
    return with_rule


def normal_density(z: Array) -> Array:
    return jnp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def divide(value: Array, width: Array) -> Array:
    """value / width, with derivatives that do not form powers of a very large or small width."""
    unit = lax.stop_gradient(width)
    return (value / unit) / (width / unit)


def standardize(u: Array, sigma: Array) -> tuple[Array, Array]:
    """Where a Gaussian of deviation sigma ≥ 0 has underflowed, and u / sigma where it has not."""
    far = jnp.abs(u) >= _REACH * sigma
    return far, divide(jnp.where(far, 0, u), jnp.where(sigma == 0, 1, sigma))


_MILLS_SCALE = 5.0


def _mills_coefficients() -> tuple[float, ...]:
    """The Chebyshev series of (x + scale) Φ(−x) / φ(x), in powers of (x − scale) / (x + scale)."""
    count = 512  # far more nodes than terms, to average out rounding
    half_angle = np.pi / 2 * (np.arange(count) + 0.5) / count
    x = _MILLS_SCALE / np.tan(half_angle) ** 2
    ratio = math.sqrt(math.pi / 2) * scipy.special.erfcx(x / math.sqrt(2))
    series = scipy.fft.dct((x + _MILLS_SCALE) * ratio)[:25] / count
    series[0] /= 2
    return tuple(chebyshev.cheb2poly(series).tolist())


_MILLS = _mills_coefficients()
# The series of −(x + scale)² times the ratio's derivative.
_MILLS_SLOPE = tuple(polysub(_MILLS, polymul([1, -1], polyder(_MILLS))).tolist())


def mills_ratio(x: Array, factor: Array) -> tuple[Array, Array]:
    """A factor times Φ(−x) / φ(x), and times its derivative, for x ≥ 0.

    Each is one polynomial on the half-line mapped to [−1, 1]. Each ends in a division, because
    XLA stores a quotient, where it would repeat a polynomial for everything that uses it.
    """
    shifted = x + _MILLS_SCALE
    inverse = 1 / shifted
    mapped = 1 - 2 * _MILLS_SCALE * inverse
    ratio = factor * polynomial(_MILLS, mapped) / shifted
    return ratio, -factor * inverse * polynomial(_MILLS_SLOPE, mapped) / shifted


_SPACING = 2 / 3  # the trapezoid rule's error is exp(−2π² / spacing²)
_NODES = np.arange(-14, 14) + 0.5


def voigt_core(x: Array, g: Array) -> Array:
    """The Voigt profile with σ = 1 and γ = g, for 0 ≤ g ≤ 12.

    This is the trapezoid rule for the convolution, plus the residue at the Lorentzian's pole. The
    nodes straddle the pole. Their terms are positive, so tiny values keep their relative accuracy.
    """
    cell = jnp.round(x / _SPACING)
    offset = x - _SPACING * cell

    # A loop keeps the arrays in the cache, where an axis for the nodes would not.
    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        distance = _SPACING * (node - cell)
        return total + normal_density(offset + _SPACING * node) / (distance**2 + g**2), None

    total, _ = lax.scan(add_node, 0 * (x + g), jnp.asarray(_NODES, x.dtype))
    trapezoid = _SPACING / math.pi * g * total
    damping = 2 * math.pi / _SPACING * g
    residue = jnp.exp((g * g - x * x) / 2 - damping) * jnp.cos(x * g) / (1 + jnp.exp(-damping))
    return trapezoid + math.sqrt(2 / math.pi) * residue


_WING_SERIES = tuple(float(math.prod(range(1, 2 * n, 2))) for n in range(18))


def voigt_wing(u: Array, sigma: Array, gamma: Array) -> Array:
    """The Voigt profile for |u + iγ| ≥ 12 σ (7 σ in float32), by its asymptotic series in σ²."""
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(u), gamma))
    u, sigma, gamma = u / unit, sigma / unit, gamma / unit
    square = u * u + gamma * gamma
    inverse = lax.complex(gamma / square, u / square)
    series = polynomial(_WING_SERIES, -sigma * sigma * inverse * inverse)
    return (inverse * series).real / (math.pi * unit)
