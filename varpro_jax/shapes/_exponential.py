"""exp(K u) c for many times u, by matrix products alone.

Each time is a whole number of steps and a remainder. The remainder takes a Taylor series, and each
binary digit of the number takes one of the repeated squares of exp(K step).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_TERMS = 15  # of the series, for ‖K step‖ ≤ 1/2
_BLOCKS, _BITS = 12, 5  # digits are taken in blocks, and a block that no time needs is skipped
_PLACES = 2.0 ** np.arange(_BLOCKS * _BITS)

# The step, the terms (K step)ᵈ / d!, and exp(K step place) for each of the places.
Exponential = tuple[Array, Array, Array]

product = partial(jnp.matmul, precision="highest")


def exponential(matrix: Array, longest: Array) -> Exponential:
    """What `evolve` needs for times up to `longest`."""
    norm = jnp.abs(lax.stop_gradient(matrix)).sum(0).max()
    _, exponent = jnp.frexp(jnp.where(norm == 0, 1, norm))
    step = jnp.ldexp(jnp.ones_like(norm), -exponent - 1)  # a power of two divides a time exactly
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def next_term(term: Array, d: Array) -> tuple[Array, Array]:
        return product(step / d * matrix, term), term

    _, terms = lax.scan(next_term, identity, jnp.arange(1, _TERMS + 1, dtype=matrix.dtype))
    change = terms[1:].sum(0)

    def next_power(pair: tuple[Array, Array], needed: Array) -> tuple[tuple[Array, Array], Array]:
        # Powers that no time needs could overflow, if the amounts grow.
        power, excess = (jnp.where(needed, part, 0) for part in pair)
        return _square(power, excess), power

    needed = jnp.asarray(_PLACES, step.dtype) <= longest / step
    _, powers = lax.scan(next_power, (identity + change, jnp.diag(change)), needed)
    return step, terms, powers


def _square(power: Array, excess: Array) -> tuple[Array, Array]:
    """The square of a matrix. `excess` is the diagonal less 1, both before and after.

    A slow rate is a small departure from 1 on the diagonal, which plain squaring would round away.
    """
    diagonal = np.eye(len(power), dtype=bool)
    exchange = jnp.where(diagonal, 0, power * power.T).sum(1)
    excess = excess * (2 + excess) + exchange
    slow = diagonal & (jnp.abs(excess) < 0.5)
    return jnp.where(slow, 1 + excess, product(power, power)), excess


def evolve(flow: Exponential, u: Array, initial: Array) -> Array:
    """exp(K u) @ initial as (n, p), for u ≥ 0 of shape (n,). It is NaN if the digits run out."""
    step, terms, powers = flow
    steps = jnp.floor(lax.stop_gradient(u) / step)[:, None]
    remainder = u[:, None] / step - steps
    amounts = jnp.polyval(product(terms, initial)[::-1], remainder, unroll=1)
    most = jnp.nanmax(steps, initial=0)

    def apply_digit(amounts: Array, digit: tuple[Array, Array]) -> tuple[Array, None]:
        place, power = digit
        odd = jnp.floor(steps / place) > 2 * jnp.floor(steps / (2 * place))
        return jnp.where(odd, product(amounts, power.T), amounts), None

    @jax.checkpoint  # or reverse mode would store the amounts for every digit
    def apply_block(amounts: Array, digits: tuple[Array, Array]) -> tuple[Array, None]:
        needed = digits[0][0] <= most
        amounts = lax.cond(
            needed, lambda: lax.scan(apply_digit, amounts, digits)[0], lambda: amounts
        )
        return amounts, None

    places = _PLACES.astype(u.dtype).reshape(_BLOCKS, _BITS)
    powers = powers.reshape(_BLOCKS, _BITS, *powers.shape[1:])
    amounts, _ = lax.scan(apply_block, amounts, (places, powers))
    return jnp.where(steps >= 2 * _PLACES[-1].item(), jnp.nan, amounts)
