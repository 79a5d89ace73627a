"""Convolution with a measured instrument response."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._jax.settings import with_own_settings
from varpro_jax.shapes._inputs import Values, as_array, as_reals, require_broadcast


@with_own_settings
def convolve(columns: Values, response: Values, shift: Values = 0.0) -> Array:
    """Each column under a measured response g: out[i] = Σ g(m − shift) columns[i − m], 0 ≤ m ≤ i.

    The columns and the response share one even spacing, and row 0 of the columns is the instant
    of excitation. The response is used as given, so remove its background and scale it to sum 1
    first. It is zero beyond its ends, and interpolated linearly. So the result is piecewise linear
    in the shift, and at a whole number the derivative is the one towards larger shifts.

    The sum takes n² products for each column. An FFT would leave noise in small values.

    Args:
        columns: (n,) or (..., n, p), real or complex. The result has this shape, or the larger
            one to which the shift broadcasts it.
        response: (m,), of any length.
        shift: how many samples later the response comes: a number, (p,) or (s, 1).

    >>> from varpro_jax import shapes
    >>> shapes.convolve([8, 4, 2, 1], response=[1, 0], shift=1.5).tolist()
    [0.0, 4.0, 6.0, 3.0]
    """
    columns = as_array("columns", columns)
    _, response, shift = as_reals(columns=columns.real, response=response, shift=shift)
    if columns.ndim == 0 or columns.size == 0:
        raise ValueError(f"columns must have shape (n,) or (..., n, p), got {columns.shape}.")
    if response.ndim != 1 or response.size == 0:
        raise ValueError(f"response must have shape (m,) with m ≥ 1, got {response.shape}.")
    single = columns.ndim == 1 and shift.ndim == 0
    if columns.ndim == 1:
        columns = columns[:, None]
    row = (*columns.shape[:-2], columns.shape[-1])
    require_broadcast({"a row of columns": row, "shift": shift.shape})
    result = _convolve(columns, response, jnp.atleast_1d(shift))
    return result[:, 0] if single else result


def _take(values: Array, index: Array) -> Array:
    """Entries along the last axis, with zeros beyond both ends."""
    size = values.shape[-1]
    inside = (index >= 0) & (index < size)
    return jnp.where(inside, jnp.take(values, index, axis=-1, mode="clip"), 0)


@jax.jit
def _convolve(columns: Array, response: Array, shift: Array) -> Array:
    n = columns.shape[-2]
    whole = jnp.floor(shift)[..., None]
    fraction = shift[..., None] - whole
    index = jnp.arange(n) - whole.astype(int)
    shifted = (1 - fraction) * _take(response, index) + fraction * _take(response, index - 1)

    # out[start + i] = Σ g[lag + i] column[start − lag] is a product of two matrices of n √n
    # entries, where the Toeplitz matrix would have n².
    block = math.isqrt(n)
    starts = jnp.arange(0, n, block)
    lags = jnp.arange(1 - block, n)
    left = _take(columns.mT, starts[:, None] - lags)
    right = _take(shifted, lags[:, None] + jnp.arange(block))
    blocks = jnp.einsum("...al,...li->...ai", left, right, precision="highest")
    return blocks.reshape(*blocks.shape[:-2], -1)[..., :n].mT
