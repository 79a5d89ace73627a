"""A search for the minimum along a step: parabolic, falling back to golden section."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.namespace import FALSE, TRUE, integer, select

_GOLDEN = 0.381966


class Probe(NamedTuple):
    length: Array
    value: Array  # infinite where the function is not usable
    ok: Array  # passed through from the function


class Bracket(NamedTuple):
    short: Probe
    best: Probe
    long: Probe
    length: Array  # the next to try
    widths: Array  # of the bracket one and two trials ago
    steps: Array
    done: Array


def _next_length(bracket: Bracket, start: Array, slope: Array) -> Array:
    (a, fa, _), (b, fb, _), (c, fc, _) = bracket[:3]

    def by_slope(length: Array, value: Array) -> Array:
        bend = value - start - slope * length
        return jnp.where(bend > 0, -slope * length**2 / (2 * bend), np.inf)

    shorter = jnp.where(jnp.isfinite(fc), jnp.clip(by_slope(c, fc), 0.1 * c, 0.5 * c), 0.25 * c)
    onward = jnp.clip(by_slope(b, fb), (a + b) / 2, 4 * b)
    left, right = (b - a) * (fb - fc), (b - c) * (fb - fa)
    vertex = b - 0.5 * ((b - a) * left - (b - c) * right) / (left - right)
    shrinking = c - a < 0.5 * bracket.widths[1]
    golden = jnp.where(c - b > b - a, b + _GOLDEN * (c - b), b - _GOLDEN * (b - a))
    within = jnp.where((vertex > a) & (vertex < c) & shrinking, vertex, golden)
    return jnp.where(b == 0, shorter, jnp.where(jnp.isinf(c), onward, within))


def parabolic_search(
    value_at: Callable[[Array], tuple[Array, Array]],
    start: Array,
    slope: Array,
    rtol: Any,
    max_steps: Any,
) -> Bracket:
    """Try the length 1 first. The best stays at zero if nothing was below the `start` value."""

    def narrow(bracket: Bracket) -> Bracket:
        short, best, long = bracket[:3]
        trial = Probe(bracket.length, *value_at(bracket.length))
        beyond, better = trial.length > best.length, trial.value < best.value
        ends = select(
            better,
            select(beyond, (best, trial, long), (short, trial, best)),
            select(beyond, (short, best, trial), (trial, best, long)),
        )
        bracket = bracket._replace(short=ends[0], best=ends[1], long=ends[2])
        length, found = _next_length(bracket, start, slope), ends[1].length
        return bracket._replace(
            length=length,
            widths=jnp.stack([ends[2].length - ends[0].length, bracket.widths[0]]),
            steps=bracket.steps + 1,
            done=jnp.abs(length - found) <= rtol * found,
        )

    zero, endless = jnp.zeros_like(start), jnp.full_like(start, np.inf)
    origin = Probe(zero, start, TRUE)
    first = Bracket(
        origin,
        origin,
        Probe(endless, endless, origin.ok),
        zero + 1,
        jnp.stack([endless] * 2),
        integer(0),
        FALSE,
    )
    return jax.lax.while_loop(lambda b: ~b.done & (b.steps < max_steps), narrow, first)
