"""Conjugate gradients that can be watched and stopped, which JAX's own cannot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import FALSE, cond, integer, while_loop, xp
from varpro_jax._linalg.dense import matmul, positive_or


class CGResult(NamedTuple):
    solution: Array
    steps: Array
    residual: Array  # relative to the right-hand side, in the preconditioner's norm
    decrease: Array  # of ½ xᵀA x − bᵀx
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
    is_enough: Callable[[CGResult], Any] = lambda result: False,
) -> CGResult:
    """Solve A x = b from x = 0 for symmetric positive semi-definite A."""
    direction = precondition(rhs)
    # Scaling both keeps the products below within range.
    size = positive_or(xp.max(xp.abs(direction), initial=0), 1)
    direction = direction / size
    first_energy = matmul(rhs, direction)

    def step(carry: _Carry) -> _Carry:
        old, residual, direction, energy, _ = carry
        product = operator(direction)
        curvature = matmul(direction, product)
        length = xp.where(curvature > 0, energy / curvature, 0)
        residual = residual - length * product
        smoothed = precondition(residual) / size
        new_energy = matmul(residual, smoothed)
        first = cond(
            old.steps == 0,
            lambda: curvature / matmul(direction, direction),
            lambda: old.first_curvature,
        )
        result = CGResult(
            old.solution + length * direction,
            old.steps + 1,
            xp.sqrt(xp.abs(new_energy / first_energy)),
            old.decrease + 0.5 * length * energy,
            curvature < 0,
            first,
        )
        running = (curvature > 0) & (result.residual > rtol) & (result.steps < max_steps)
        running = running & xp.logical_not(is_enough(result))
        return _Carry(
            result, residual, smoothed + new_energy / energy * direction, new_energy, running
        )

    zero = xp.zeros_like(first_energy)
    unsolved = (first_energy != 0).astype(rhs.dtype)
    start = CGResult(xp.zeros_like(rhs), integer(0), unsolved, zero, FALSE, zero)
    carry = _Carry(start, rhs, direction, first_energy, first_energy > 0)
    return while_loop(lambda carry: carry.running, step, carry).result


def solve_to_tolerance(operator: Callable[[Array], Array], rhs: Array, rtol: float) -> Array:
    """The solution, or NaN if conjugate gradients does not reach it."""
    result = conjugate_gradients(operator, rhs, rtol, min(10 * rhs.size, 20_000))
    return xp.where(result.residual <= rtol, result.solution, np.nan)
