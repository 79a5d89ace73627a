"""The derivative of a minimiser, which does not depend on the solver that found the minimum."""

from typing import Any

import jax
from jax import Array

from varpro_jax._jax.derivatives import (
    Operator,
    linearized,
    nan_unless,
    tangent_of,
    with_derivative,
)
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import frozen
from varpro_jax._linalg.cg import solve_to_tolerance
from varpro_jax._linalg.dense import columns_of, epsilon
from varpro_jax._linalg.factorizations import solve_symmetric
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import Face
from varpro_jax._optimize.problem import Problem

# Up to this many parameters, derivatives use a direct solve.
_DIRECT = 500


def _solve_on(face: Face, rhs: Array) -> Array:
    is_direct = rhs.size <= _DIRECT
    # Without this, rounding across the face would be inverted, and spoil second derivatives.
    across = face.across() if is_direct and not face.region.is_box else 0

    def solve(operator: Operator, rhs: Array) -> Array:
        if is_direct:
            matrix = columns_of(operator, rhs, together=rhs.size <= 32)
            return solve_symmetric(matrix + across, rhs)
        return solve_to_tolerance(operator, rhs, epsilon(rhs) ** 0.75)

    return jax.lax.custom_linear_solve(face.curvature, rhs, solve, symmetric=True)


def differentiable(
    problem: Problem, region: Region, x: Array, warm_start: Any, success: Array
) -> Array:
    """A minimiser x, as a function of the leaves of the problem and the region."""
    if x.size == 0:
        return x
    return with_derivative(_minimiser_rule, (problem, region, frozen(warm_start), success), x)


def _minimiser_rule(inputs: Any, tangents: Any, x: Array) -> Array:
    """The implicit function theorem on the face of the region that holds x, as `face` states it."""
    problem, region, warm_start, success = inputs

    def slope(problem: Problem, x: Array) -> Array:
        return jax.grad(problem.value)(x, warm_start)

    gradient, push, hessian = linearized(slope, problem, tangents[0], x)
    face, motion = Face(region, x, gradient, hessian), 0.0
    if jax.tree.leaves(tangents[1]):
        _, motion = tangent_of(face.moved_with, region, tangents[1])
        push = push + hessian(motion) - (0 if region.is_box else motion / face.length)
    u = _solve_on(face, -face.along(push))
    return (motion + face.along(u)) * nan_unless(success, x)


def failed_derivatives(success: Array, change: PyTree) -> PyTree:
    """Tangents that are NaN unless the solve succeeded."""
    return jax.tree.map(lambda tangent: tangent * nan_unless(success, tangent), change)
