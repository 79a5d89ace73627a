"""Minimum-norm linear least squares, with derivatives that stay finite at any rank.

Arrays carry a leading axis of blocks: a basis is (b, n, p) and a target (b, n, m).
"""

from typing import Any

from jax import Array

from varpro_jax._jax.derivatives import with_derivative
from varpro_jax._jax.namespace import frozen, rarely, when, xp
from varpro_jax._linalg.dense import adjoint, matmul, power_of_two
from varpro_jax._linalg.elimination import Factors, by_cholesky, cholesky_step, gram_schmidt


def orthonormalized(basis: Array, root: Array, dropped: Array) -> tuple[Array, Array]:
    """Φ T and T, after the Cholesky step that makes the columns of Φ T orthonormal."""
    columns, correction = cholesky_step(basis, root, dropped)
    return matmul(columns, correction), matmul(root, correction)


def rank_revealing(columns: Array, tolerance: float) -> tuple[Array, Array]:
    """As `gram_schmidt`, for one matrix whose columns are no longer than about 1."""
    factors, trusted = by_cholesky(columns)
    trusted = trusted & (xp.max(xp.abs(factors.root), initial=0) * tolerance < 0.01)
    found = factors.root + factors.null, factors.dropped

    def pivoted(columns: Array) -> tuple[Array, Array]:
        transform, dropped, _ = gram_schmidt(columns[None], tolerance)
        return transform[0], dropped[0]

    return when(~trusted, lambda _: rarely(pivoted)(columns), found)


def pseudoinverse(basis: Array, factors: Factors) -> tuple[Array, Array]:
    """Φ⁺ and the null projector I − Φ⁺Φ, differentiable to any order at constant rank."""
    found = matmul(factors.root, adjoint(factors.range)), factors.null
    return with_derivative(_pseudoinverse_rule, basis, found)


def _pseudoinverse_rule(basis: Array, change: Array, found: Any) -> tuple[Array, Array]:
    # Golub and Pereyra's formula. Differentiating a factorization would divide by differences of
    # singular values, which vanish for a sine and cosine pair.
    inverse, null = found
    inside = matmul(inverse, change)
    outside = adjoint(change - matmul(basis, inside))
    turn = matmul(inverse, matmul(change, null))
    d_inverse = matmul(adjoint(turn) - inside, inverse) + inverse_gram(inverse, outside)
    return d_inverse, -turn - adjoint(turn)


def inverse_gram(inverse: Array, values: Array) -> Array:
    """(ΦᴴΦ)⁺ v from Φ⁺, without the overflow of squaring a badly scaled Φ⁺."""
    scale = power_of_two(xp.max(xp.abs(inverse), axis=-1, keepdims=True))
    scaled = inverse / scale
    return scale * matmul(matmul(scaled, adjoint(scaled)), scale * values)


def least_squares(
    basis: Array, target: Array, factors: Factors, coef: Array | None = None
) -> Array:
    """c = Φ⁺ y, given `factors = factorize(basis)`. If `coef` is known, it gets the derivative."""
    if coef is None:
        coef = matmul(factors.root, factors.overlaps(frozen(target)))
    return with_derivative(_least_squares_rule, (basis, target, factors), coef)


def _least_squares_rule(inputs: Any, tangents: Any, coef: Array) -> Array:
    (basis, target, factors), (d_basis, d_target, _) = inputs, tangents
    inverse, null = pseudoinverse(basis, factors)
    change = xp.zeros_like(coef) if d_target is None else matmul(inverse, d_target)
    if d_basis is None:
        return change
    residual = target - matmul(basis, coef)
    return (
        change
        - matmul(inverse, matmul(d_basis, coef))
        + inverse_gram(inverse, matmul(adjoint(d_basis), residual))
        + matmul(adjoint(matmul(inverse, matmul(d_basis, null))), coef)
    )
