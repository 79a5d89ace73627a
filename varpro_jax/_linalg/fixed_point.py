"""The derivative of the limit of a contraction."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.dense import epsilon
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.rules import lasting
from varpro_jax._linalg.staging import tangent_of

_MOST_TERMS = 5000


@lasting(eqx.filter_custom_jvp)
def fixed_point(inputs: PyTree, limit: Array, *, step: Callable[[PyTree, Array], Array]) -> Array:
    """The vector `limit` = step(inputs, limit), as a differentiable function of the inputs."""
    return limit


@fixed_point.def_jvp
def _fixed_point_jvp(
    primals: Any, tangents: Any, *, step: Callable[..., Array]
) -> tuple[Array, Array]:
    inputs, _ = primals
    limit = fixed_point(*primals, step=step)
    _, push = tangent_of(lambda inputs: step(inputs, limit), inputs, tangents[0])
    _, contraction = jax.linearize(lambda v: step(inputs, v), limit)
    return limit, jax.lax.custom_linear_solve(
        lambda v: v - contraction(v), push, _neumann, _neumann
    )


def _neumann(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Sum the series for (I − T)⁻¹ b, which converges as fast as the iteration did."""

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, term, largest, count = carry
        return jnp.any(jnp.abs(term) > epsilon(rhs) * largest) & (count < _MOST_TERMS)

    def add(carry: tuple[Array, ...]) -> Any:
        total, term, largest, count = carry
        term = term - operator(term)
        return total + term, term, jnp.maximum(largest, jnp.abs(term)), count + 1

    total, _, _, count = jax.lax.while_loop(unfinished, add, (rhs, rhs, jnp.abs(rhs), jnp.int32(0)))
    return jnp.where(count < _MOST_TERMS, total, jnp.nan)
