"""exp(K u) c for many times u, by matrix products alone.

Each time is a whole number of steps and a remainder. The remainder takes a Taylor series, and each
block of binary digits of the number takes one matrix from a table, which is made from the repeated
squares of exp(K step).
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from varpro_jax._jax.settings import with_own_settings

TERMS = 15  # of the series, for ‖K step‖ ≤ 1/2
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

    _, terms = lax.scan(next_term, identity, jnp.arange(1, TERMS + 1, dtype=matrix.dtype))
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


def _rows(table: Array, index: Array) -> Array:
    return jnp.take(table, index, axis=0, mode="clip")


@jax.custom_jvp
def series(table: Array, cell: Array, x: Array) -> Array:
    """Σ table[d, cell] xᵈ as (n, p), for a table (terms, cells, p) and a cell for each x.

    Its derivative is two more such series, each of which XLA sums in one pass over the points.
    """
    total = _rows(table[-1], cell)
    for terms in table[-2::-1]:
        total = total * x[:, None] + _rows(terms, cell)
    return total


@partial(series.defjvp, symbolic_zeros=True)
@with_own_settings
def _series_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (table, cell, x), (d_table, _, dx) = primals, tangents
    changes = []
    if type(d_table) is not SymbolicZero:
        changes.append(series(d_table, cell, x))
    if type(dx) is not SymbolicZero:
        orders = np.arange(1, len(table), dtype=x.dtype)[:, None, None]
        changes.append(series(orders * table[1:], cell, x) * dx[:, None])
    return series(table, cell, x), reduce(jnp.add, changes)


def in_steps(flow: Exponential, u: Array) -> tuple[Array, Array]:
    """The whole steps in each time u ≥ 0, and the fraction of a step that remains."""
    steps = jnp.floor(lax.stop_gradient(u) / flow[0])
    return steps, u / flow[0] - steps


def first_step(flow: Exponential, initial: Array) -> Array:
    """The table (terms, 1, p) of exp(K u) @ initial as a `series` in the fraction of a step."""
    return product(flow[1], initial)[:, None]


def advance(flow: Exponential, steps: Array, amounts: Array) -> Array:
    """Each row of the amounts (n, p) after its whole steps. It is NaN if the digits run out."""
    powers = flow[2]
    most, size = jnp.nanmax(steps, initial=0), amounts.shape[1]
    identities = jnp.broadcast_to(jnp.eye(size, dtype=steps.dtype), (2**_BITS, size, size))
    bits = (np.arange(2**_BITS) >> np.arange(_BITS)[:, None]) % 2 == 1

    def apply_block(amounts: Array, place: Array, squares: Array) -> Array:
        def apply_bit(matrices: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
            is_set, square = own
            return jnp.where(is_set[:, None, None], product(square, matrices), matrices), None

        # Matrices that no time needs could overflow, if the amounts grow.
        is_needed = jnp.arange(2**_BITS, dtype=steps.dtype) * place <= most
        matrices, _ = lax.scan(apply_bit, identities, (bits & is_needed, squares))
        above = jnp.floor(steps / (2**_BITS * place))
        digit = (jnp.floor(steps / place) - 2**_BITS * above).astype(np.int32)
        columns = [_rows(matrices[:, :, i], digit) * amounts[:, i, None] for i in range(size)]
        return reduce(jnp.add, columns)

    @jax.checkpoint  # or reverse mode would store the matrices of every time and block
    def if_needed(amounts: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return lax.cond(block[0] <= most, apply_block, lambda own, *_: own, amounts, *block), None

    blocks = _PLACES[::_BITS].astype(steps.dtype), powers.reshape(_BLOCKS, _BITS, size, size)
    amounts, _ = lax.scan(if_needed, amounts, blocks)
    return jnp.where(steps[:, None] >= 2 * _PLACES[-1].item(), jnp.nan, amounts)


def evolve(flow: Exponential, u: Array, initial: Array) -> Array:
    """exp(K u) @ initial as (n, p), for u ≥ 0 of shape (n,)."""
    steps, fraction = in_steps(flow, u)
    terms = first_step(flow, initial)[::-1, 0]
    return advance(flow, steps, jnp.polyval(terms, fraction[:, None], unroll=1))
