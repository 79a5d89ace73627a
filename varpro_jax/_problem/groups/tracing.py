"""Tracing one group's model on the rows of each group, or calling it there as a black box."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._data import Dataset
from varpro_jax._forward.base import Forward
from varpro_jax._forward.black_box import BlackBox
from varpro_jax._forward.traced import Traced, forward_of
from varpro_jax._jax.checked import Verbatim, holds_verbatim
from varpro_jax._jax.inputs import PyTree, is_array
from varpro_jax._jax.namespace import in_jax, xp
from varpro_jax._jax.program import UntraceableError
from varpro_jax._jax.rowwise import treats_rows_alone
from varpro_jax._jax.trees import Packed
from varpro_jax._linalg.blocks import LabelledBlocks
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._models.base import Model
from varpro_jax._optimize.constraints import Region
from varpro_jax._problem.groups.forward import BlackBoxRuns, EachGroup, Runs, TracedRuns
from varpro_jax._problem.groups.grouping import Grouping, Stack

_ONE_ARRAY = jax.tree.structure(0)

# The data, against which shapes are checked; or, for new points, the model as it was fitted.
Like = Array | EachGroup


class _Text:
    """Stands in for a column of text, of which a trace would keep only one group's values."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise UntraceableError(
            "The model reads a column of text, which JAX cannot map over the groups. Give it "
            'numbers, as in table.assign(treated=table["arm"] == "drug").'
        )

    __array__ = __eq__ = __ne__ = __getitem__ = __iter__ = __len__ = __contains__ = _refuse
    __hash__ = object.__hash__


_TEXT = _Text()


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _on_columns(convert: Callable[[Any], Any], args: PyTree, length: int) -> PyTree:
    """`convert` of each array that has a row for each point. A module's arrays are its own."""

    def one(leaf: Any) -> Any:
        has_rows = is_array(leaf) or isinstance(leaf, Verbatim)
        return convert(leaf) if has_rows and leaf.shape[:1] == (length,) else leaf

    return jax.tree.map(one, args, is_leaf=_is_module)


def _is_numbers(column: Any) -> bool:
    return bool(Packed.of(column).dynamic)


def _numbers_at(rows: Array, args: PyTree, length: int) -> PyTree:
    def taken(column: Any) -> Any:
        return xp.take(column, rows, 0) if _is_numbers(column) else _TEXT

    return _on_columns(taken, args, length)


class GroupModel(NamedTuple):
    """One group's model, with what it takes to trace it."""

    model: Model
    one: Coordinates
    region: Region
    start: Array | None  # at which it may be called for real
    mesh: Any = None

    def _forward(self, args: PyTree) -> Forward:
        return forward_of(self.model, args, self.one, _ONE_ARRAY, self.start).within(self.region)

    def _black_box(self, args: PyTree) -> Forward:
        box = BlackBox.calling(self.model, args, self.one, _ONE_ARRAY, self.start)
        return box.within(self.region)

    def on_columns(self, args: PyTree, members: Any, count: int, like: Like) -> EachGroup:
        """A column for each member, all from the same args. A single one has no axis."""
        forward, runs = self._forward(args), list[Runs]()
        labels, members = members[None] if members.ndim else members, members.reshape(-1)
        if isinstance(forward, Traced):
            nothing: list[Any] = [None] * len(forward.program.first)
            runs.append(TracedRuns(members, None, forward, nothing, self.mesh))
        else:
            runs.append(BlackBoxRuns(members, None, [forward] * len(members)))
        return self._each(runs, None, LabelledBlocks(labels, count), like)

    def on_rows(self, args: PyTree, grouping: Grouping, like: Like) -> EachGroup:
        """Each group on its own rows."""
        length, stacks = len(grouping.codes), grouping.whole
        runs: list[Runs] | None = None
        try:
            # Tracing and compiling the model for each size of group is slow if there are many.
            runs = self._traced(args, length, stacks.each[-1:])
            if runs and grouping.pieces is not None:
                if self._treats_rows_alone(args, length):
                    stacks = grouping.pieces
                runs = self._traced(args, length, stacks.each)
        except Exception:
            if not (xp.on_host and self.start is not None and _holds_text(args)):
                raise
            runs = None
        if runs is None:
            stacks = grouping.whole
            runs = [self._black_boxes(args, length, stack) for stack in stacks.each]
        ndim = like.row_ndim if isinstance(like, EachGroup) else like.ndim
        labels = grouping.codes.reshape(-1, *[1] * (ndim - 1))
        return self._each(runs, stacks.places, LabelledBlocks(labels, len(grouping.names)), like)

    def _traced(self, args: PyTree, length: int, stacks: list[Stack]) -> list[Runs] | None:
        if holds_verbatim(args):  # a trace would keep one group's table
            return None
        runs = list[Runs]()
        for stack in stacks:
            forward = self._forward(_numbers_at(stack.rows[0], args, length))
            if not isinstance(forward, Traced):
                return None
            every = Packed.of((self.model, _numbers_at(stack.rows, args, length))).dynamic
            pairs = zip(every, forward.program.first, strict=True)
            inputs = [own if np.ndim(own) > np.ndim(one) else None for own, one in pairs]
            runs.append(TracedRuns(stack.members, stack.rows, forward, inputs, self.mesh))
        return runs

    def _black_boxes(self, args: PyTree, length: int, stack: Stack) -> Runs:
        each = [_on_columns(operator.itemgetter(i), args, length) for i in stack.rows]
        return BlackBoxRuns(stack.members, stack.rows, list(map(self._black_box, each)))

    def _treats_rows_alone(self, args: PyTree, length: int) -> bool:
        x = self.one.unravel(self.one.unit)

        def shapes(rows: Any) -> Packed:
            def shape_of(column: Any) -> Any:
                kind = jax.dtypes.canonicalize_dtype(column.dtype) if _is_numbers(column) else None
                return jax.ShapeDtypeStruct((rows, *column.shape[1:]), kind) if kind else _TEXT

            return Packed.of(_on_columns(shape_of, args, length))

        def features(packed: Packed) -> Any:
            return self.model.features(x, packed.unpack(), _ONE_ARRAY)

        with in_jax(), contextlib.suppress(Exception):  # it needs to know how many rows there are
            return treats_rows_alone(features, shapes)
        return False

    def _each(self, runs: list[Runs], places: Any, blocks: Any, like: Like) -> EachGroup:
        if isinstance(like, EachGroup):
            return EachGroup(runs, places, like.linear, like.coef, blocks)
        for own in runs:
            shapes = own.example.shapes
            dataset = _dataset_of(own, shapes, like, self.one.unit.dtype)
            linear = self.model.linear_part(shapes, [dataset], _ONE_ARRAY)
        coef = Coordinates.of(linear.zero_coef([dataset]), self.one.unit.dtype)
        return EachGroup(runs, places, linear, coef, blocks)


def _holds_text(args: PyTree) -> bool:
    return any(is_array(leaf) and not _is_numbers(leaf) for leaf in jax.tree.leaves(args))


def _dataset_of(runs: Runs, shapes: Any, y: Array, real: Any) -> Dataset:
    """Zeros in place of one group's data, against which the model's shapes are checked."""
    leaves = jax.tree.leaves(shapes)
    shape = y.shape[:1] if runs.rows is None else (runs.rows.shape[1], *y.shape[1:])
    is_complex = any(np.iscomplexobj(leaf) for leaf in (*leaves, y))
    dtype = np.promote_types(real, np.complex64) if is_complex else real
    return Dataset(np.zeros(shape, dtype), None, "one group's y")  # type: ignore[arg-type]
