"""Smooth backgrounds, and the penalty that goes with splines."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.settings import with_own_settings
from varpro_jax.shapes._inputs import Values, as_count, as_reals, known, require_samples_last


@with_own_settings
def chebyshev(t: Values, degree: int, domain: Values) -> Array:
    """A polynomial background: the columns T₀(x) to T_degree(x), where Tⱼ(cos θ) = cos jθ.

    x runs from −1 to 1 as t crosses `domain`, a pair (lower, upper), so the columns are well
    conditioned in any units. The domain is not taken from t, because the coefficients must keep
    their meaning when a fit predicts at other points. t (..., n) gives (..., n, degree + 1).

    >>> from varpro_jax import shapes
    >>> shapes.chebyshev([400, 550, 600], degree=2, domain=(400, 600)).tolist()
    [[1.0, -1.0, 1.0], [1.0, 0.5, -0.5], [1.0, 1.0, 1.0]]
    """
    return _chebyshev(_position(t, domain), as_count("degree", degree, 0))


@with_own_settings
def bspline(t: Values, count: int, domain: Values, degree: int = 3) -> Array:
    """A spline background: the columns Bⱼ(t) = B((t − lower) / h + degree − j) for j < count.

    B is the B-spline with knots 0, 1, ..., degree + 1. The knots of the columns are evenly spaced
    at h = (upper − lower) / (count − degree), as `difference_penalty` assumes, where `domain` is
    (lower, upper). The columns sum to 1, and beyond the domain their end pieces continue. They
    have degree − 1 continuous derivatives. t (..., n) gives (..., n, count).

    >>> from varpro_jax import shapes
    >>> shapes.bspline([0, 0.25, 1], count=3, domain=(0, 1), degree=1).tolist()
    [[1.0, 0.0, 0.0], [0.5, 0.5, 0.0], [0.0, 0.0, 1.0]]
    """
    degree = as_count("degree", degree, 0)
    count = as_count(f"count, for degree {degree},", count, degree + 1)
    return _bspline(_position(t, domain), count, degree)


@with_own_settings
def difference_penalty(count: int, order: int = 2) -> Array:
    """The matrix DᵀD, of shape (count, count), for which cᵀDᵀD c = Σ (Δᵒʳᵈᵉʳ c)².

    A multiple of it is the `penalty` of a `vp.Separable` with `bspline` columns (a P-spline).
    Polynomials of degree less than `order` go unpenalised.

    >>> from varpro_jax import shapes
    >>> shapes.difference_penalty(3, order=1).tolist()
    [[1.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 1.0]]
    """
    order = as_count("order", order, 0)
    count = as_count(f"count, for order {order},", count, order + 1)
    differences = np.diff(np.eye(count), order, axis=0)
    return jnp.asarray(differences.T @ differences)


def _position(t: Values, domain: Values) -> Array:
    """t on the scale that makes the domain [0, 1]."""
    (t,) = as_reals(t=t)
    (ends,) = as_reals(domain=domain)
    require_samples_last(t)
    if ends.shape != (2,):
        raise ValueError(f"domain must be a pair (lower, upper), got shape {ends.shape}.")
    lower, upper = np.broadcast_to(known(domain), 2)
    if lower >= upper or np.isinf([lower, upper]).any():
        raise ValueError(f"domain must be finite, with lower < upper, got {domain}.")
    ends = ends.astype(t.dtype)
    return (t - ends[0]) / (ends[1] - ends[0])


@partial(jax.jit, static_argnames="degree")
def _chebyshev(position: Array, degree: int) -> Array:
    x = 2 * position - 1

    # The recurrence has derivatives at ±1, where cos(j arccos x) has none.
    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = pair
        return (following, 2 * x * following - current), current

    _, columns = jax.lax.scan(advance, (jnp.ones_like(x), x), length=degree + 1)
    return jnp.moveaxis(columns, 0, -1)


@partial(jax.jit, static_argnames=("count", "degree"))
def _bspline(position: Array, count: int, degree: int) -> Array:
    cells = count - degree
    x = cells * position[..., None]
    cell = jnp.clip(jnp.floor(x), 0, cells - 1)
    knots = np.arange(-degree, count, dtype=x.dtype)
    columns = jnp.where(jnp.isnan(x), x, knots == cell)
    for d in range(1, degree + 1):  # the Cox–de Boor recursion
        knots = knots[:-1]
        rising = (x - knots) * columns[..., :-1]
        falling = (knots + d + 1 - x) * columns[..., 1:]
        columns = (rising + falling) / d
    return columns
