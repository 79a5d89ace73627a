"""Eliminating blocks of parameters from a least-squares problem, at any rank.

Nuisance parameters come in small blocks θᵢ, each of which touches only its own rows. With Aᵢ and Bᵢ
the Jacobians of those rows in x and in θᵢ, a Gauss–Newton step minimises Σ ‖rᵢ − Aᵢ δx − Bᵢ δθᵢ‖².
Its normal matrix is an arrow, with Dᵢ = BᵢᴴBᵢ:

    ┌ D₁            B₁ᴴA₁  ┐
    │       D₂      B₂ᴴA₂  │
    └ A₁ᴴB₁ A₂ᴴB₂  Σ AᵢᴴAᵢ ┘

Find for each block a Tᵢ such that Qᵢ = Bᵢ Tᵢ has orthonormal columns. Then Dᵢ⁻¹ = Tᵢ Tᵢᴴ, and:

1. Whatever δx is, the best δθᵢ is Tᵢ Qᵢᴴ (rᵢ − Aᵢ δx). This back-substitution is `solve`.
2. What that leaves is Pᵢ (rᵢ − Aᵢ δx), where Pᵢ = I − Qᵢ Qᵢᴴ is `remove_range`. So δx solves an
   ordinary problem with rows Pᵢ Aᵢ, whose normal matrix is the Schur complement

       S = Σ (Pᵢ Aᵢ)ᴴ (Pᵢ Aᵢ) = Σ AᵢᴴAᵢ − AᵢᴴBᵢ Dᵢ⁻¹ BᵢᴴAᵢ.

   The first form is used, as the second loses twice the digits when θ can mimic x.
3. The covariance of x is S⁻¹. That of θᵢ is Tᵢ Tᵢᴴ + Gᵢ S⁻¹ Gᵢᴴ, where Tᵢ is `root` and Gᵢ is
   `solve` of Aᵢ.
4. The arrow's log determinant is log det S + Σ log det Dᵢ, whose terms are `log_det`.

A prior on θᵢ is more rows of its block. Blocks that share one B are one block whose target has
many columns, so one factorization serves them all. Where Dᵢ is singular, its inverse is the
pseudoinverse, and `null` has the directions that the data leave open.

T is found in two stages. The first makes the columns roughly orthonormal: from the Cholesky factor
of D or, where that is too ill conditioned to trust, by Gram–Schmidt with pivoting, which also finds
the rank. The second is a Cholesky step on B T, which gives the accuracy of a QR factorization. Both
need only sums over each block's rows, so they work on all blocks at once, however `Blocks` says
that the rows belong to them. A block that is singular or NaN changes the others only by rounding.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import frozen, rarely, repeat, shared_trace, when, xp
from varpro_jax._linalg.blocks import STACKED, Blocks
from varpro_jax._linalg.dense import (
    abs_squared,
    adjoint,
    diagonal,
    epsilon,
    identity,
    matmul,
    positive_or,
    power_of_two,
)
from varpro_jax._linalg.factorizations import inverse_cholesky


class Factors(NamedTuple):
    """B⁺ = root @ Qᴴ in each of b blocks of p parameters. The dropped columns of both are zero.

    Targets are by row, with a last axis of any m columns, and solutions are (b, p, m).
    """

    blocks: Any
    columns: Any  # by row, nearly orthonormal; None until they are formed
    correction: Any  # (b, p, p); Q = columns @ correction
    root: Array  # (b, p, p); root @ rootᴴ = D⁺
    pivots: Array  # (b, p), the diagonal of `root` in the order that makes it triangular
    null: Array  # (b, p, p), the orthogonal projector on the null space
    norms: Array  # (b, p), of the columns of B
    dropped: Array  # (b, p)
    is_ill_conditioned: Array  # (b,): half the digits are lost, even with the columns scaled

    @property
    def rank(self) -> Array:
        return xp.sum(~self.dropped, axis=-1, dtype=np.int32)

    @property
    def log_det(self) -> Array:
        """log det D for each block, which is −∞ where D is singular."""
        logs = xp.log(xp.where(self.dropped, 1, self.pivots))
        return -2 * xp.sum(xp.where(self.dropped, np.inf, logs), axis=-1)

    @property
    def range(self) -> Array:
        """Q itself. The next two methods apply it without the time that forming it takes."""
        return self.blocks.times(self.columns, self.correction)

    def overlaps(self, target: Array) -> Array:
        """Qᴴ target."""
        return matmul(adjoint(self.correction), self.blocks.products(self.columns, target))

    def spanned(self, overlaps: Array) -> Array:
        """Q @ overlaps."""
        return self.blocks.times(self.columns, matmul(self.correction, overlaps))

    def _linear_overlaps(self, target: Array) -> Array:
        return matmul(adjoint(self.correction), self.blocks.linear_products(self.columns, target))

    def solve(self, target: Array) -> Array:
        """The θ of least norm among those that bring B θ nearest to the target."""
        return matmul(self.root, self._linear_overlaps(target))

    def remove_range(self, target: Array) -> Array:
        """The part of the target that θ cannot follow."""
        return target - self.spanned(self._linear_overlaps(target))

    @property
    def null_directions(self) -> Array:
        """(b, p, p) columns that span the null space, with exact zeros where θ is determined.

        Each is scaled so that its terms in B θ, which cancel, have lengths that sum to 1.
        """
        shares = xp.abs(self.null) * self.norms[..., None]
        sizes, eps = xp.sum(shares, axis=1, keepdims=True), epsilon(shares)
        takes_part = (shares > eps**0.5 * sizes) | (sizes == 0)  # the others are rounding
        return xp.where(takes_part, self.null, 0) / positive_or(sizes, eps**2)

    def following(self, basis: Array) -> "Factors":
        """The second stage, which makes B T orthonormal for any T near the right one.

        So it gives the factors their derivative in B, and the first stage needs none.
        """
        columns, correction = cholesky_step(basis, self.root, self.dropped, self.blocks)
        return self._replace(
            columns=columns,
            correction=correction,
            root=matmul(self.root, correction),
            pivots=self.pivots * diagonal(correction).real,
        )


def factorize(
    basis: Array, blocks: Blocks = STACKED, is_strict: bool = False, noise: float = 0.0
) -> Factors:
    """The factors of B, given by row with a last axis of p. They do not depend on θ's units.

    They can be differentiated to any order, with the rank and the null space held. If it
    `is_strict`, a direction that has under a quarter of its digits left counts as null. So does one
    that is shorter than the relative `noise` in B.
    """
    return _factorizer(max(is_strict * epsilon(basis) ** 0.75, noise))(basis, blocks)


def _factorize(tolerance: float, basis: Array, blocks: Blocks) -> Factors:
    if basis.shape[-1] == 1:
        return factorize_regular(basis, blocks)
    fixed = frozen(basis)
    factors, trusted = by_cholesky(fixed, blocks)
    pivoted = rarely(functools.partial(_by_gram_schmidt, tolerance=tolerance))
    factors = when(~trusted, lambda _: pivoted(fixed, blocks), factors)
    factors = factors._replace(blocks=blocks).following(basis)
    return factors._replace(root=factors.root - matmul(factors.null, factors.root))


@functools.lru_cache(maxsize=16)
def _factorizer(tolerance: float) -> Any:
    return shared_trace(functools.partial(_factorize, tolerance))


def factorize_regular(basis: Array, blocks: Blocks = STACKED) -> Factors:
    """The same for columns that are well apart or zero, as a single column always is.

    The first stage only brings them into range, which leaves far less to compile. Columns that
    depend on each other give NaN, or lose twice the digits that they would in `factorize`.
    """
    peaks = blocks.max(xp.abs(frozen(basis)))
    dead = peaks <= np.finfo(peaks.dtype).tiny ** 0.5  # its coefficient would overflow when squared
    scale, unit = xp.where(dead, 0, 1 / power_of_two(peaks)), identity(dead.shape[-1], basis.dtype)
    root, null, is_ill = scale[..., None] * unit, dead[..., None] * unit, xp.zeros(len(dead), bool)
    factors = Factors(blocks, None, None, root, scale, null, peaks, dead, is_ill).following(basis)
    squares = blocks.sum(abs_squared(frozen(factors.columns)))
    return factors._replace(norms=xp.sqrt(squares) / positive_or(scale, 1))


def cholesky_step(
    basis: Array, root: Array, dropped: Array, blocks: Blocks = STACKED
) -> tuple[Array, Array]:
    """B T, and the matrix that makes its columns orthonormal."""
    columns = blocks.times(basis, root)
    filler = dropped[..., None] * identity(dropped.shape[-1], root.dtype)
    return columns, adjoint(inverse_cholesky(blocks.products(columns, columns) + filler))


def by_cholesky(basis: Array, blocks: Blocks = STACKED) -> tuple[Factors, Array]:
    """The first stage, and whether B is well enough conditioned for it. Columns may be zero."""
    gram = blocks.products(basis, basis)
    squares, limits = diagonal(gram).real, np.finfo(basis.dtype)
    # The coefficient of a column this small would overflow when squared.
    dead = squares <= limits.tiny
    norms = xp.sqrt(squares)
    scale = xp.where(dead, 0, 1 / norms)
    null = dead[..., None] * identity(dead.shape[-1], basis.dtype)
    root = adjoint(inverse_cholesky(gram * scale[..., None] * scale[..., None, :] + null))
    # The second stage restores full accuracy only if this one kept a few digits, and if the
    # squares did not lose theirs to underflow.
    inflation = abs_squared(root).sum(axis=-1)
    trusted = (inflation < 1e-3 / limits.eps) & (dead | (squares > limits.tiny / limits.eps))
    root, is_ill = root * scale[..., None], xp.zeros(dead.shape[:-1], bool)
    factors = Factors(None, None, None, root, diagonal(root).real, null, norms, dead, is_ill)
    return factors, trusted.all()


def _by_gram_schmidt(basis: Array, blocks: Blocks, tolerance: float) -> Factors:
    """The first stage for any B. The rank is decided with each column scaled to length 1."""
    peaks = blocks.max(xp.abs(basis))
    alive = peaks > np.finfo(peaks.dtype).tiny ** 0.5
    unit, eps = power_of_two(peaks), epsilon(peaks)
    norms = unit * xp.sqrt(blocks.sum(abs_squared(basis / blocks.spread(unit))))
    scale = xp.where(alive, norms, 1)
    scaled = xp.where(blocks.spread(alive), basis / blocks.spread(scale), 0)
    rounding = 4 * (basis.shape[-1] + blocks.sizes(basis) ** 0.25) * eps
    transform, dropped, lengths = gram_schmidt(scaled, xp.maximum(rounding, tolerance), blocks)

    # Rounding leaves traces in rows that take no part, which a small scale would magnify.
    vectors = transform * dropped[:, None, :]
    vectors = xp.where(abs_squared(vectors) > eps**1.5, vectors / scale[..., None], 0)
    vectors = vectors / power_of_two(xp.max(xp.abs(vectors), axis=1, keepdims=True))
    vectors = matmul(vectors, gram_schmidt(vectors, 0)[0])
    null = matmul(vectors, adjoint(vectors))

    # A block that is not finite would otherwise pass for one of rank zero.
    is_finite = xp.all(xp.isfinite(norms), axis=1, keepdims=True)
    root = xp.where(is_finite[..., None], transform * ~dropped[:, None] / scale[..., None], np.nan)
    is_ill = xp.min(lengths, axis=-1) < eps**0.5
    return Factors(None, None, None, root, 1 / (lengths * scale), null, norms, dropped, is_ill)


def gram_schmidt(
    columns: Array, tolerance: Any, blocks: Blocks = STACKED
) -> tuple[Array, Array, Array]:
    """T, and which columns of B T were left shorter than the tolerance, and their lengths.

    The longest remaining column goes next. A column of T is a null vector where it is dropped, and
    otherwise gives a unit vector.
    """
    count, columns = columns.shape[-1], blocks.shortened(columns)

    def lengths_of(columns: Array) -> Array:
        return xp.sqrt(blocks.sum(abs_squared(columns)))

    def eliminate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, lengths, transform, done = state
        lengths = xp.where(done, 0, lengths)
        longest = xp.arange(count) == xp.argmax(lengths, axis=-1)[..., None]
        chosen = longest & (lengths > tolerance)
        pick = xp.where(chosen, 1 / lengths, 0).astype(columns.dtype)[..., None]
        unit, done = blocks.times(columns, pick), done | chosen
        overlaps = xp.where(done[..., None, :], 0, blocks.linear_products(unit, columns))
        columns = columns - unit * blocks.spread(overlaps[:, 0])
        return columns, lengths_of(columns), transform - matmul(transform, pick) * overlaps, done

    lengths = lengths_of(columns)
    unit = xp.broadcast_to(identity(count, columns.dtype), (*lengths.shape, count))
    start: tuple[Array, ...] = (columns, lengths, unit, xp.zeros(lengths.shape, bool))
    _, lengths, transform, kept = repeat(count, eliminate, start) if count else start
    lengths = xp.where(kept, lengths, 1)
    return transform / lengths[..., None, :], ~kept, lengths
