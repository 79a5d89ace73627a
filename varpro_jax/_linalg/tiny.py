"""Cholesky for one of very many tiny matrices, where a call to LAPACK costs more than the work."""

import jax
import jax.numpy as jnp
from jax import Array

_UNROLLED = 4


def product(a: Array, b: Array) -> Array:
    """a @ b, as sums that XLA can fuse if the inner axis is short."""
    if len(b) > _UNROLLED:
        return jnp.matmul(a, b, precision="highest")
    terms = [(a[..., j] if b.ndim == 1 else a[..., j, None]) * b[j] for j in range(len(b))]
    return sum(terms[1:], terms[0])


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹, where matrix = L Lᵀ. It is not finite unless the matrix is positive definite."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > _UNROLLED:
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
    factor: dict[tuple[int, int], Array] = {}
    rows: list[Array] = []
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(factor[i, k] * factor[j, k] for k in range(j))
            factor[i, j] = jnp.sqrt(rest) if i == j else rest / factor[j, j]
        rows.append((identity[i] - sum(factor[i, k] * rows[k] for k in range(i))) / factor[i, i])
    return jnp.stack(rows)
