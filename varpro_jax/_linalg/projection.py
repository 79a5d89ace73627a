"""Minimum-norm linear least squares, with derivatives that stay finite at any rank.

Arrays carry a leading batch axis: a basis is (b, n, p) and a target (b, n, m).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.dense import abs_squared, adjoint, epsilon, matmul, power_of_two
from varpro_jax._linalg.rules import lasting


class Factors(NamedTuple):
    """Φ⁺ = root @ rangeᴴ. Columns of both beyond the rank are zero."""

    range: Array  # (b, n, p), orthonormal
    root: Array  # (b, p, p); root @ rootᴴ = (ΦᴴΦ)⁺
    null: Array  # (b, p, p), the orthogonal projector on the null space
    norms: Array  # (b, p), of the columns of Φ
    rank: Array  # (b,)
    conditioning: Array  # (b,), least kept over greatest singular value once the columns are scaled

    def solve(self, target: Array) -> Array:
        return matmul(self.root, matmul(adjoint(self.range), target))

    def remove_range(self, target: Array) -> Array:
        return target - matmul(self.range, matmul(adjoint(self.range), target))

    def following(self, basis: Array) -> "Factors":
        """The same range and root, as differentiable functions of the basis."""
        dropped = jnp.arange(self.root.shape[-1]) >= self.rank[:, None]
        range, root = orthonormalized(basis, self.root, dropped)
        return self._replace(range=range, root=root)


def orthonormalized(basis: Array, root: Array, dropped: Array) -> tuple[Array, Array]:
    """Φ G and G, after a Cholesky step that is the identity in value but not in its derivatives."""
    columns = matmul(basis, root)
    gram = matmul(adjoint(columns), columns) + dropped[..., None] * jnp.eye(
        dropped.shape[-1], dtype=root.dtype
    )
    correction = adjoint(jnp.linalg.inv(jnp.linalg.cholesky(gram)))
    return matmul(columns, correction), matmul(root, correction)


def _null_projector(vectors: Array, dropped: Array, scale: Array) -> Array:
    """The projector on the span of the dropped right singular vectors, in the user's units."""
    null = vectors * dropped[:, None, :]
    # Rounding leaves traces in rows that take no part, which a small scale would magnify.
    involved = jnp.sum(abs_squared(null), axis=-1) > epsilon(scale) ** 1.5
    null = jnp.where(involved[..., None], null / scale[..., None], 0)
    basis = jnp.linalg.qr(null[..., ::-1])[0] * dropped[:, None, ::-1]
    basis = jnp.where(involved[..., None], basis, 0)
    return matmul(basis, adjoint(basis))


def factorize(basis: Array) -> Factors:
    """Factor a basis by QR and an SVD of the small triangle. Not differentiable.

    The rank is decided after scaling each column to size 1, so it does not depend on units.
    """
    basis = jax.lax.stop_gradient(basis)
    _, n, p = basis.shape
    peaks = jnp.max(jnp.abs(basis), axis=1)
    # The coefficient of a column this small would overflow when squared.
    alive = peaks > jnp.finfo(peaks.dtype).tiny ** 0.5
    scale = jnp.where(alive, power_of_two(peaks), 1)
    scaled = jnp.where(alive[:, None, :] & jnp.isfinite(basis), basis / scale[:, None, :], 0)
    q, r = jnp.linalg.qr(jnp.pad(scaled, ((0, 0), (0, max(p - n, 0)), (0, 0))))
    u, singular, vh = jnp.linalg.svd(r)
    keep = singular > 2 * (p + n**0.25) * epsilon(peaks) * singular[:, :1]
    root = adjoint(vh) * jnp.where(keep, 1 / singular, 0)[:, None, :] / scale[..., None]
    null = jax.lax.cond(
        jnp.all(keep),
        lambda: jnp.zeros_like(root),
        lambda: _null_projector(adjoint(vh), ~keep, scale),
    )
    root = jnp.where(alive[..., None], root - matmul(null, root), 0)
    finite = jnp.all(jnp.isfinite(basis), axis=(1, 2))
    return Factors(
        range=matmul(q[:, :n], u * keep[:, None, :]),
        root=jnp.where(finite[:, None, None], root, jnp.nan),
        null=null,
        norms=scale * jnp.sqrt(jnp.sum(abs_squared(r), axis=1)),
        rank=jnp.sum(keep, axis=-1, dtype=jnp.int32),
        conditioning=jnp.min(jnp.where(keep, singular / singular[:, :1], 1), axis=-1),
    )


@lasting(jax.custom_jvp)
def pseudoinverse(basis: Array) -> tuple[Array, Array]:
    """Φ⁺ and the null projector I − Φ⁺Φ, differentiable to any order at constant rank."""
    factors = factorize(basis)
    return matmul(factors.root, adjoint(factors.range)), factors.null


@pseudoinverse.def_jvp
def _pseudoinverse_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Golub and Pereyra's formula. Differentiating the SVD would divide by differences of
    # singular values, which vanish for a sine and cosine pair.
    (basis,), (change,) = primals, tangents
    inverse, null = pseudoinverse(basis)
    pulled = matmul(inverse, change)
    outside = adjoint(change - matmul(basis, pulled))
    turn = matmul(inverse, matmul(change, null))
    d_inverse = matmul(adjoint(turn) - pulled, inverse) + inverse_gram(inverse, outside)
    return (inverse, null), (d_inverse, -turn - adjoint(turn))


def inverse_gram(inverse: Array, values: Array) -> Array:
    """(ΦᴴΦ)⁺ v from Φ⁺, without the overflow of squaring a badly scaled Φ⁺."""
    scale = power_of_two(jnp.max(jnp.abs(inverse), axis=-1, keepdims=True))
    scaled = inverse / scale
    return scale * matmul(matmul(scaled, adjoint(scaled)), scale * values)


@lasting(jax.custom_jvp)
def least_squares(basis: Array, target: Array, factors: Factors) -> Array:
    """c = Φ⁺ y, given `factors = factorize(basis)`."""
    return factors.solve(target)


@least_squares.def_jvp
def _least_squares_jvp(
    primals: tuple[Array, Array, Factors], tangents: tuple[Array, Array, Factors]
) -> tuple[Array, Array]:
    basis, target, factors = primals
    d_basis, d_target, _ = tangents
    coef = least_squares(basis, target, factors)
    inverse, null = pseudoinverse(basis)
    residual = target - matmul(basis, coef)
    d_coef = (
        matmul(inverse, d_target - matmul(d_basis, coef))
        + inverse_gram(inverse, matmul(adjoint(d_basis), residual))
        + matmul(adjoint(matmul(inverse, matmul(d_basis, null))), coef)
    )
    return coef, d_coef
