"""One row of an implicit model f(x, d) = 0: its true point and distance, with derivatives."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import Operator, implicit_root, tangent_of
from varpro_jax._jax.namespace import frozen, xp
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.dense import columns_of, diagonal, is_hermitian, matmul, power_of_two
from varpro_jax._linalg.factorizations import inverse, inverse_cholesky
from varpro_jax._models.adjustment import Normal, adjust, optimality


class Row(Node):
    """One row's relations at x, as a function of its whitened adjustment u."""

    relation: Callable[[Array, Array], Array]
    x: Array
    observed: Array
    root: Array  # deviations shaped like `observed`, or roots of its last axis's covariance

    def adjusted(self, u: Array) -> Array:
        u = u.reshape(self.observed.shape)
        if self.root.ndim == u.ndim:
            return self.observed + self.root * u
        return self.observed + jnp.vectorize(matmul, signature="(a,b),(b)->(a)")(self.root, u)

    def __call__(self, u: Array) -> Array:
        return self.relation(self.x, self.adjusted(u))

    @property
    def zero(self) -> Array:
        return jnp.zeros(self.observed.size, self.observed.dtype)

    @property
    def deviations(self) -> Array:
        if self.root.ndim == self.observed.ndim:
            return self.root
        return xp.linalg.norm(self.root, axis=-1)

    def solve(self, size: Array) -> Array:
        fixed = frozen(self)
        return adjust(lambda u: fixed(u), self.zero, size)

    def log_volume(self, u: Array) -> Array:
        """The log of the data's standard deviation across the surface, summed over relations."""
        noisy = self.deviations != 0
        start = self.adjusted(u)

        def in_data_units(change: Array) -> Array:
            return self.relation(self.x, start + noisy * change.reshape(start.shape))

        plain, white = Normal.at(in_data_units, self.zero), Normal.at(lambda u: self(u), u)
        return (white.log_det - plain.log_det) / 2


def adjustment(row: Row, found: Array) -> Array:
    """The solution of `row.solve`, as a differentiable function of the row."""
    normal = Normal.at(frozen(row), frozen(found))
    unknowns = jnp.concatenate([found, -matmul(normal.rows, found)])
    return implicit_root(_optimality, _solve_dense, (row, normal.whiten), unknowns)[: found.size]


def _optimality(inputs: tuple[Row, Array], unknowns: Array) -> Array:
    return optimality(*inputs, unknowns)


def _solve_dense(operator: Operator, rhs: Array) -> Array:
    return matmul(rhs, inverse(columns_of(operator, rhs)))


@eqx.filter_custom_jvp
def distance(row: Row, found: Array) -> Array:
    """The signed distance ρ of a row from the surface, with ‖ρ‖ = ‖u‖.

    Its derivative is L⁻¹ ∂c, which needs no solve. With several relations that leaves out a
    rotation of ρ, so only functions of ‖ρ‖ may be differentiated. It gives the Gauss–Newton matrix
    Aᵀ (B Bᵀ)⁻¹ A, where A = ∂c/∂x.
    """
    u = adjustment(row, found)
    return Normal.at(row, u).distance(u)


@distance.def_jvp
def _distance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    row, u = primals[0], adjustment(*primals)
    normal = Normal.at(row, u)
    _, change = tangent_of(lambda row: row(u), row, tangents[0])
    return normal.distance(u), matmul(normal.whiten, change)


def covariance_root(cov: Array) -> Array:
    """L with cov = L Lᵀ, where a coordinate of zero variance is exact."""
    exact = diagonal(cov) == 0
    unit = power_of_two(jnp.sqrt(jnp.abs(diagonal(cov))))
    scaled = cov / unit / unit[:, None]
    root = matmul(scaled, inverse_cholesky(scaled + jnp.diag(exact).astype(cov.dtype)).T)
    valid = is_hermitian(scaled) & jnp.all(~exact | (cov == 0))
    return jnp.where(valid, unit[:, None] * root, np.nan)
