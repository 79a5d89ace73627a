"""Where each number of a fit with groups lives.

    the solver's vector z:  shared entries of x | shared coef | spreads | the noise's parameters
    group i's block θᵢ:     effects uᵢ | local entries of x | its own coef
    what its model gets:    all the entries of x | coef

The mean of a random effect is a shared entry, and group i gets mean + Λ uᵢ. The spreads are the
unknown entries of the triangle Λ. So uᵢ ~ N(0, I), the covariance is Λ Λᵀ, and a spread of zero is
an ordinary point. Only a fit with random effects has spreads or noise parameters in z.
"""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import PyTree, flatten
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.trees import Node, static
from varpro_jax._linalg.coordinates import Coordinates, complex_array
from varpro_jax._linalg.dense import matmul


class Kind(enum.Enum):
    SHARED = "shared"
    LOCAL = "local"
    RANDOM = "random"


class Part(NamedTuple):
    """A mark of x0, or a leaf without one."""

    kind: Kind
    size: int
    has_spreads: bool = False


class Outer(NamedTuple):
    """The sections of z."""

    shared: Array
    coef: Array
    spreads: Array
    noise: Array


class Block(NamedTuple):
    """The sections of θ, each with the groups first."""

    effects: Array
    local: Array
    coef: Array


def picked(values: Array, index: np.ndarray, axis: int = -1) -> Array:
    """Entries at fixed places. Slices, unlike a gather, fuse with what XLA does next."""
    values = xp.moveaxis(values, axis, 0)
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1) if len(index) else []
    parts = [values[run[0] : run[-1] + 1] for run in runs] or [values[:0]]
    return xp.moveaxis(parts[0] if len(parts) == 1 else xp.concatenate(parts), 0, axis)


class Layout(Node):
    one: Coordinates  # of the x that one group's model gets
    coef: Coordinates  # of one group's coefficients, with their units if they are shared
    known_root: Array  # Λ where it is given, and zero elsewhere
    root_unit: Array  # of the spreads in each row of Λ
    parts: tuple[Part, ...] = static()
    structure: Any = static()  # of x0, with each mark as a leaf
    shares_coef: bool = static()

    def entries(self, *kinds: Kind) -> np.ndarray:
        """The places in one group's x of the entries of these kinds."""
        return entries_of(self.parts, *kinds)

    @property
    def shared(self) -> np.ndarray:
        return self.entries(Kind.SHARED, Kind.RANDOM)

    @property
    def local(self) -> np.ndarray:
        return self.entries(Kind.LOCAL)

    @property
    def means(self) -> np.ndarray:
        """The places in z of the means of the random effects."""
        return np.flatnonzero(np.isin(self.shared, self.entries(Kind.RANDOM)))

    @property
    def effect_count(self) -> int:
        return len(self.known_root)

    @property
    def model_count(self) -> int:
        """How many entries of z, at its head, the model gets."""
        return len(self.shared) + self.shares_coef * self.coef.unit.size

    @property
    def is_local(self) -> np.ndarray:
        """Which entries of a block are local entries of x."""
        own_coef = (not self.shares_coef) * self.coef.unit.size
        return np.repeat([False, True, False], [self.effect_count, len(self.local), own_coef])

    @property
    def block_unit(self) -> Array:
        after = len(self.is_local) - self.effect_count - len(self.local)
        units = picked(self.one.unit, self.local)
        return xp.pad(units, (self.effect_count, after), constant_values=1)

    @property
    def spread_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column in Λ of each spread."""
        is_spread, first = np.zeros(2 * (self.effect_count,), bool), 0
        for part in self.parts:
            if part.kind is Kind.RANDOM:
                own = slice(first, first + part.size)
                is_spread[own, own], first = np.tri(part.size) * part.has_spreads, own.stop
        rows, columns = np.nonzero(is_spread)
        return rows, columns

    def outer(self, z: Array) -> Outer:
        ends = len(self.shared), self.model_count, self.model_count + len(self.spread_places[0])
        return Outer(z[: ends[0]], z[ends[0] : ends[1]], z[ends[1] : ends[2]], z[ends[2] :])

    def block(self, theta: Array) -> Block:
        first, second = self.effect_count, self.effect_count + len(self.local)
        return Block(theta[..., :first], theta[..., first:second], theta[..., second:])

    def root(self, z: Array) -> Array:
        """Λ, in the units of one group's x."""
        rows, columns = self.spread_places
        if not len(rows):
            return self.known_root
        places = np.zeros((*self.known_root.shape, len(rows)), self.known_root.dtype)
        places[rows, columns, np.arange(len(rows))] = 1
        estimated = xp.sum(places * self.outer(z).spreads, axis=-1)
        return self.known_root + self.root_unit[:, None] * estimated

    def joined(self, shared: Array, local: Array) -> Array:
        """One group's x from its two kinds of entry, along the last axis."""
        return joined(self.parts, shared, local)

    def vectors(self, z: Array, theta: Array) -> Array:
        """What each group's model gets, as (groups, entries of x and coef)."""
        outer, block = self.outer(z), self.block(theta)
        shared, coef = outer.shared, block.coef
        if self.effect_count:
            to_means = np.eye(len(shared), dtype=z.dtype)[self.means]
            shared = shared + matmul(block.effects, matmul(self.root(z).T, to_means))
        if self.shares_coef:
            coef = xp.broadcast_to(outer.coef * self.coef.unit, (len(theta), outer.coef.size))
        return xp.concatenate([self.joined(shared, block.local), coef], axis=1)

    def split(self, jacobian: list[Array], z: Array) -> tuple[list[Array], list[Array]]:
        """From the derivatives by each entry of `vectors`: those by z's head, and by θ."""
        by_coef, root = jacobian[self.one.unit.size :], self.root(z)
        by_z, by_local = [jacobian[i] for i in self.shared], [jacobian[i] for i in self.local]
        by_means = [by_z[i] for i in self.means]
        by_effects: list[Any] = [sum(map(xp.multiply, column, by_means)) for column in root.T]
        if self.shares_coef:
            return [*by_z, *map(xp.multiply, by_coef, self.coef.unit)], [*by_effects, *by_local]
        return by_z, [*by_effects, *by_local, *by_coef]

    # The user's structures. These take any values that are laid out like z and θ.

    def by_part(self, entries: Array) -> list[PyTree]:
        """Each part of x, from one group's entries on the last axis. Other axes come first."""
        tree = self.one.unravel(self.one.unit, keep_others=False)
        leaves, structure = flatten(tree)
        ends = np.cumsum([0, *self.one.sizes])
        found = [
            unraveled(entries[..., start:stop], leaf)
            for leaf, start, stop in zip(leaves, ends[:-1], ends[1:], strict=True)
        ]
        return self.structure.flatten_up_to(structure.unflatten(found))

    def arranged(self, outer: Array, blocks: Array) -> tuple[PyTree, PyTree]:
        """x and coef. The groups are first in x, and last in coef, as the columns of y are."""
        shared, block = self.outer(outer), self.block(blocks)
        of_all = self.by_part(self.joined(shared.shared, block.local))
        of_one = self.by_part(self.joined(shared.shared, block.local[0]))
        each = zip(self.parts, of_all, of_one, strict=True)
        x = self.structure.unflatten(a if part.kind is Kind.LOCAL else b for part, a, b in each)
        template = self.coef.unravel(self.coef.unit)
        if not template or self.shares_coef:
            return x, unraveled(shared.coef, template[0]) if template else None
        return x, xp.moveaxis(unraveled(block.coef, template[0]), 0, -1)


def split_local(
    parts: tuple[Part, ...], structure: Any, x: PyTree
) -> tuple[PyTree, dict[str, PyTree]]:
    """x without its local parts, and those by their paths."""
    places = jax.tree.leaves_with_path(structure.unflatten(range(len(parts))))
    values, local = structure.flatten_up_to(x), {}
    for path, i in places:
        if parts[i].kind is Kind.LOCAL:
            local[jax.tree_util.keystr(path)], values[i] = values[i], None
    return structure.unflatten(values), local


def entries_of(parts: tuple[Part, ...], *kinds: Kind) -> np.ndarray:
    is_wanted = [part.kind in kinds for part in parts]
    return np.flatnonzero(np.repeat(np.array(is_wanted, bool), [part.size for part in parts]))


def joined(parts: tuple[Part, ...], shared: Array, local: Array) -> Array:
    shared = xp.broadcast_to(shared, (*local.shape[:-1], shared.shape[-1]))
    places = entries_of(parts, Kind.SHARED, Kind.RANDOM), entries_of(parts, Kind.LOCAL)
    return picked(xp.concatenate([shared, local], axis=-1), np.argsort(np.concatenate(places)))


def unraveled(entries: Array, like: Array) -> Array:
    """Real entries on the last axis as arrays like one, as `Coordinates` lays them out."""
    if np.iscomplexobj(like):
        entries = complex_array(*xp.split(entries, 2, axis=-1))
    return entries.reshape((*entries.shape[:-1], *like.shape))


class OuterCoordinates(Coordinates):
    """z as one vector, whose entries are named as the user knows them."""

    named: Coordinates  # of the shared part of x

    def name_of(self, index: int, root: str) -> str:
        if index < self.named.unit.size:
            return self.named.name_of(index, root)
        return "a shared coefficient, a spread or a parameter of the noise"
