"""One group's model, called for every group, with the results in the user's layout.

The model is given exactly its group's rows, so groups of one size are mapped together and nothing
is padded. A parameter of one group moves only that group's rows, so one derivative for each entry
of a group's vector serves all the groups at once.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays
from varpro_jax._forward.base import Forward
from varpro_jax._forward.traced import Traced, in_forward_mode
from varpro_jax._jax.checks import Check
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._jax.program import Bound
from varpro_jax._jax.running import kernel
from varpro_jax._jax.sharding import split_along_first_axis
from varpro_jax._jax.trees import Node, static
from varpro_jax._jax.unrolling.function import unrolled
from varpro_jax._linalg.blocks import LabelledBlocks
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._models.base import Features, LinearPart
from varpro_jax._problem.groups.layout import Layout


class OneGroup(Node):
    """The prediction for one group, from the vector of its x and its coefficients."""

    forward: Forward
    linear: LinearPart
    coef: Coordinates

    def _parts(self, vector: Array) -> tuple[Array, list[Array]]:
        first = len(vector) - self.coef.unit.size
        return vector[:first], self.coef.unravel(vector[first:])

    def __call__(self, vector: Array) -> Array:
        x, coef = self._parts(vector)
        return self.linear.predict(self.forward(x), coef)[0]

    def where(self, vector: Array, needed: Array) -> Array:
        """The same, with no NaN from the other points in it or in its derivatives."""
        inputs = self, vector, needed
        return _masked(inputs) if xp.on_host else in_forward_mode(_masked, inputs)

    def with_jacobian(self, vector: Array) -> tuple[Array, Arrays]:
        x, coef = self._parts(vector)
        features, jacobian = self.forward.with_jacobian(x)
        rows = map_rows(lambda change: self.linear.predict(change, coef)[0], jacobian)
        if coef:
            units = xp.eye(self.coef.unit.size, dtype=vector.dtype)
            by_coef = map_rows(
                lambda unit: self.linear.predict_linear(features, self.coef.unravel(unit))[0], units
            )
            rows = xp.concatenate([rows, by_coef])
        return self.linear.predict(features, coef)[0], list(rows)

    def with_unrolled_jacobian(self, vector: Array) -> tuple[Array, Arrays]:
        return unrolled(OneGroup.with_jacobian, len(vector), self, vector)


def _masked(inputs: tuple[OneGroup, Array, Array]) -> Array:
    group, vector, needed = inputs
    return xp.where(needed, group(vector), 0)


class Runs(Node):
    """The model on runs of rows of one length, each of which belongs to one group."""

    members: Array  # the group of each run
    rows: Array | None  # (runs, length), or None if each run has all the rows

    @property
    @abc.abstractmethod
    def example(self) -> Forward: ...

    @abc.abstractmethod
    def mapped(self, function: Callable[..., Any], *each: Array) -> Any:
        """`function(forward, *rows)` for each run, stacked."""

    def changed(self, change: Callable[[Forward, Array], Forward], entries: Array) -> "Runs":
        """With `change(forward, x)` in place of each black box."""
        return self


class TracedRuns(Runs):
    forward: Traced
    inputs: list[Array | None]  # for each fixed input of its program, the runs' own, if they differ
    mesh: Any = static()

    @property
    def example(self) -> Forward:
        return self.forward

    def mapped(self, function: Callable[..., Any], *each: Array) -> Any:
        program = self.forward.program

        def one(inputs: list[Any], *rows: Array) -> Any:
            pairs = zip(program.first, inputs, strict=True)
            first = [shared if own is None else own for shared, own in pairs]
            return function(self.forward.at(Bound(program.program, first)), *rows)

        return jax.vmap(one)(*split_along_first_axis((self.inputs, *each), self.mesh))


class BlackBoxRuns(Runs):
    forwards: list[Forward]

    @property
    def example(self) -> Forward:
        return self.forwards[0]

    def mapped(self, function: Callable[..., Any], *each: Array) -> Any:
        found = map(function, self.forwards, *each)
        return jax.tree.map(lambda *parts: np.stack(parts), *found)

    def changed(self, change: Callable[[Forward, Array], Forward], entries: Array) -> "Runs":
        forwards = list(map(change, self.forwards, entries[self.members]))
        return dataclasses.replace(self, forwards=forwards)


class EachGroup(Node):
    """The prediction for all the data, from a vector for each group."""

    runs: list[Runs]
    places: Array | None  # of each row among those of all runs; None if each run is a column
    linear: LinearPart
    coef: Coordinates
    blocks: LabelledBlocks

    @property
    def has_coef(self) -> bool:
        return self.coef.unit.size > 0

    @property
    def example(self) -> Forward:
        return self.runs[0].example

    @property
    def row_ndim(self) -> int:
        """How many axes one group's prediction has."""
        return 1 if self.places is None else self.blocks.labels.ndim

    def coef_limits(self) -> tuple[Array, Array]:
        """Infinity, carried to a bound, is that bound."""
        endless = xp.full_like(self.coef.unit, np.inf)
        if not self.linear.is_bounded:
            return -endless, endless
        lower, upper = (self.linear.carried(self.coef.unravel(end)) for end in (-endless, endless))
        return self.coef.ravel(lower), self.coef.ravel(upper)

    def _arranged(self, *stacks: Array) -> Array:
        """From stacks of (runs, rows of a run, ...) to y's axes."""
        if self.places is None:
            columns = xp.moveaxis(stacks[0], 0, -1)
            return columns if self.blocks.labels.ndim else columns[..., 0]
        rows = [stack.reshape(-1, *stack.shape[2:]) for stack in stacks]
        return xp.take(xp.concatenate(rows), self.places, 0, mode="clip")

    def _mapped(self, runs: Runs, method: Callable[..., Any], vectors: Array, *more: Array) -> Any:
        def one(forward: Forward, *rows: Array) -> Any:
            return method(OneGroup(forward, self.linear, self.coef), *rows)

        return runs.mapped(one, xp.take(vectors, runs.members, 0, mode="clip"), *more)

    def __call__(self, vectors: Array, needed: Array | None = None) -> Array:
        """Given which points are `needed`, the others are zero and cannot spread a NaN."""
        return (_traced_values if self.example.is_traced else _values)(self, vectors, needed)

    def with_jacobian(self, vectors: Array, is_frozen: bool = False) -> tuple[Array, Arrays]:
        """Also the derivative of each point by each entry of its own group's vector.

        If no derivative of these is wanted, XLA gets them unrolled, and skips their zeros. A fit of
        3,000 curves then takes 0.14 s and not 0.24.
        """
        unroll = is_frozen and not xp.on_host
        return (_traced_jacobian if self.example.is_traced else _jacobian)(self, vectors, unroll)


def _values(groups: EachGroup, vectors: Array, needed: Array | None) -> Array:
    def of(runs: Runs) -> Array:
        if needed is None:
            return groups._mapped(runs, OneGroup.__call__, vectors)
        if runs.rows is None:
            own = xp.broadcast_to(needed.T, (len(runs.members), len(needed)))
        else:
            own = xp.take(needed, runs.rows, 0, mode="clip")
        return groups._mapped(runs, OneGroup.where, vectors, own)

    return groups._arranged(*map(of, groups.runs))


def _jacobian(groups: EachGroup, vectors: Array, unroll: bool) -> tuple[Array, Arrays]:
    method = OneGroup.with_unrolled_jacobian if unroll else OneGroup.with_jacobian
    found = [groups._mapped(runs, method, vectors) for runs in groups.runs]
    return jax.tree.map(groups._arranged, *found)


_traced_values, _traced_jacobian = kernel(_values), kernel(_jacobian)


class AtBlocks(Forward):
    """The prediction as a function of z alone, with each group's block held."""

    groups: EachGroup
    layout: Layout
    theta: Array
    shape: Any = static()  # a `jax.ShapeDtypeStruct`

    @property
    def shapes(self) -> Features:
        return [np.broadcast_to(np.zeros((), self.shape.dtype), self.shape.shape)]

    @property
    def precision(self) -> Any:
        return self.groups.example.precision

    @property
    def slope_precision(self) -> Any:
        return self.groups.example.slope_precision

    @property
    def is_traced(self) -> bool:
        return self.groups.example.is_traced

    def __call__(self, z: Array) -> Features:
        return [self.groups(self.layout.vectors(z, self.theta))]

    def with_jacobians(self, z: Array) -> tuple[Array, Array, Array]:
        """The prediction, with its derivatives by z and by each point's own block.

        The effects Λ u are held, and not u, so nothing in z but its head moves the prediction.
        """
        values, jacobian = self.groups.with_jacobian(self.layout.vectors(z, self.theta))
        by_z, by_theta = self.layout.split(jacobian, z)
        by_z += [xp.zeros_like(values)] * (len(z) - len(by_z))
        rows = xp.stack([*by_z, *by_theta])
        return values, rows[: len(z)], rows[len(z) :]

    def with_jacobian(self, z: Array) -> tuple[Features, Features]:
        values, by_z, _ = self.with_jacobians(z)
        return [values], [by_z]

    def keeping(self, z: Array) -> "AtBlocks":
        return self._changed(lambda forward, x: forward.keeping(x), z)

    def measured_at(self, z: Array) -> "AtBlocks":
        return self._changed(lambda forward, x: forward.measured_at(x), z)

    def _changed(self, change: Callable[[Forward, Array], Forward], z: Array) -> "AtBlocks":
        entries = self.layout.vectors(z, self.theta)[:, : self.layout.one.unit.size]
        runs = [own.changed(change, entries) for own in self.groups.runs]
        return dataclasses.replace(self, groups=dataclasses.replace(self.groups, runs=runs))

    def checks(self) -> Iterator[Check]:
        yield from self.groups.linear.checks()
