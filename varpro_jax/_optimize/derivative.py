"""The one implicit derivative, which does not depend on the solver that found the minimum."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.cg import solve_to_tolerance
from varpro_jax._linalg.dense import by_columns, columns_of, epsilon, solve_symmetric
from varpro_jax._linalg.rules import lasting
from varpro_jax._linalg.staging import tangent_of
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import Face
from varpro_jax._optimize.problem import Problem

# Up to this many parameters, derivatives use a direct solve.
_DIRECT = 500


def _solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
    if rhs.size <= _DIRECT:
        return solve_symmetric((columns_of if rhs.size <= 32 else by_columns)(operator, rhs), rhs)
    return solve_to_tolerance(operator, rhs, epsilon(rhs) ** 0.75)


def poison(success: Any, like: Array) -> Array:
    """A factor for tangents, so that a failed solve has NaN derivatives."""
    return jnp.where(success, 1, jnp.nan).astype(like.real.dtype)


@lasting(eqx.filter_custom_jvp)
def differentiable(problem: Problem, region: Region, x: Array, warm: Any, success: Array) -> Array:
    """A minimiser x, as a function of the leaves of the problem and the region."""
    return x


@differentiable.def_jvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, region, _, warm, success = primals
    x = differentiable(*primals)  # so that higher derivatives follow the minimum too
    if x.size == 0:
        return x, jnp.zeros_like(x)

    def slope(problem: Problem, x: Array) -> Array:
        return jax.grad(problem.value)(x, warm)

    _, d_gradient = tangent_of(lambda problem: slope(problem, x), problem, tangents[0])
    gradient, hessian = jax.linearize(lambda x: slope(problem, x), x)
    face = Face(region, x, gradient, hessian)
    _, motion = tangent_of(face.moved_with, region, tangents[1])
    push = d_gradient + hessian(motion) if jax.tree.leaves(tangents[1]) else d_gradient
    if not region.is_box:
        push -= motion / face.length
    u = jax.lax.custom_linear_solve(face.curvature, -face.along(push), _solve, symmetric=True)
    return x, (motion + face.along(u)) * poison(success, x)
