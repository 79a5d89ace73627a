"""Conjugate gradients that says how it ended, which `jax.scipy.sparse.linalg.cg` does not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.dense import matmul


class CGResult(NamedTuple):
    solution: Array
    steps: Array
    converged: Array
    negative: Array  # it met a direction of negative curvature
    first_curvature: Array  # the Rayleigh quotient along the first direction


class _Carry(NamedTuple):
    result: CGResult
    residual: Array
    direction: Array
    energy: Array
    running: Array


def conjugate_gradients(
    operator: Callable[[Array], Array],
    rhs: Array,
    rtol: Any,
    max_steps: Any,
    precondition: Callable[[Array], Array] = lambda v: v,
    give_up: Callable[[Array], Any] = lambda solution: False,
) -> CGResult:
    """Solve A x = b from x = 0 for symmetric positive semi-definite A."""
    size = jnp.max(jnp.abs(rhs), initial=0)
    size = jnp.where(size == 0, 1, size)  # keeps the squares below within range
    rhs = rhs / size
    direction = precondition(rhs)
    energy = matmul(rhs, direction)
    target = rtol**2 * energy

    def step(carry: _Carry) -> _Carry:
        result, residual, direction, energy, _ = carry
        product = operator(direction)
        curvature = matmul(direction, product)
        length = jnp.where(curvature > 0, energy / curvature, 0)
        solution = result.solution + length * direction
        residual = residual - length * product
        smoothed = precondition(residual)
        new_energy = matmul(residual, smoothed)
        first = jnp.where(
            result.steps == 0, curvature / matmul(direction, direction), result.first_curvature
        )
        result = CGResult(solution, result.steps + 1, new_energy <= target, curvature < 0, first)
        running = (curvature > 0) & (new_energy > target) & (result.steps < max_steps)
        running &= jnp.logical_not(give_up(solution * size))
        return _Carry(
            result, residual, smoothed + new_energy / energy * direction, new_energy, running
        )

    start = CGResult(
        jnp.zeros_like(rhs), jnp.int32(0), energy == 0, jnp.bool_(False), jnp.zeros_like(energy)
    )
    carry = _Carry(start, rhs, direction, energy, energy > 0)
    result = jax.lax.while_loop(lambda carry: carry.running, step, carry).result
    return result._replace(solution=result.solution * size)
