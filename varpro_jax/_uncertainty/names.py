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
from varpro_jax._problem.groups.build import Marked
from varpro_jax._problem.groups.layout import split_local
from varpro_jax._problem.groups.marks import RandomStart, is_mark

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

    def __init__(
        self,
        root: str,
        tree: PyTree,
        groups: tuple[Any, ...] | None = None,
        axis: int | None = None,
    ) -> None:
        """`groups` names the entries along `axis` or, without that, those of a vector."""
        self.root, self.layout = root, Coordinates.of(tree, np.float32)
        if axis is None and groups and np.shape(tree) == (len(groups),):
            axis = 0
        self.groups, self.axis = groups or (), axis
        self.size = self.layout.unit.size

    def __getitem__(self, entry: int) -> str:
        name = self.layout.name_of(entry, self.root)
        if self.axis is None:
            return name
        head, _, rest = name.rpartition("[")
        index, _, tail = rest.partition("]")
        places = index.split(", ")
        places[self.axis] = repr(self.groups[int(places[self.axis])])
        return f"{head}[{', '.join(places)}]{tail}"


def model_parts(fit: Any, x: PyTree, coef: PyTree) -> dict[str, PyTree]:
    """Values like x and coef in the order of a summary, where each local entry stands apart."""
    if fit.groups is None:
        return {"shared": x, "coef": coef}
    marked = Marked.of(fit._inputs.x0)
    shared, local = split_local(marked.parts, marked.structure, x)
    return {
        "shared": shared,
        **{"x" + path: values for path, values in local.items()},
        "coef": coef,
    }


class Names:
    """Of several parts, one after another."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts

    @classmethod
    def of_model(cls, fit: Any) -> "Names":
        """x and then the coefficients, of a fit or of each fit in a batch."""
        trees = model_parts(fit, *_of_one(fit, (fit.x, fit.coef)))
        model, shared, coef = fit._inputs.objective.model, trees.pop("shared"), trees.pop("coef")
        local = [Part(root, tree, fit.groups.names, 0) for root, tree in trees.items()]
        if fit.groups is None or fit._inputs.objective.as_model().shares_coef:
            return cls([Part("x", shared), *local, Part("coef", coef, names_of(model))])
        return cls([Part("x", shared), *local, Part("coef", coef, fit.groups.names, -1)])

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


class _Listed(Part):
    def __init__(self, root: str, names: list[str]) -> None:
        self.root, self.names, self.size = root, names, len(names)

    def __getitem__(self, entry: int) -> str:
        return self.names[entry]


def spread_estimates(fit: Any, spreads: Any) -> Estimates:
    """The estimated sigmas and correlations of the random effects."""
    names, shape = [], fit.status.shape
    flat: Any = jax.tree.flatten_with_path(fit._inputs.x0, is_mark)
    marks, structure = flat
    for (path, mark), mean in zip(marks, structure.flatten_up_to(fit.x), strict=True):
        if isinstance(mark, RandomStart) and mark.sigma is None:
            root = "random" + jax.tree_util.keystr(path)
            sigmas = Part(f"{root}.sigma", _of_one(fit, mean))
            names += [sigmas[i] for i in range(sigmas.size)]
            pairs = zip(*np.triu_indices(sigmas.size, 1), strict=True)
            names += [f"{root}.correlation[{i}, {j}]" for i, j in pairs]
    values, errors = (None, None) if spreads is None else spreads[:2]
    return Estimates(
        Names([_Listed("random", names)]), columns(values, shape), columns(errors, shape)
    )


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
