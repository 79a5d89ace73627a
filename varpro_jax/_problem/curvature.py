"""The gradient of a fit, and the matrix that Levenberg–Marquardt steps with."""

from typing import Any, NamedTuple

import jax
from jax import Array

from varpro_jax._jax.namespace import FALSE, when, xp
from varpro_jax._linalg.dense import diagonal, epsilon, matmul
from varpro_jax._models.base import Features, Projection
from varpro_jax._optimize.problem import Point


class GaussNewton(NamedTuple):
    matrix: Array  # JᵀJ, equation 21
    gradient: Array
    is_redundant: Array  # the coefficients undo every change of x

    @classmethod
    def of(
        cls, projection: Projection, jacobian: Features, is_exact: Any, precision: Any
    ) -> "GaussNewton":
        """Of the misfit, from slopes of this precision. Unless `is_exact`, it is Kaufman's."""
        matrix, gradient, unprojected = projection.normal_equations(jacobian)
        if unprojected is None:
            return cls(matrix, gradient, FALSE)
        # The column of a parameter that the coefficients undo entirely is only noise.
        noise = 32 * epsilon(matrix) + 4 * precision
        redundant = diagonal(matrix) < noise**2 * unprojected
        matrix = xp.where(redundant | redundant[:, None], 0, matrix)
        matrix = when(is_exact, lambda own: own + projection.neglected(jacobian), matrix)
        return cls(matrix, xp.where(redundant, 0, gradient), xp.all(redundant))

    def times(self, weight: Any) -> "GaussNewton":
        return self._replace(matrix=weight * self.matrix, gradient=weight * self.gradient)

    def with_rows(self, values: Array, rows: Array) -> "GaussNewton":
        """With a further ½‖values‖², whose Jacobian is the transpose of `rows`."""
        matrix, gradient = matmul(rows, rows.T), matmul(rows, values)
        return self._replace(matrix=self.matrix + matrix, gradient=self.gradient + gradient)


def has_spike(projection: Projection, count: Array) -> Array:
    """Whether one of so many points is fitted exactly.

    A column that has shrunk to one point, as a decay does at a huge rate, also lets its coefficient
    undo every change of x. That is a plateau, and not a redundant parameter.
    """
    rounding = 32 * epsilon(projection.magnitude) * projection.magnitude
    # Flattening the residual would gather it from all the devices that share it.
    parts = [part for r in jax.tree.leaves(projection.residual) for part in (r.real, r.imag)]
    return sum(xp.sum(xp.abs(part) > rounding) for part in parts) < count


def is_polishing(x: Array, gradient: Array, last: Point) -> Array:
    """The last steps only polish x. The gradient must then be new, but the matrix need not."""
    step, scale = x - last.x, xp.sqrt(diagonal(last.curvature))
    return (
        (xp.sum((scale * step) ** 2) < 1e-4 * last.size)
        & xp.isfinite(last.value)
        & xp.all(xp.abs(step) <= 0.01 * xp.abs(x))
        & (xp.abs(xp.sum(step * gradient)) < 0.05 * xp.abs(xp.sum(step * last.gradient)))
    )
