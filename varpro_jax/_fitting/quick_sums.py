"""A small fit's normal equations at one x, from two passes over the data.

The first pass gives the coefficients. The second forms the residual and the Jacobian with them, and
its sums also refine them, which removes the error of having used normal equations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._fitting.problem import FitProblem
from varpro_jax._linalg.data import weigh
from varpro_jax._linalg.dense import epsilon
from varpro_jax._linalg.tiny import as_matrix, diagonal_of, inner_products, product, swept
from varpro_jax._models.golub_pereyra import Terms


class Unsuited(Exception):
    """Raised while tracing, for a problem that the quick attempt cannot take."""


class Equations(NamedTuple):
    coef: Array
    gram: Array  # of the projected [J, −r]
    rounding: Array  # of the objective
    error: Array  # of the Gram matrix's diagonal; infinite if the basis is ill-conditioned


class Sums(NamedTuple):
    normal: list[list[Array]]  # Φᵀ[Φ, y]
    solved: Any  # [(ΦᵀΦ)⁻¹, c], or None without coefficients
    products: list[list[Array]]  # [Φ, J, −r]ᵀ[J, −r]
    data_squares: Any  # with an offset the residual is a difference from y, which sets its rounding
    level: Any

    def equations(self) -> Equations:
        products, count = as_matrix(self.products), len(self.normal)
        eps, squares, gram = epsilon(products), self.data_squares, products[count:]
        coef, error = products[0, :0], diagonal_of(gram)[:-1]
        inflation: Array | float = 1.0
        if count:
            coef, inverse, overlap = self.solved[:, -1], self.solved[:, :-1], products[:count]
            norms = jnp.stack([row[i] for i, row in enumerate(self.normal)])
            tiny = norms < np.finfo(norms.dtype).tiny ** 0.5
            inflation = jnp.max(jnp.where(tiny, jnp.inf, jnp.abs(norms * diagonal_of(inverse))))
            squares += jnp.sum(norms * coef**2)
            shift = product(inverse, overlap)
            coef, gram = coef - shift[:, -1], gram - product(overlap.T, shift)
        level = self.level**2
        gram, blur = level * gram, 4 * eps * jnp.sqrt(level * squares)
        total = jnp.abs(gram[-1, -1])
        rounding = blur * (jnp.sqrt(total) + blur) + 8 * eps * total
        error = jnp.where(inflation < eps ** (-1 / 3), eps * inflation * level * error, jnp.inf)
        return Equations(coef, gram, rounding, error)


def sums_at(problem: FitProblem, x: Array, wanted: Array) -> Sums:
    (dataset,) = problem.observations.datasets
    (metric,) = problem.nuisance.likelihood.first_metrics()

    def white(values: Array) -> Array:
        return jnp.broadcast_to(weigh(values, metric.weights), dataset.y.shape)

    def columns(x: Array) -> tuple[list[Array], Array | None]:
        (found,) = problem.forward(x)
        if not isinstance(found, Terms):
            return [], white(found)
        # Slices cancel against the stacking that made the basis, which is then never formed.
        each = [jax.lax.index_in_dim(found.basis, j, 1, False) for j in range(found.basis.shape[1])]
        return list(map(white, each)), None if found.offset is None else white(found.offset)

    try:
        (basis, offset), push = jax.linearize(columns, x)
        changes = [push(direction) for direction in np.eye(x.size, dtype=x.dtype)]
    except (TypeError, NotImplementedError) as error:  # the general solver names the cause
        raise Unsuited from error
    y, count = white(dataset.y), len(basis)
    target = y if offset is None else y - offset
    normal, solved, coef = [], None, []
    if count:
        normal, blank = (
            inner_products(basis, [*basis, target]),
            np.zeros((count, count + 1), x.dtype),
        )
        solved = jax.lax.cond(wanted, lambda: swept(as_matrix(normal), count), lambda: blank)
        coef = list(solved[:, -1])

    def combined(columns: list[Array], rest: Array | None) -> Array:
        terms = [c * column for c, column in zip(coef, columns, strict=True)]
        return sum(terms[1:], terms[0]) if rest is None else sum(terms, rest)

    rows = [*(combined(*change) for change in changes), combined(basis, -target)]
    data_squares = 0.0 if offset is None else inner_products([y], [y])[0][0]
    return Sums(normal, solved, inner_products(basis + rows, rows), data_squares, metric.level)
