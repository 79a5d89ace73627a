"""The matrix that Levenberg–Marquardt steps with: Gauss–Newton's, or a better one where it pays."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jax import Array

from varpro_jax._jax.namespace import FALSE, choose, cond, when, xp
from varpro_jax._linalg.dense import as_real_vector, diagonal, epsilon, matmul
from varpro_jax._models.base import Features, NormalEquations, Projection
from varpro_jax._models.layouts import Terms
from varpro_jax._optimize.problem import Point
from varpro_jax._problem.forward import Forward, traced_jacobian

if TYPE_CHECKING:
    from varpro_jax._problem.problem import FitProblem

# From this many entries in J, forming JᵀJ is most of a step.
_COSTLY = 2**18
# From this many, the solver's estimate of the Hessian costs nothing beside a step.
_LEARNS = 2**18

# From the features: the point without its gradient, its projection, and d(value) / d(misfit).
InnerSolve = Callable[[Features], tuple[Point, Projection, Any]]


def point_with_curvature(
    problem: "FitProblem", x: Array, solve: InnerSolve, last: Point | None, is_slow: Any
) -> Point:
    is_fused = _has_large_basis(problem)
    if is_fused:
        features, jacobian = traced_jacobian(problem.forward, x)
        features = problem.masked(features)
    else:
        features, jacobian = problem.features_and_jacobian(x)
    point, projection, weight = solve(features)

    def equations(jacobian: Features) -> tuple[Array, Array, Array]:
        matrix, gradient, is_redundant = _normal_equations(problem, x, projection, jacobian, weight)
        if x.size and type(projection).neglected is not Projection.neglected:
            # Golub and Pereyra's second term, once Kaufman's matrix has proved slow. The solver
            # learns it for a large problem, with the rest of the Hessian.
            is_wanted = projection.exact or (not problem.learns_curvature and is_slow)
            matrix = when(is_wanted, lambda m: m + weight * projection.neglected(jacobian), matrix)
        return matrix, gradient, is_redundant

    matrix, gradient, is_redundant = equations(jacobian)
    if is_fused and problem.forward.may_need_repair:
        matrix, gradient, is_redundant = when(
            xp.isfinite(point.value) & ~xp.all(xp.isfinite(gradient)),
            lambda _: equations(problem.features_and_jacobian(x)[1]),
            (matrix, gradient, is_redundant),
        )
    densities = problem.nuisance.likelihood.densities
    has_smooth_matrix = not point.warm.coef and all(density.is_smooth for density in densities)
    if last is not None and has_smooth_matrix and problem.dense_entries >= _COSTLY:
        matrix = cond(
            _is_polishing(x, gradient, last),
            lambda: last.curvature,
            lambda: _normal_equations(problem, x, projection, jacobian, weight)[0],
        )
    absorbs_x = choose(is_redundant, lambda: ~_has_spike(problem, projection), FALSE)
    return point._replace(gradient=gradient, curvature=matrix, absorbs_x=absorbs_x)


def _has_spike(problem: "FitProblem", projection: Projection) -> Array:
    """Whether some point is fitted exactly.

    A column that has shrunk to one point, as a decay does at a huge rate, also lets its coefficient
    undo every change of x. That is a plateau, and not a redundant parameter.
    """
    residual = as_real_vector(projection.residual)
    is_missed = xp.abs(residual) > 32 * epsilon(residual) * projection.magnitude
    return xp.sum(is_missed) < problem.nuisance.likelihood.count()


def is_large_projection(problem: "FitProblem") -> bool:
    """Whether a step costs so much that learning the Hessian beats forming any more of it."""
    has_basis = any(isinstance(own, Terms) for own in problem.forward.shapes)
    return has_basis and problem.dense_entries >= _LEARNS and problem.is_small


def _has_large_basis(problem: "FitProblem") -> bool:
    """Whether each column of y has its own basis, and dΦ is too large to store for nothing.

    Kaufman's matrix needs only dΦ c, which XLA forms directly if nothing else reads dΦ. So such a
    Jacobian is not masked, as the projection's weights do that, and is checked by its gradient.
    """
    if xp.on_host or not isinstance(problem.forward, Forward):
        return False
    bases = [own.basis for own in problem.forward.shapes if isinstance(own, Terms)]
    entries = sum(basis.size for basis in bases if basis.ndim == 3)
    return entries * problem.coordinates.unit.size >= _COSTLY


def _is_polishing(x: Array, gradient: Array, last: Point) -> Array:
    """The last steps only polish x. The gradient must then be new, but the matrix need not."""
    step, scale = x - last.x, xp.sqrt(diagonal(last.curvature))
    return (
        (xp.sum((scale * step) ** 2) < 1e-4 * last.size)
        & xp.isfinite(last.value)
        & xp.all(xp.abs(step) <= 0.01 * xp.abs(x))
        & (xp.abs(xp.sum(step * gradient)) < 0.05 * xp.abs(xp.sum(step * last.gradient)))
    )


def _normal_equations(
    problem: "FitProblem", x: Array, projection: Projection, jacobian: Features, weight: Any
) -> tuple[Array, Array, Array]:
    """The Gauss–Newton matrix (equation 21), the gradient, and whether all of x is redundant."""
    if x.size == 0:
        return xp.zeros((0, 0), x.dtype), x, FALSE
    matrix, gradient, is_redundant = _without_redundant(projection.normal_equations(jacobian))
    matrix, gradient = weight * matrix, weight * gradient
    if problem.prior is not None:
        distance, rows = traced_jacobian(problem.prior, x)
        matrix, gradient = matrix + matmul(rows, rows.T), gradient + matmul(rows, distance)
    return matrix, gradient, is_redundant


def _without_redundant(equations: NormalEquations) -> tuple[Array, Array, Array]:
    """Zero the parameters that the coefficients undo entirely, whose columns are only rounding."""
    matrix, gradient, unprojected = equations
    if unprojected is None:
        return matrix, gradient, FALSE
    redundant = diagonal(matrix) < (32 * epsilon(matrix)) ** 2 * unprojected
    matrix = xp.where(redundant | redundant[:, None], 0, matrix)
    return matrix, xp.where(redundant, 0, gradient), xp.all(redundant)
