"""How a user would write each number in the result of a fit."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from varpro_jax._jax.inputs import PyTree, is_numeric
from varpro_jax._labels import names_of
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._noise.likelihood import is_noise

MOST_LISTED = 6


def listed(items: Sequence[str], count: int) -> str:
    more = f" and {count - MOST_LISTED} more" if count > MOST_LISTED else ""
    return ", ".join(items[:MOST_LISTED]) + more


def columns(tree: PyTree, shape: tuple[int, ...]) -> np.ndarray:
    """A row for each fit of a batch of this shape, and a column for each real number."""
    parts = []
    for leaf in filter(is_numeric, jax.tree.leaves(tree)):
        rows = np.asarray(leaf).reshape(math.prod(shape), math.prod(leaf.shape[len(shape) :]))
        parts += [rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]
    return np.concatenate(parts, axis=1) if parts else np.zeros((math.prod(shape), 0))


class Part:
    """The names of the real numbers in a pytree of one fit, in the order of `columns`."""

    def __init__(self, root: str, tree: PyTree, groups: tuple[str, ...] | None = None) -> None:
        self.root, self.layout = root, Coordinates.of(tree, np.float32)
        self.groups = groups if groups and np.shape(tree) == (len(groups),) else None
        self.size = self.layout.unit.size

    def __getitem__(self, entry: int) -> str:
        name = self.layout.name_of(entry, self.root)
        if not self.groups:
            return name
        group = entry % len(self.groups)  # imaginary parts follow the real ones
        head, _, tail = name.rpartition(f"[{group}]")
        return f"{head}[{self.groups[group]!r}]{tail}"


class Names:
    """Of several parts, one after another."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts

    @classmethod
    def of_model(cls, fit: Any) -> "Names":
        """x and then the coefficients, of a fit or of each fit in a batch."""
        x, coef = _of_one(fit, (fit.x, fit.coef))
        return cls([Part("x", x), Part("coef", coef, names_of(fit._inputs.objective.model))])

    def __getitem__(self, index: Any) -> str:
        for part in self.parts:
            if index < part.size:
                return part[int(index)]
            index = index - part.size
        raise IndexError(index)

    def listed(self, indices: np.ndarray) -> str:
        return listed([self[i] for i in indices[:MOST_LISTED]], len(indices))


def _of_one(fit: Any, tree: PyTree) -> PyTree:
    def zeros(leaf: Any) -> Any:
        return np.zeros(leaf.shape[fit.status.ndim :], leaf.dtype) if is_numeric(leaf) else leaf

    return jax.tree.map(zeros, tree)


class Estimates(NamedTuple):
    """Values and errors have a row for each fit, and a column for each name."""

    names: Names
    values: np.ndarray
    errors: np.ndarray


def noise_estimates(fit: Any, errors: PyTree) -> Estimates:
    """The attributes of `fit.noise` that have an error in `fit.stderr().noise`."""
    parts, values = [], []
    models = dict(jax.tree.leaves_with_path(fit.noise, is_noise))
    for place, model_errors in jax.tree.leaves_with_path(errors, is_noise):
        attributes = dict(jax.tree.leaves_with_path(models[place]))
        for path, _ in jax.tree.leaves_with_path(model_errors):
            name = "noise" + jax.tree_util.keystr(place + path)
            parts.append(Part(name, _of_one(fit, attributes[path]), names_of(models[place])))
            values.append(attributes[path])
    shape = fit.status.shape
    return Estimates(Names(parts), columns(values, shape), columns(errors, shape))
