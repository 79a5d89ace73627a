"""Which bounds hold in a bounded linear least-squares problem."""

from typing import NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import frozen, integer, while_loop, xp
from varpro_jax._linalg.dense import adjoint, epsilon, inner_products, matmul, power_of_two
from varpro_jax._linalg.projection import factorize


class _Carry(NamedTuple):
    coef: Array
    free: Array
    banned: Array  # freed by rounding error, only to fall back on its bound at once
    done: Array
    steps: Array


def bounded_least_squares(basis: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Minimise ‖y − Φ c‖ over lower ≤ c ≤ upper by an active-set method. Not differentiable.

    The basis is (b, n, p), the target (b, n), and the bounds and result (b, p). An entry on a
    bound equals it exactly. If the method does not end, the result is NaN.
    """
    basis, target, lower, upper = frozen((basis, target, lower, upper))
    scale = power_of_two(xp.max(xp.abs(basis), axis=1))
    unit = power_of_two(xp.max(xp.abs(target), axis=1, keepdims=True))
    scaled = basis / scale[:, None, :]
    span = factorize(scaled).range
    r, reduced = inner_products(span, scaled), inner_products(span, (target / unit)[..., None])
    low, high = lower * (scale / unit), upper * (scale / unit)
    norms = xp.linalg.norm(r, axis=1)
    p = basis.shape[-1]

    def step(carry: _Carry) -> _Carry:
        coef, free, banned, done, steps = carry
        held = xp.where(free, 0, coef)
        rest = reduced - matmul(r, held[..., None])
        wanted = held + factorize(r * free[:, None, :]).solve(rest)[..., 0]

        # Go towards it as far as the bounds allow, and hold what reaches one.
        limit = xp.clip(wanted, low, high)
        outside = free & (limit != wanted)
        room = xp.where(outside, (limit - coef) / (wanted - coef), 1)
        length = xp.min(room, axis=1, keepdims=True)
        stopped = outside & (room <= length)
        moved = xp.where(stopped, limit, xp.clip(coef + length * (wanted - coef), low, high))
        arrived = ~xp.any(outside, axis=1)
        progressed = xp.any(moved != coef, axis=1, keepdims=True) & (length > 0)

        # On arrival, free the held entry whose multiplier is most wrong.
        pull = matmul(adjoint(r), reduced - matmul(r, moved[..., None]))[..., 0]
        terms = xp.linalg.norm(reduced, axis=1) + xp.sum(norms * xp.abs(moved), 1, keepdims=True)
        inward = xp.where(moved <= low, pull, -pull)
        banned = (banned & ~progressed) | (stopped & (length <= 0) & (steps > p))
        wrong = ~free & ~banned & (low < high) & (inward > 8 * epsilon(r) * norms * terms)
        worst = xp.argmax(xp.where(wrong, inward / norms, -1), axis=1)
        release = arrived[:, None] & wrong & (xp.arange(p) == worst[:, None])
        keep = done[:, None]
        return _Carry(
            xp.where(keep, coef, moved),
            xp.where(keep, free, (free & ~stopped) | release),
            banned,
            done | (arrived & ~xp.any(wrong, axis=1)),
            steps + 1,
        )

    start = xp.clip(xp.zeros_like(low), low, high)
    no = xp.zeros(low.shape, bool)
    end = while_loop(
        lambda carry: ~xp.all(carry.done) & (carry.steps < 10 * p + 20),
        step,
        _Carry(start, low < high, no, no[:, 0], integer(0)),
    )
    coef = xp.where(
        end.coef <= low, lower, xp.where(end.coef >= high, upper, end.coef * (unit / scale))
    )
    return xp.where(end.done[:, None], coef, np.nan)
