"""Which bounds hold in a bounded linear least-squares problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.dense import adjoint, epsilon, matmul, power_of_two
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
    basis, target, lower, upper = jax.lax.stop_gradient((basis, target, lower, upper))
    scale = power_of_two(jnp.max(jnp.abs(basis), axis=1))
    unit = power_of_two(jnp.max(jnp.abs(target), axis=1, keepdims=True))
    q, r = jnp.linalg.qr(basis / scale[:, None, :])
    reduced = matmul(adjoint(q), (target / unit)[..., None])
    low, high = lower * (scale / unit), upper * (scale / unit)
    norms = jnp.linalg.norm(r, axis=1)
    p = basis.shape[-1]

    def step(carry: _Carry) -> _Carry:
        coef, free, banned, done, steps = carry
        held = jnp.where(free, 0, coef)
        rest = reduced - matmul(r, held[..., None])
        wanted = held + factorize(r * free[:, None, :]).solve(rest)[..., 0]

        # Go towards it as far as the bounds allow, and hold what reaches one.
        limit = jnp.clip(wanted, low, high)
        outside = free & (limit != wanted)
        room = jnp.where(outside, (limit - coef) / (wanted - coef), 1)
        length = jnp.min(room, axis=1, keepdims=True)
        stopped = outside & (room <= length)
        moved = jnp.where(stopped, limit, jnp.clip(coef + length * (wanted - coef), low, high))
        arrived = ~jnp.any(outside, axis=1)
        progressed = jnp.any(moved != coef, axis=1, keepdims=True) & (length > 0)

        # On arrival, free the held entry whose multiplier is most wrong.
        pull = matmul(adjoint(r), reduced - matmul(r, moved[..., None]))[..., 0]
        terms = jnp.linalg.norm(reduced, axis=1) + jnp.sum(norms * jnp.abs(moved), 1, keepdims=True)
        inward = jnp.where(moved <= low, pull, -pull)
        banned = (banned & ~progressed) | (stopped & (length <= 0) & (steps > p))
        wrong = ~free & ~banned & (low < high) & (inward > 8 * epsilon(r) * norms * terms)
        worst = jnp.argmax(jnp.where(wrong, inward / norms, -1), axis=1)
        release = arrived[:, None] & wrong & (jnp.arange(p) == worst[:, None])
        keep = done[:, None]
        return _Carry(
            jnp.where(keep, coef, moved),
            jnp.where(keep, free, (free & ~stopped) | release),
            banned,
            done | (arrived & ~jnp.any(wrong, axis=1)),
            steps + 1,
        )

    start = jnp.clip(jnp.zeros_like(low), low, high)
    no = jnp.zeros(low.shape, bool)
    end = jax.lax.while_loop(
        lambda carry: ~jnp.all(carry.done) & (carry.steps < 10 * p + 20),
        step,
        _Carry(start, low < high, no, no[:, 0], jnp.int32(0)),
    )
    coef = jnp.where(
        end.coef <= low, lower, jnp.where(end.coef >= high, upper, end.coef * (unit / scale))
    )
    return jnp.where(end.done[:, None], coef, jnp.nan)
