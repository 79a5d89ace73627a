"""First-order kinetics without eigenvectors, which do not exist when rates are equal."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from varpro_jax._jax.settings import with_own_settings
from varpro_jax.shapes._exponential import (
    TERMS,
    Exponential,
    advance,
    evolve,
    exponential,
    first_step,
    in_steps,
    product,
    series,
)
from varpro_jax.shapes._inputs import (
    Values,
    as_reals,
    known,
    require_broadcast,
    require_samples_last,
)
from varpro_jax.shapes._special import normal_density

_PULSE = 9  # deviations on each side, beyond which less than 1e-18 of the pulse arrives
_CELL = 0.25  # deviations, the width of each series within the pulse


@with_own_settings
def kinetics(
    t: Values, rate_matrix: Values, initial: Values, center: Values = 0.0, sigma: Values = 0.0
) -> Array:
    """The amounts c(t) of p species that obey dc/dt = K c + initial · gaussian(t, center, σ).

    With σ = 0 this is exp(K (t − center)) @ initial, and zero before `center`. Rates may be equal,
    zero or far apart, and steps may be reversible or form cycles. Under a pulse, amounts below
    about 1e-16 of the initial ones are not resolved. The result is NaN where ‖K‖ (t − center)
    exceeds about 3e17.

    Derivatives in t and `center` are differences of flows, so a short-lived intermediate costs them
    digits, as it does in K c. At σ = 0 the derivatives in σ are given as zero. The diagonal of K
    can round away a slow loss beside a fast exchange, so use float64 for such schemes.

    Args:
        t: (..., n), in any order. The result is (..., n, p), with a column for each species.
        rate_matrix: K, (..., p, p). K[j, i] is the rate from species i to species j, and K[i, i] is
            minus the sum of all rates out of i.
        initial: the amounts that the pulse creates, (..., p).
        center, sigma: the time and deviation of the pulse. All species share them, so each is a
            number, or (s, 1) for a result (s, n, p).

    >>> from varpro_jax import shapes
    >>> print(shapes.kinetics([0, 1], [[-1, 0], [1, -1]], initial=[1, 0]).round(4))
    [[1.     0.    ]
     [0.3679 0.3679]]
    """
    t, matrix, initial, center, width = as_reals(
        t=t, rate_matrix=rate_matrix, initial=initial, center=center, sigma=sigma
    )
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(f"rate_matrix must be square, of shape (p, p), got {matrix.shape}.")
    if initial.shape[-1:] != matrix.shape[-1:]:
        raise ValueError(
            f"initial must have an amount for each of the {matrix.shape[-1]} species, "
            f"got shape {initial.shape}."
        )
    for name, value in (("center", center), ("sigma", width)):
        if value.shape[-1:] not in ((), (1,)):
            raise ValueError(
                f"All species share one pulse, so {name} must be a number or have shape (s, 1), "
                f"got {value.shape}."
            )
    require_samples_last(t)
    require_broadcast(
        {
            "t[..., :1]": (*t.shape[:-1], 1),
            "rate_matrix[..., 0]": matrix.shape[:-1],
            "initial": initial.shape,
            "center": center.shape,
            "sigma": width.shape,
        }
    )
    result = _kinetics(t, matrix, initial, center, width, sharp=not known(sigma).any())
    return result[..., 0, :] if t.ndim == 0 else result


@partial(jax.jit, static_argnames="sharp")
def _kinetics(
    t: Array, matrix: Array, initial: Array, center: Array, sigma: Array, sharp: bool
) -> Array:
    u = jnp.atleast_1d(t) - center
    sigma = jnp.abs(sigma).reshape(sigma.shape[:-1])
    solve = _after_instant if sharp else _after_pulse
    if matrix.ndim == 2 and initial.ndim == 1 and sigma.ndim == 0:
        # One scheme serves all the times, so its matrices and tables are made once.
        return solve(u.ravel(), matrix, initial, sigma).reshape(*u.shape, len(initial))
    return jnp.vectorize(solve, signature="(n),(p,p),(p),()->(n,p)")(u, matrix, initial, sigma)


def _after_instant(u: Array, matrix: Array, initial: Array, sigma: Array) -> Array:
    early = u < 0
    u = jnp.where(early, 0, u)
    fixed = lax.stop_gradient(u)
    amounts = evolve(exponential(matrix, jnp.nanmax(fixed, initial=0)), fixed, initial)

    # This series for exp(K (u − fixed)) changes no value. It gives eight derivatives in time from
    # K and the present amounts. From the initial amounts, fast rates would swamp slow ones.
    def horner(total: Array, d: Array) -> tuple[Array, None]:
        return amounts + product((u - fixed)[:, None] / d * total, matrix.T), None

    amounts, _ = lax.scan(horner, amounts, jnp.arange(8, 0, -1, dtype=u.dtype))
    return jnp.where(early[:, None], 0, amounts)


def _after_pulse(u: Array, matrix: Array, initial: Array, sigma: Array) -> Array:
    """A table of Taylor series serves during the pulse, and its last amounts evolve freely."""
    # With the grid held still, derivatives in σ fall on the smooth pulse and not on fast decays.
    unit = lax.stop_gradient(sigma)
    divisor = jnp.where(unit == 0, 1, unit)
    width = jnp.where(unit == 0, 1, sigma / divisor)
    edge = _PULSE * unit
    longest = jnp.maximum(jnp.nanmax(lax.stop_gradient(u), initial=0), 2 * edge)
    flow = exponential(matrix, longest)
    table = _pulse_table(flow, initial, unit, width)
    before, after = u < -edge, u >= edge
    z = jnp.where(before | after, 0, u) / divisor
    cell = jnp.round(z / _CELL)
    steps, fraction = in_steps(flow, jnp.where(after, u - edge, 0))

    # The first step of free decay is one more cell, so each time sums one series and not two.
    free = table.shape[1]
    table = jnp.concatenate([table, first_step(flow, table[0, -1])], axis=1)
    row = jnp.where(after, free, cell.astype(np.int32) + round(_PULSE / _CELL))
    amounts = series(table, row, jnp.where(after, fraction, z - _CELL * cell))
    return jnp.where(before[:, None], 0, advance(flow, steps, amounts))


def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for ages from 0 to the pulse's length, graded to resolve the fastest decays."""
    edges = np.concatenate([[0], 2.0 ** np.arange(-26, 0), np.arange(1, 2 * _PULSE + 1)])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def _pulse_table(flow: Exponential, initial: Array, unit: Array, width: Array) -> Array:
    """Taylor coefficients (terms, cells, p) in z of ∫ g(z − age) exp(K unit age) initial d age.

    g is the Gaussian of deviation `width`. The integral is as smooth as g, however fast the rates,
    so the cells need not depend on them.
    """
    ages, weights = (values.astype(unit.dtype) for values in _quadrature())
    amounts = weights[:, None] * evolve(flow, unit * ages, initial)
    cells = jnp.arange(-_PULSE, _PULSE + _CELL / 2, _CELL, dtype=unit.dtype)
    x = cells[:, None] - ages

    # Hermite's recurrence gives g⁽ᵈ⁾(x) / d!.
    def next_order(pair: tuple[Array, Array], d: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        following = -(x * current + previous) / (d * width**2)
        return (current, following), product(current, amounts)

    orders = jnp.arange(1, TERMS + 1, dtype=unit.dtype)
    pulse = normal_density(x / width) / width
    return lax.scan(next_order, (jnp.zeros_like(x), pulse), orders)[1]
