"""Variable projection for one dataset: the coefficients, and the Jacobian of the residual.

With c = Φ⁺y, r = y − Φc and P = I − ΦΦ⁺, Golub and Pereyra's derivative is

    −dr = P dΦ c + (Φ⁺)ᴴ dΦᴴ r,

and Kaufman's leaves out the second term. The two terms are orthogonal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.bounded import bounded_least_squares
from varpro_jax._linalg.data import Metric, weigh
from varpro_jax._linalg.dense import (
    abs_squared,
    adjoint,
    as_real_vector,
    epsilon,
    matmul,
    positive_or,
)
from varpro_jax._linalg.projection import factorize, inverse_gram, least_squares, pseudoinverse
from varpro_jax._linalg.rules import lasting
from varpro_jax._linalg.tiny import product
from varpro_jax._models.base import NormalEquations, Spread
from varpro_jax._models.coefficients import Restrictions


class Terms(NamedTuple):
    basis: Array
    offset: Array | None

    def offset_like(self, ndim: int) -> Array:
        """The offset with as many axes as y."""
        assert self.offset is not None
        if ndim == 2 and self.offset.shape == self.basis.shape[-2:-1]:
            return self.offset[:, None]
        return self.offset.reshape((1,) * (ndim - self.offset.ndim) + self.offset.shape)

    def predict(self, coef: Array) -> Array:
        if self.basis.ndim == 3:
            linear = jnp.sum(self.basis * coef.T[:, None, :], axis=-1).T
        else:
            linear = (product if coef.ndim == 1 else matmul)(self.basis, coef)
        return linear if self.offset is None else linear + self.offset_like(coef.ndim)


class _Shared:
    """All columns of y in one problem with one basis. Arrays are (batch, rows, columns)."""

    def __init__(self, metric: Metric, y_shape: tuple[int, ...]) -> None:
        self.metric, self.y_shape = metric, y_shape
        weights, vector = metric.weights, len(y_shape) == 1
        by_column = weights is not None and not vector and weights.shape[1] > 1
        self.row_weights = None if weights is None or by_column else weights.reshape(-1, 1)
        self.row_mixing = metric.mixing if vector else None
        # Whitening across columns does not change the solution, so it is applied afterwards.
        self.across = Metric(
            weights if by_column else None, None if vector else metric.mixing, metric.level
        )

    def design(self, basis: Array) -> Array:
        rows = weigh(basis, self.row_weights)
        return (rows if self.row_mixing is None else matmul(self.row_mixing, rows))[None]

    def columns(self, values: Array) -> Array:
        values = jnp.broadcast_to(values, self.y_shape).reshape(self.y_shape[0], -1)
        if self.across.weights is not None:
            values = jnp.where(self.across.weights == 0, 0, values)
        return self.design(values)

    def to_batch(self, coef: Array) -> Array:
        return coef.reshape(1, coef.shape[0], -1)

    def from_batch(self, coef: Array) -> Array:
        return coef.reshape(coef.shape[1], *self.y_shape[1:])

    def tiled(self, matrix: Array) -> Array:
        return matrix


class _PerColumn(_Shared):
    """A problem for each column of y."""

    def __init__(self, metric: Metric, y_shape: tuple[int, ...]) -> None:
        self.metric, self.y_shape = metric, y_shape
        self.across = Metric(level=metric.level)

    def design(self, basis: Array) -> Array:
        weights = self.metric.weights
        rows = weigh(basis, None if weights is None else weights.T[..., None])
        return jnp.broadcast_to(rows, (*self.y_shape[::-1], basis.shape[-1]))

    def columns(self, values: Array) -> Array:
        return self.design(jnp.broadcast_to(values, self.y_shape).T[..., None])

    def to_batch(self, coef: Array) -> Array:
        return coef.T[..., None]

    def from_batch(self, coef: Array) -> Array:
        return coef[..., 0].T


class _Coupled(_PerColumn):
    """One problem for all coefficients, when noise is correlated across columns that differ."""

    def design(self, basis: Array) -> Array:
        def column(coef: Array) -> Array:
            return self.columns(Terms(basis, None).predict(self.from_batch(coef)))[0, :, 0]

        size = basis.shape[-1] * math.prod(self.y_shape[1:])
        return jax.vmap(column, out_axes=1)(jnp.eye(size, dtype=basis.dtype))[None]

    def columns(self, values: Array) -> Array:
        whitened = self.metric._replace(level=1.0).whiten(jnp.broadcast_to(values, self.y_shape))
        return whitened.reshape(1, -1, 1)

    def to_batch(self, coef: Array) -> Array:
        return coef.T.reshape(1, -1, 1)

    def from_batch(self, coef: Array) -> Array:
        return coef.reshape(*self.y_shape[1:], -1).T

    def tiled(self, matrix: Array) -> Array:
        return jnp.kron(jnp.eye(math.prod(self.y_shape[1:]), dtype=matrix.dtype), matrix)


def _layout(
    basis: Array, y_shape: tuple[int, ...], metric: Metric, limits: Restrictions, keep: bool
) -> _Shared:
    if metric.operator is not None:
        return _Coupled(metric, y_shape)
    if len(y_shape) == 1:
        return _Shared(metric, y_shape)
    rows, columns = (1, 1) if metric.weights is None else metric.weights.shape
    mixed = metric.mixing is not None
    penalized = limits.penalty is not None
    differ = (
        basis.ndim == 3 or limits.lower is not None or (columns > 1 and (rows > 1 or penalized))
    )
    if mixed and (differ or penalized or keep):
        return _Coupled(metric, y_shape)
    return (_PerColumn if differ else _Shared)(metric, y_shape)


class BasisProjection:
    def __init__(
        self,
        terms: Terms,
        target: Array,
        metric: Metric,
        limits: Restrictions,
        solved: Array | None,
        keep: bool,
        exact: bool,
    ) -> None:
        self.layout = layout = _layout(terms.basis, target.shape, metric, limits, keep)
        self.exact, self.dtype, self.ndim = exact and not keep, target.dtype, target.ndim
        root = limits.penalty_root()
        self.penalty_rows = 0 if root is None else layout.tiled(root).shape[0]

        design = layout.design(terms.basis.astype(self.dtype))
        if root is not None:
            rows = jnp.broadcast_to(layout.tiled(root), (len(design), *2 * [self.penalty_rows]))
            design = jnp.concatenate([design, rows], axis=1)
        offset = 0 if terms.offset is None else terms.offset_like(self.ndim)
        columns = self._padded(layout.columns(target - offset))

        held, free = jnp.zeros((), self.dtype), jnp.ones((len(design), design.shape[2]), bool)
        free_design, rest = design, columns
        if limits.lower is not None and limits.upper is not None:
            if solved is None:
                bounds = (layout.to_batch(bound)[..., 0] for bound in (limits.lower, limits.upper))
                found = bounded_least_squares(design, columns[..., 0], *bounds)
                solved = layout.from_batch(found[..., None])
            free = ~layout.to_batch(limits.at_bound(solved))[..., 0]
            found = layout.to_batch(limits.carried(solved))
            # The product keeps the NaN of a failed solve, which has no entry at a bound.
            held = jnp.where(free[..., None], 0 * jax.lax.stop_gradient(found), found)
            free_design, rest = design * free[:, None, :], columns - matmul(design, held)

        self.free, factors = free, factorize(free_design)
        self.factors = factors.following(free_design) if keep else factors
        if keep and solved is not None:
            coef = layout.to_batch(solved)
        else:
            coef = least_squares(free_design, rest, factors) + held
            if root is not None and limits.penalty is not None:
                shortfall = limits.penalty - matmul(adjoint(root), root)
                coef = _follow_penalty(coef, layout.tiled(shortfall), free_design)
        self.coef = layout.from_batch(coef)
        self.white_coef = layout.across.whiten(coef)
        self.residual = layout.across.whiten(columns - matmul(design, coef))

        sizes = jnp.sum(abs_squared(self.white_coef * factors.norms[..., None]))
        outside = 0 if terms.offset is None else jnp.sum(abs_squared(metric.whiten(target)))
        self.magnitude = jnp.sqrt(
            sizes + outside + jnp.sum(abs_squared(layout.across.whiten(rest - columns)))
        )
        ill = factors.conditioning < epsilon(sizes) ** 0.5
        self.degenerate = jnp.any((factors.rank < jnp.sum(free, axis=1)) | ill)
        self.rank = factors.rank if type(layout) is _PerColumn else factors.rank[0]
        used = (
            jnp.ones(coef.shape[2]) if layout.across.weights is None else layout.across.weights != 0
        )
        self.free_count = (
            jnp.sum(factors.rank) * jnp.sum(used) * (2 if jnp.iscomplexobj(coef) else 1)
        )

    def _padded(self, rows: Array) -> Array:
        return (
            jnp.pad(rows, ((0, 0), (0, self.penalty_rows), (0, 0))) if self.penalty_rows else rows
        )

    def _design(self, basis: Array) -> Array:
        return self._padded(self.layout.design(basis.astype(self.dtype)))

    def _held_change(self, change: Terms) -> Array:
        moved = matmul(self._design(change.basis), self.white_coef)
        if change.offset is None:
            return moved
        columns = self.layout.columns(change.offset_like(self.ndim))
        return moved + self.layout.across.whiten(self._padded(columns))

    def _turn(self, change: Terms) -> Array:
        """The second term of Golub and Pereyra, in the orthonormal basis of the range."""
        overlap = matmul(adjoint(self._design(change.basis)), self.residual)
        return matmul(adjoint(self.factors.root), overlap)

    def tangent(self, change: Terms) -> tuple[Array, Array]:
        raw = self._held_change(change)
        projected = self.factors.remove_range(raw)
        if self.exact:
            projected += matmul(self.factors.range, self._turn(change))
        return projected, raw

    def normal_equations(self, jacobian: Terms) -> NormalEquations:
        _, p, columns = self.white_coef.shape
        offset = jacobian.offset
        by_row = (
            offset is None
            or Terms(jacobian.basis[0], offset[0]).offset_like(self.ndim).shape[-1] == 1
        )
        if columns > p + 1 and by_row:
            raw, residual = self._compressed(jacobian)
        else:
            raw, residual = jax.vmap(self._held_change)(jacobian), self.residual
        equations = NormalEquations.of(jax.vmap(self.factors.remove_range)(raw), raw, residual)
        if not self.exact:
            return equations
        turn = as_real_vector(jax.vmap(self._turn)(jacobian), 1)
        return equations._replace(matrix=equations.matrix + matmul(turn, turn.T))

    def _compressed(self, jacobian: Terms) -> tuple[Array, Array]:
        """An equivalent problem of p columns, so that no (n·s)-row Jacobian is ever formed.

        The rows of dΦ C lie in the row space of C, so with Cᴴ = QR only dΦ Rᴴ and r Q matter.
        """
        coef = self.white_coef[0]
        if jacobian.offset is not None:  # one more column, whose coefficient is 1
            coef = jnp.concatenate([coef, self.layout.across.whiten(jnp.ones_like(coef[:1]))])
        q, r = jnp.linalg.qr(adjoint(coef))

        def change(terms: Terms) -> Array:
            basis = terms.basis
            if terms.offset is not None:
                column = jnp.broadcast_to(terms.offset_like(2), (len(basis), 1))
                basis = jnp.concatenate([basis, column], axis=1)
            return matmul(self._design(basis), adjoint(r))

        return jax.vmap(change)(jacobian), matmul(self.residual, q)

    def _unwhitened(self, coef: Array) -> Array:
        return self.layout.from_batch(self.layout.across.unwhiten(coef))

    def coef_change(self, change: Terms) -> Array:
        return self._unwhitened(-self.factors.solve(self._held_change(change)))

    def spread(self) -> Spread:
        batch, _, columns = shape = self.white_coef.shape
        factors, layout = self.factors, self.layout

        def as_coef(directions: Array, convert: Callable[[Array], Array]) -> Array:
            return jax.vmap(lambda d: convert(jnp.broadcast_to(d[..., None], shape)), 2)(directions)

        nulls = factors.null * self.free[..., None]
        sizes = jnp.sum(jnp.abs(nulls) * factors.norms[..., None], axis=1, keepdims=True)
        nulls = as_coef(nulls / positive_or(sizes, epsilon(sizes) ** 2), self._unwhitened)
        if layout.across.weights is not None:  # a column of y that has no data
            each = jnp.eye(shape[1], dtype=self.dtype)[None] / epsilon(sizes) ** 2
            nulls = jnp.where(layout.across.weights == 0, as_coef(each, layout.from_batch), nulls)
        blocks = jnp.broadcast_to(jnp.arange(batch * columns).reshape(batch, 1, columns), shape)
        return Spread(as_coef(factors.root, self._unwhitened), layout.from_batch(blocks), nulls)


@lasting(jax.custom_jvp)
def _zeroed(rounding: Array) -> Array:
    """Exactly zero in value, with the derivative kept."""
    return jnp.zeros_like(rounding)


_zeroed.def_jvp(lambda primals, tangents: (_zeroed(*primals), tangents[0]))


@lasting(jax.custom_jvp)
def _follow_penalty(coef: Array, penalty: Array, design: Array) -> Array:
    """The identity on `coef`, with the derivative in the part of Λ that its root cannot follow."""
    return coef


@_follow_penalty.def_jvp
def _follow_penalty_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    def exactly(coef: Array, penalty: Array, design: Array) -> Array:
        # (ΦᴴΦ + Λ + Δ)⁻¹ = (I + M Δ)⁻¹ M, where M is the inverse at Δ = 0.
        inverse, _ = pseudoinverse(design)
        shift = inverse_gram(inverse, _zeroed(penalty))
        return jnp.linalg.solve(jnp.eye(len(penalty), dtype=shift.dtype) + shift, coef)

    return jax.jvp(exactly, primals, tangents)
