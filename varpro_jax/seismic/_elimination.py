"""P A⁻¹ Q for a complex symmetric A on a grid, by eliminating one level of boxes at a time.

With A = L D Lᵀ, the result is (L⁻¹Pᵀ)ᵀ D⁻¹ (L⁻¹Q). A point's column of L⁻¹ is zero but for the
boxes that hold it, so no wavefield is ever formed, and the cost hardly depends on the number of
sources. The Born product is a second sweep with the same factors, and the adjoint its transpose.

A box's front is [[F, Y], [Yᵀ, E]], with the nodes to eliminate first. Its multipliers are X = F⁻¹Y,
and it passes the Schur complement E − YᵀX up to the next level.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._linalg.dense import matmul
from varpro_jax.seismic._dissection import Columns, Level


class Plan(NamedTuple):
    levels: list[Level]
    weights: np.ndarray  # of the sources and receivers on the active leaves
    columns: list[Columns]

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns[-1].sources.size, self.columns[-1].receivers.size


class _Factors(NamedTuple):
    multipliers: Array
    solved: Array  # the points' columns times F⁻¹, in the active boxes


def _product(a: Array, b: Array, transposed: bool = False) -> Array:
    """a @ b, or a @ bᵀ, as one real product: XLA's complex one is two or three times slower."""
    left, turn = jnp.concatenate([a.real, a.imag], axis=-1), -b.imag if transposed else b.imag
    right = jnp.block([[b.real, turn], [-turn, b.real]])
    both = jnp.einsum(
        "bik,bjk->bij" if transposed else "bik,bkj->bij", left, right, precision="highest"
    )
    return jax.lax.complex(*jnp.split(both, 2, axis=-1))


def _solved(inner: Array, rows: Array) -> Array:
    """rows @ F⁻¹. With an explicit inverse, a box near resonance would cost thrice the digits."""

    def one(both: tuple[Array, Array]) -> Array:
        lu, _, order = jax.lax.linalg.lu(both[0])
        solve = functools.partial(jax.lax.linalg.triangular_solve, lu, left_side=True)
        return solve(solve(both[1].T[order], lower=True, unit_diagonal=True)).T

    # On a CPU a batched LAPACK call waits for the thread pool, so two at once can deadlock.
    one_by_one = functools.partial(jax.lax.map, one)
    return jax.lax.platform_dependent((inner, rows), cpu=one_by_one, default=jax.vmap(one))


def _added(target: Array, parts: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """Add parts[box, k, i, j] to target[box, rows[k, i, j], columns[k, i, j]], if it exists."""
    count, height, width = target.shape
    exists = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    table = np.where(exists, rows * width + columns, -target.size).astype(np.int32)
    indices = jnp.arange(count, dtype=jnp.int32).reshape(-1, 1, 1, 1) * (height * width) + table
    flat = target.ravel().at[indices].add(parts, mode="drop", wrap_negative_indices=False)
    return flat.reshape(target.shape)


def _top_rows(parts: Array, level: Level, folded: bool = False) -> Array:
    """[F, Y] of each box. With `folded`, the transpose of the block below F is added to Y."""
    inside, edge, places = level
    parts = parts.reshape(-1, len(places), *parts.shape[-2:])
    target = jnp.zeros((len(parts), inside, inside + edge), parts.dtype)
    rows, columns = places[:, :, None], places[:, None, :]
    if folded:
        below = rows >= inside
        return _added(target, parts, np.where(below, columns, rows), np.where(below, rows, columns))
    last = np.flatnonzero((places < inside).any(0))[-1] + 1
    return _added(target, parts[:, :, :last], rows[:, :last], columns)


def _plus_edge(target: Array, parts: Array, level: Level) -> Array:
    """target + E for each box."""
    places = level.places - level.inside
    first = np.flatnonzero((places >= 0).any(0))[0]
    parts = parts.reshape(-1, len(places), *parts.shape[-2:])[:, :, first:, first:]
    return _added(target, parts, places[:, first:, None], places[:, None, first:])


def _merged(columns: Array, plan: Plan, height: int) -> Array:
    """The points' columns on the fronts of a level, from those on the edges of the level below."""
    (inside, edge, places), below = plan.levels[height], plan.columns[height - 1]
    slots = plan.columns[height].onward
    target = jnp.zeros((1, slots.size, inside + edge), columns.dtype)
    own = places[below.boxes % len(places), None]
    return _added(target, columns[None], below.onward[..., None], own).reshape(*slots.shape, -1)


def _share(left: Array, right: Array, here: Columns) -> Array:
    """The sources' rows of `left` times the receivers' rows of `right`."""
    sources = here.sources.shape[1]
    return matmul(left[:, :sources], right[:, sources:].mT)


def _plus_shares(data: Array, shares: Array, here: Columns) -> Array:
    return _added(data[None], shares[None], here.sources[..., None], here.receivers[:, None])[0]


def _factor(plan: Plan, parts: Array) -> tuple[Array, list[_Factors]]:
    columns, data = jnp.asarray(plan.weights, parts.dtype), jnp.zeros(plan.shape, parts.dtype)
    factors = []
    for height, (level, here) in enumerate(zip(plan.levels, plan.columns, strict=True)):
        columns = _merged(columns, plan, height) if height else columns
        inner, coupling = jnp.split(_top_rows(parts, level), [level.inside], axis=-1)
        within, columns = jnp.split(columns, [level.inside], axis=-1)
        everywhere = jnp.zeros((len(inner), *within.shape[1:]), within.dtype)
        rows = jnp.concatenate([coupling.mT, everywhere.at[here.boxes].set(within)], axis=1)
        rows = _solved(inner, rows)
        multipliers, solved = rows[:, : level.edge].mT, rows[here.boxes, level.edge :]
        data = _plus_shares(data, _share(solved, within, here), here)
        factors.append(_Factors(multipliers, solved))
        if level.edge:
            columns -= matmul(within, multipliers[here.boxes])
            parts = _plus_edge(_product(-coupling.mT, multipliers), parts, level)
    return data, factors


def _born(plan: Plan, factors: list[_Factors], parts: Array) -> Array:
    """The change of the data for a change of the cells.

    Only the symmetric part of each change matters, so it is not kept symmetric. That halves the
    products: the change of a Schur complement is taken as dE + (dF X − 2 dY)ᵀ X.
    """
    data = jnp.zeros(plan.shape, parts.dtype)
    columns = jnp.zeros(plan.weights.shape, parts.dtype)
    for height, (level, here) in enumerate(zip(plan.levels, plan.columns, strict=True)):
        multipliers, solved = factors[height]
        columns = _merged(columns, plan, height) if height else columns
        inner, coupling = jnp.split(_top_rows(parts, level, True), [level.inside], axis=-1)
        within, columns = jnp.split(columns, [level.inside], axis=-1)
        own = inner[here.boxes]
        pushed = matmul(solved, own + own.mT) / 2
        half = within - pushed / 2
        data = _plus_shares(data, _share(half, solved, here) + _share(solved, half, here), here)
        if level.edge:
            columns -= matmul(within - pushed, multipliers[here.boxes])
            columns -= matmul(solved, coupling[here.boxes]) / 2
            rest = _product(inner, multipliers.mT, True) - coupling
            parts = _plus_edge(_product(rest.mT, multipliers.mT, True), parts, level)
    return data


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def transfer(plan: Plan, cells: Array) -> Array:
    """The (sources, receivers) matrix, from each cell's share of A: (leaves, cells, 4, 4)."""
    return _factor(plan, cells)[0]


@transfer.defjvp
def _transfer_jvp(plan: Plan, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    data, factors = _factor(plan, *primals)
    return data, _born(plan, factors, *tangents)
