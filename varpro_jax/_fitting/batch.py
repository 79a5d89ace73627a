"""Many independent fits as compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._fitting import quick
from varpro_jax._fitting.estimate import Estimates, Setup, estimate, followed
from varpro_jax._fitting.objective import FitObjective
from varpro_jax._fitting.problem import FitProblem
from varpro_jax._fitting.quick_sums import Unsuited
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.rules import lasting
from varpro_jax._linalg.staging import Packed, frozen, select, tangent_of, zeros_like_result
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.status import Status

Rows = list[Any]  # the leaves that differ between fits, with the fits along axis 0

_POINTS_IN_CACHE = 2**14  # of the fits that step together on a CPU


class Batch(eqx.Module):
    """The inputs that the fits share."""

    leaves: list[Any]  # None where the rows go
    structure: Any = eqx.field(static=True)
    nan_policy: str = eqx.field(static=True)

    def one(self, row: Rows) -> tuple[Setup, PyTree]:
        own = iter(row)
        given = self.structure.unflatten(next(own) if v is None else v for v in self.leaves)
        x0, constraint, solver = (given.pop(name) for name in ("x0", "constraint", "solver"))
        return Setup(FitObjective(**given, nan_policy=self.nan_policy), constraint, solver), x0

    def at_start(self, row: Rows) -> tuple[FitProblem, Region, Array]:
        setup, x0 = self.one(row)
        return setup.at(x0)


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _each(function: Callable[[Any], Any], inputs: Any, wide: bool) -> Any:
    return jax.vmap(function)(inputs) if wide else jax.lax.map(function, inputs)


def attempted(batch: Batch, rows: Rows, wide: bool) -> Packed | None:
    """The quick attempt at each fit, or None if it does not suit them.

    A few fits step together until three quarters have ended. The rest wait for the next round, in
    which they are packed together again, so easy fits never wait long for hard ones.
    """
    count, (setup, x0) = len(rows[0]), batch.one(take(rows, 0))
    if not quick.may_suit(setup, x0):
        return None
    lanes = count if wide else min(count, max(_POINTS_IN_CACHE // setup.objective.y.size, 4), 128)

    def advance(row: Rows, state: quick.Attempt) -> quick.Attempt:
        problem, region, _ = frozen(batch.at_start(row))
        return quick.advance(problem, region, state)

    def running(states: quick.Attempt) -> Array:
        return jnp.sum(states.status == quick.RUNNING, dtype=jnp.int32)

    def one_round(states: quick.Attempt) -> quick.Attempt:
        order = jnp.argsort(states.status != quick.RUNNING)

        def together(turn: Array, states: quick.Attempt) -> quick.Attempt:
            index = jax.lax.dynamic_slice_in_dim(order, turn * lanes, lanes)
            own, first = take((rows, states), index)
            enough = 0 if wide else running(first) // 4
            last = jax.lax.while_loop(
                lambda s: running(s) > enough, functools.partial(jax.vmap(advance), own), first
            )
            return jax.tree.map(lambda old, new: old.at[index].set(new), states, last)

        return jax.lax.fori_loop(0, -(-running(states) // lanes), together, states)

    def outcome(row: Rows, end: quick.Attempt) -> Packed:
        return Packed.of(quick.outcome(frozen(batch.at_start(row)[0]), end))

    try:
        states = jax.vmap(lambda row: quick.begin(*frozen(batch.at_start(row))))(rows)
        states = jax.lax.while_loop(lambda s: running(s) > 0, one_round, states)
    except Unsuited:
        return None
    return jax.vmap(outcome)(rows, states)


def solved(batch: Batch, rows: Rows, wanted: Array, wide: bool) -> Packed:
    """The general solve of each fit that is wanted. The others' results mean nothing."""

    def solve(row: Rows) -> Packed:
        return frozen(Packed.of(estimate(*batch.one(row))))

    if wide:
        return jax.vmap(solve)(rows)
    blank = zeros_like_result(solve, take(rows, 0))
    return jax.lax.map(
        lambda own: jax.lax.cond(own[1], solve, lambda _: blank, own[0]), (rows, wanted)
    )


def _block(batch: Batch, rows: Rows, wide: bool) -> Packed:
    first = attempted(batch, rows, wide)
    if first is None:
        return solved(batch, rows, jnp.ones(len(rows[0]), bool), wide)
    left = first.unpack().status != Status.CONVERGED

    def completed() -> Packed:
        return jax.vmap(select)(left, solved(batch, rows, left, wide), first)

    return jax.lax.cond(jnp.any(left), completed, lambda: first)


@lasting(eqx.filter_custom_jvp)
def _attached(inputs: tuple[FitProblem, Region], found: Estimates) -> Estimates:
    return found


@_attached.def_jvp
def _attached_jvp(primals: Any, tangents: Any) -> tuple[Estimates, Estimates]:
    inputs, found = primals
    x = frozen(inputs[0]).coordinates.flatten(found.x)
    _, others = eqx.partition(found, eqx.is_inexact_array)

    def moving(inputs: tuple[FitProblem, Region]) -> Estimates:
        again = followed(*inputs, x, found.theta, found.status, found.steps)
        return eqx.filter(again, eqx.is_inexact_array)

    value, change = tangent_of(moving, inputs, tangents[0])
    return eqx.combine(value, others), change


def all_fits(batch: Batch, rows: Rows, chunk: int, wide: bool) -> Packed:
    """Every fit, a chunk at a time, as a differentiable function of the inputs."""
    count = len(rows[0])
    blocks = -(-count // chunk)
    size = -(-count // blocks)
    index = jnp.minimum(jnp.arange(blocks * size), count - 1).reshape(blocks, size)

    def attach(inputs: tuple[Rows, Packed]) -> Packed:
        return Packed.of(_attached(batch.at_start(inputs[0])[:2], inputs[1].unpack()))

    def block(index: Array) -> Packed:
        own = take(rows, index)
        return _each(attach, (own, _block(batch, own, wide)), wide)

    found = jax.lax.map(block, index)
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * size, *leaf.shape[2:])[:count], found)
