"""Many independent fits as compiled code, with the batch in the vector lanes.

The one loop of `_optimize.loop` runs under `vmap` for a few dozen fits at a time, which keeps their
arrays in the cache. They step together until three quarters have ended. The rest wait for the next
round, in which they are packed together again, so easy fits never wait long for hard ones.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._jax.namespace import frozen, select
from varpro_jax._jax.program import Bound, Program
from varpro_jax._jax.trees import Node, Packed, take
from varpro_jax._optimize.loop import LoopState, Task
from varpro_jax._problem.estimate import estimates_at
from varpro_jax._problem.problem import FitProblem

Rows = list[Any]  # the leaves that differ between fits, with the fits along axis 0

_POINTS_IN_CACHE = 2**14  # of the fits that step together on a CPU
_MOST_LANES = 128


def merged(shared: list[Any], row: Rows) -> list[Any]:
    """The shared leaves, with those of one fit in place of each None."""
    own = iter(row)
    return [next(own) if leaf is None else leaf for leaf in shared]


class Batch(Node):
    """The program that makes the task of one fit, and those of its inputs that the fits share."""

    program: Program
    shared: list[Any]  # None where the rows go

    def source(self, row: Rows) -> Bound:
        return Bound(self.program, merged(self.shared, row))

    def tasks(self, rows: Rows) -> tuple[Callable[[Rows], Task], Rows]:
        """Each fit's task, built once: a function to complete it, and the leaves that differ."""
        differs = self.program.code.depends_on([leaf is None for leaf in self.shared])
        first = Packed.of(self.source(take(rows, 0))())
        shared = [None if d else leaf for leaf, d in zip(first.dynamic, differs, strict=True)]

        def own(row: Rows) -> Rows:
            return list(itertools.compress(Packed.of(self.source(row)()).dynamic, differs))

        return lambda row: Packed(merged(shared, row), first.static).unpack(), jax.vmap(own)(rows)


def _solved(task_of: Callable[[Rows], Task], rows: Rows, lanes: int, wide: bool) -> LoopState:
    def advance(row: Rows, state: LoopState) -> LoopState:
        return select(state.running, task_of(row).advance(state), state)

    def running(states: LoopState) -> Array:
        return jnp.sum(states.running, dtype=jnp.int32)

    def one_round(states: LoopState) -> LoopState:
        order = jnp.argsort(~states.running)

        def together(turn: Array, states: LoopState) -> LoopState:
            index = jax.lax.dynamic_slice_in_dim(order, turn * lanes, lanes)
            own, first = take((rows, states), index)
            enough = 0 if wide else running(first) // 4
            last = jax.lax.while_loop(
                lambda s: running(s) > enough, functools.partial(jax.vmap(advance), own), first
            )
            return jax.tree.map(lambda old, new: old.at[index].set(new), states, last)

        return jax.lax.fori_loop(0, -(-running(states) // lanes), together, states)

    states = jax.vmap(lambda row: task_of(row).begin())(rows)
    return jax.lax.while_loop(lambda states: running(states) > 0, one_round, states)


def chunk_of_fits(batch: Batch, rows: Rows, wide: bool) -> Packed:
    """The estimates of each fit. On a `wide` device, all of them step together."""
    task_of, own = batch.tasks(rows)
    count, problem = len(rows[0]), cast(FitProblem, task_of(take(own, 0)).problem)
    points = sum(dataset.y.size for dataset in problem.observations.datasets)
    lanes = count if wide else min(count, max(_POINTS_IN_CACHE // points, 1), _MOST_LANES)
    states = _solved(lambda row: frozen(task_of(row)), frozen(own), lanes, wide)

    def estimates(row: Rows, state: LoopState) -> Packed:
        return Packed.of(estimates_at(task_of(row), state))

    return jax.vmap(estimates)(own, states)


def all_fits(batch: Batch, rows: Rows, chunk: int, wide: bool) -> Packed:
    """Every fit, a chunk at a time, as a differentiable function of the inputs."""
    count = len(rows[0])
    blocks = -(-count // chunk)
    size = -(-count // blocks)
    index = jnp.minimum(jnp.arange(blocks * size), count - 1).reshape(blocks, size)
    found = jax.lax.map(lambda own: chunk_of_fits(batch, take(rows, own), wide), index)
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * size, *leaf.shape[2:])[:count], found)
