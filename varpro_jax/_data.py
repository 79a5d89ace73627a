"""Observations, their weights and groups, and the metrics that whiten their residuals."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, broadcasts, is_array, require_broadcast, spread
from varpro_jax._jax.namespace import TRUE, scatter, xp
from varpro_jax._jax.trees import Node, static
from varpro_jax._labels import codes_of
from varpro_jax._linalg.dense import matmul
from varpro_jax._linalg.factorizations import inverse

Arrays = list[Array]  # one for each dataset


def times(a: Array | None, b: Array | None) -> Array | None:
    """A product in which None is 1."""
    return b if a is None else a if b is None else a * b


def weigh(values: Array, weights: Array | None) -> Array:
    """A zero weight deletes a value, even a NaN."""
    return values if weights is None else xp.where(weights == 0, 0, values) * weights


def _unit_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(shape) if length == 1)


@jax.tree_util.register_pytree_node_class
class Residuals(list[Array]):
    """y − prediction for each dataset, with the predictions.

    y − residual gives a prediction only to within the rounding of y. That is too coarse for the
    logarithm of a mean count of 1e-20.
    """

    def __init__(self, values: Arrays, predictions: Arrays) -> None:
        super().__init__(values)
        self.predictions = predictions

    def tree_flatten(self) -> tuple[tuple[Arrays, Arrays], None]:
        return (list(self), self.predictions), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Arrays, Arrays]) -> "Residuals":
        return cls(*children)


def predictions_of(residual: Arrays, data: Callable[[], Arrays]) -> Arrays:
    """The predictions that `Residuals` keep or, for a plain list, those that the data imply."""
    if isinstance(residual, Residuals):
        return residual.predictions
    return [y - r for y, r in zip(data(), residual, strict=True)]


class RowFilter(Node):
    """A linear map along the first axis of y, which whitens correlated noise of unit variance.

    It takes any array with y's rows, such as a basis (n, p). It differs between the columns of y
    only if the weights vary along both axes, and then takes (n, s) or (n, s, p).
    """

    @abc.abstractmethod
    def whiten(self, values: Array) -> Array: ...

    @abc.abstractmethod
    def unwhiten(self, values: Array) -> Array: ...


class Metric(NamedTuple):
    """The map r ↦ level · serial(weights · r) @ mixingᵀ that makes a residual white."""

    weights: Array | None = None  # broadcasts against y, with length 1 where it is constant
    mixing: Array | None = None  # acts on the last axis
    level: Any = 1.0  # also scales the penalty on coefficients
    operator: Callable[[Array], Array] | None = None  # any linear map, in place of `mixing`
    serial: RowFilter | None = None  # acts on the first axis, in place of `mixing`

    @property
    def couples(self) -> bool:
        """Whether a whitened point depends on other points."""
        return self.mixing is not None or self.operator is not None or self.serial is not None

    def along_rows(self, values: Array) -> Array:
        """The serial part of `whiten`, for weighted values whose first axis is that of y."""
        return values if self.serial is None else self.serial.whiten(values)

    def _inverse_mixing(self) -> Array | None:
        if self.operator is not None:
            raise ValueError("A bootstrap or prediction band needs cov or sigma, not whiten.")
        return None if self.mixing is None else inverse(self.mixing)

    def whiten(self, values: Array) -> Array:
        values = self.along_rows(weigh(values, self.weights) * self.level)
        if self.operator is not None:
            return self.operator(values)
        return values if self.mixing is None else matmul(values, self.mixing.T)

    def unwhiten(self, values: Array) -> Array:
        """The inverse of `whiten`, with zero at deleted points."""
        if (unmixing := self._inverse_mixing()) is not None:
            values = matmul(values, unmixing.T)
        if self.serial is not None:
            values = self.serial.unwhiten(values)
        values = values / self.level
        if self.weights is None:
            return values
        return values / xp.where(self.weights == 0, np.inf, self.weights)

    def deviation(self, one: Array) -> Array:
        """The standard deviation of each residual that this metric whitens."""
        if (unmixing := self._inverse_mixing()) is not None:
            one = xp.linalg.norm(unmixing, axis=1)
        return one / self.level / (1 if self.weights is None else self.weights)


class Dataset(Node):
    y: Array  # zero at deleted points
    weights: Array | None  # zero at deleted points
    name: str = static()

    @property
    def parts(self) -> int:
        """Real numbers in each point."""
        return 2 if np.iscomplexobj(self.y) else 1

    @property
    def present(self) -> Array:
        """Which points count, as an array that broadcasts against y."""
        return TRUE.reshape((1,) * self.y.ndim) if self.weights is None else self.weights != 0

    def masked(self, values: Any) -> Array:
        """Values that broadcast against y, in its shape and with zero at deleted points."""
        values = values if self.weights is None else xp.where(self.present, values, 0)
        return values if values.shape == self.y.shape else xp.broadcast_to(values, self.y.shape)

    def total(self, values: Any) -> Array:
        """The sum, over points that count, of values that broadcast against y."""
        values = xp.where(self.present, values, 0)
        return xp.sum(values) * (self.y.size // max(values.size, 1))

    def needed(self, shape: tuple[int, ...]) -> Array:
        """Which entries of an array that broadcasts against y reach a point that counts."""
        return xp.any(self.present, _unit_axes(shape), keepdims=True)


def per_dataset(
    value: PyTree, outline: PyTree, datasets: Sequence[Dataset], name: str
) -> list[Any]:
    """An option of the datasets as one array, or None, for each, broadcastable against its y."""
    if isinstance(outline, list | tuple) and is_array(value) and value.shape[:1] == (len(outline),):
        shared = all(broadcasts(value.shape, dataset.y.shape) for dataset in datasets)
        value = value if shared else list(value)  # it was a list with an entry for each dataset
    return [
        None if entry is None else require_broadcast(_one_array(entry), d.y.shape, name, d.name)
        for entry, d in zip(spread(value, outline, name, "y"), datasets, strict=True)
    ]


def per_row(value: PyTree, outline: PyTree, datasets: Sequence[Dataset], name: str) -> list[Any]:
    """An option with an entry for each row, as one vector, or None, for each dataset."""
    if isinstance(outline, list | tuple) and np.shape(value if is_array(value) else 0)[1:]:
        value = list(value) if len(value) == len(outline) else value  # it was a list of vectors
    found = []
    for entry, dataset in zip(spread(value, outline, name, "y"), datasets, strict=True):
        count = len(dataset.y)
        if entry is not None and np.shape(entry) not in ((count,), (count, 1)):
            raise ValueError(
                f"{name} needs one entry for each of the {count} rows of {dataset.name}, got shape "
                f"{np.shape(entry)}."
            )
        found.append(None if entry is None else xp.asarray(entry).ravel())
    return found


def _one_array(entry: Any) -> Any:
    return xp.asarray(entry) if isinstance(entry, list | tuple) else entry


class Groups(Node):
    """A partition of the points of some datasets. Without labels, one group and scalar values."""

    labels: Arrays
    shape: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, groups: PyTree, count: int | None, outline: PyTree, datasets: Sequence[Dataset]
    ) -> "Groups":
        if count is None:
            return cls([xp.zeros((1,) * d.y.ndim, xp.int32) for d in datasets], ())
        labels = per_dataset(codes_of(groups), outline, datasets, "groups")
        if any(entry is None for entry in labels):
            raise ValueError("groups must have labels for every dataset.")
        return cls([entry.astype(xp.int32) for entry in labels], (count,))

    def _reduce(self, operation: str, values: Arrays) -> Array:
        within, between = {"add": (xp.sum, xp.add), "max": (xp.max, xp.maximum)}[operation]
        if not self.shape:
            return functools.reduce(between, map(within, values))
        total = xp.zeros(self.shape, xp.result_type(*values))
        for labels, array in zip(self.labels, values, strict=True):
            reduced = within(array, _unit_axes(labels.shape), keepdims=True)
            total = scatter(operation, total, self._valid(labels), reduced)
        return total

    def _valid(self, labels: Array) -> Array:
        """A label out of range is for `checks` to report."""
        return xp.clip(labels, 0, self.shape[0] - 1) if xp.on_host else labels

    def sum(self, values: Arrays) -> Array:
        """The sum in each group, of arrays shaped like the datasets."""
        return self._reduce("add", values)

    def sums(self, values: Sequence[tuple[Array, ...]]) -> list[Array]:
        """Several sums, given a tuple of terms for each dataset."""
        return [self.sum(list(terms)) for terms in zip(*values, strict=True)]

    def geometric_mean(self, values: Arrays) -> Array:
        """Of the sizes that are not zero. A group that has none takes that of all the others."""
        sizes = [xp.abs(array) for array in values]
        logs, counts = self.sums([(xp.log(xp.where(s > 0, s, 1)), xp.sign(s)) for s in sizes])
        overall = xp.sum(logs) / xp.maximum(xp.sum(counts), 1)
        return xp.exp(xp.where(counts > 0, logs / xp.maximum(counts, 1), overall))

    def max(self, values: Arrays) -> Array:
        """The maximum in each group, of arrays that are not negative."""
        return self._reduce("max", values)

    def spread(self, values: Array) -> Arrays:
        """Each point's value, from one value for each group."""
        return [
            values[self._valid(labels)] if self.shape else xp.reshape(values, labels.shape)
            for labels in self.labels
        ]

    def checks(self) -> Iterator[Check]:
        for labels in self.labels if self.shape else []:
            bad = (labels < 0) | (labels >= self.shape[0])
            yield Check(bad, "{} is negative, or not below num_groups.", "groups")
