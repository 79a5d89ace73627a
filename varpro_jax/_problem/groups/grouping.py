"""Which points belong to which group: the user's labels, as indices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import PyTree, is_traced
from varpro_jax._jax.trees import Node, static

# The rows that a model which treats each row alone is given at a time. With one row, a model that
# squeezes its arrays would change their rank.
_PIECE = 2


class Groups(NamedTuple):
    """The groups of a fit, as from `Fit.groups`.

    Attributes:
        names: their labels, in the order of every result. Categories keep their order, other
            labels are sorted, and the columns of y are numbered from 0.
    """

    names: tuple[Any, ...]


class Stack(Node):
    """Runs of rows of one length, on which the model is called together."""

    rows: Array  # (runs, length), each in the user's order
    members: Array  # (runs,), the group of each


class Stacks(Node):
    each: list[Stack]
    places: Array  # of each row, among those of all the stacks end to end

    @classmethod
    def of(cls, codes: np.ndarray, piece: int | None = None) -> "Stacks":
        """A run for each group or, given `piece`, runs of that length which repeat a last row."""
        order = np.argsort(codes, kind="stable").astype(np.int32)
        sizes = np.bincount(codes)
        members = np.flatnonzero(sizes).astype(np.int32)
        ends = np.cumsum(sizes[members])
        starts = ends - sizes[members]
        lengths = ends - starts
        if piece is not None:
            counts = -(-lengths // piece)
            within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            members, ends = np.repeat(members, counts), np.repeat(ends, counts)
            starts, lengths = np.repeat(starts, counts) + piece * within, np.full(len(ends), piece)
        each: list[Any] = []
        for length in np.unique(lengths):
            own = lengths == length
            index = np.minimum(starts[own, None] + np.arange(length), ends[own, None] - 1)
            each.append(Stack(order[index], members[own]))  # type: ignore[arg-type]
        joined = np.concatenate([stack.rows.ravel() for stack in each])
        places: Any = np.empty(len(codes), np.int32)
        places[joined] = np.arange(len(joined))
        return cls(each, places)


class Grouping(Node):
    """The group of each row of a long table."""

    codes: Array  # (rows,), indices into `names`
    whole: Stacks  # a stack for each size of group
    pieces: Stacks | None  # one stack in all, if the groups differ in size
    names: tuple[Any, ...] = static()

    @classmethod
    def of(cls, labels: Any, names: Sequence[Any] | None = None) -> "Grouping":
        """Given `names`, every label must be one of them."""
        codes, found = _factorized(labels)
        if names is not None:
            codes, found = codes_among(found, names)[codes], tuple(names)
        whole = Stacks.of(codes)
        pieces = Stacks.of(codes, _PIECE) if len(whole.each) > 1 else None
        return cls(codes, whole, pieces, found)  # type: ignore[arg-type]


def as_grouping(groups: Any, y: PyTree) -> Grouping | None:
    """The `groups` argument of a fit."""
    if groups is None or isinstance(groups, Grouping):
        return groups
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(y)):
        raise ValueError("With groups, y must be one array. Join the datasets into one long table.")
    return Grouping.of(groups)


def codes_among(labels: Sequence[Any], names: Sequence[Any]) -> np.ndarray:
    code = {name: i for i, name in enumerate(names)}
    if unknown := [label for label in labels if label not in code]:
        raise ValueError(
            f"groups holds {unknown[0]!r}, which is not a group of this fit. Those are in "
            f"fit.groups.names, and the first is {names[0]!r}."
        )
    return np.array([code[label] for label in labels], np.int32)


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA is neither true nor false
        return True


def _factorized(labels: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
    if any(map(is_traced, labels if isinstance(labels, list | tuple) else [labels])):
        raise TypeError(
            "groups sets the shapes of the arrays that the model sees, so it cannot be traced. "
            "Close over it, and do not pass it as an argument of jit or vmap."
        )
    values = np.asarray(labels)
    if values.dtype.kind in "US" and isinstance(labels, list | tuple):
        values = np.asarray(labels, object)  # NumPy would make the string "nan" of a NaN
    if values.ndim != 1 or not values.size:
        raise ValueError(f"groups needs one label for each row of y, got shape {values.shape}.")
    if values.dtype == object:  # sorting all the rows as Python objects would be slow
        first_seen: dict[Any, int] = {}
        codes = np.array([first_seen.setdefault(label, len(first_seen)) for label in values])
        names = [name.item() if isinstance(name, np.generic) else name for name in first_seen]
    else:
        unique, codes = np.unique(values, return_inverse=True)
        names = list(unique) if unique.dtype.kind in "mM" else unique.tolist()
    missing = np.array([_is_missing(name) for name in names])[codes] | np.ma.getmask(labels)
    if missing.any():
        raise ValueError(
            f"groups[{np.argmax(missing)}] is missing. Give every row a label, or drop that row."
        )
    categories = getattr(getattr(labels, "dtype", None), "categories", None)
    rank = None if categories is None else {name: i for i, name in enumerate(categories)}
    try:
        order = sorted(range(len(names)), key=lambda i: rank[names[i]] if rank else names[i])
    except TypeError:
        raise TypeError("groups must not mix kinds of label, such as text and numbers.") from None
    return np.argsort(order).astype(np.int32)[codes], tuple(names[i] for i in order)
