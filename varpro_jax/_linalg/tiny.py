"""Kernels for tiny matrices, where a call to LAPACK costs more than the work."""

import jax
import jax.numpy as jnp
import numpy as np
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


def swept(matrix: Array, count: int) -> Array:
    """[A, B] as [A⁻¹, A⁻¹B], for A positive definite of size `count`. Leading axes are a batch."""
    rows, columns = np.ogrid[: matrix.shape[-2], : matrix.shape[-1]]
    for k in range(count):
        row = (
            jnp.where(columns == k, 1, matrix[..., k : k + 1, :])
            / matrix[..., k : k + 1, k : k + 1]
        )
        rest = jnp.where(columns == k, 0, matrix) - matrix[..., k : k + 1] * row
        matrix = jnp.where(rows == k, row, rest)
    return matrix


def inner_products(left: list[Array], right: list[Array]) -> list[list[Array]]:
    """Each Σ left[i] · right[j], in one pass that fuses with what makes the vectors."""
    pairs = {frozenset((id(a), id(b))): (a, b) for a in left for b in right}
    sums = jax.lax.reduce(
        [jax.lax.mul(a, b) for a, b in pairs.values()],
        [np.zeros((), left[0].dtype)] * len(pairs),
        lambda these, those: list(map(jax.lax.add, these, those)),
        tuple(range(left[0].ndim)),
    )
    found = dict(zip(pairs, sums, strict=True))
    return [[found[frozenset((id(a), id(b)))] for b in right] for a in left]


def as_matrix(rows: list[list[Array]]) -> Array:
    entries = [jax.lax.reshape(entry, (1,)) for row in rows for entry in row]
    return jax.lax.concatenate(entries, 0).reshape(len(rows), -1)


def diagonal_of(matrix: Array) -> Array:
    """A slice, where `jnp.diagonal` is a gather."""
    step = matrix.shape[1] + 1
    return jax.lax.slice(matrix.ravel(), (0,), ((min(matrix.shape) - 1) * step + 1,), (step,))
