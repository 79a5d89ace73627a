"""Observations, their weights and groups, and the metrics that whiten their residuals."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._linalg.checks import Check
from varpro_jax._linalg.dense import matmul
from varpro_jax._linalg.inputs import (
    PyTree,
    as_arrays,
    broadcasts,
    is_array,
    is_traced,
    require_broadcast,
    spread,
)

Arrays = list[Array]  # one for each dataset


def times(a: Array | None, b: Array | None) -> Array | None:
    """A product in which None is 1."""
    return b if a is None else a if b is None else a * b


def weigh(values: Array, weights: Array | None) -> Array:
    """A zero weight deletes a value, even a NaN."""
    return values if weights is None else jnp.where(weights == 0, 0, values) * weights


class Metric(NamedTuple):
    """The map r ↦ level · (weights · r) @ mixingᵀ that makes a residual white."""

    weights: Array | None = None  # broadcasts against y, with length 1 where it is constant
    mixing: Array | None = None  # acts on the last axis
    level: Any = 1.0  # also scales the penalty on coefficients
    operator: Callable[[Array], Array] | None = None  # any linear map, in place of `mixing`

    @property
    def couples(self) -> bool:
        return self.mixing is not None or self.operator is not None

    def _inverse_mixing(self) -> Array | None:
        if self.operator is not None:
            raise ValueError("A bootstrap or prediction band needs cov or sigma, not whiten.")
        return None if self.mixing is None else jnp.linalg.inv(self.mixing)

    def whiten(self, values: Array) -> Array:
        values = weigh(values, self.weights) * self.level
        if self.operator is not None:
            return self.operator(values)
        return values if self.mixing is None else matmul(values, self.mixing.T)

    def unwhiten(self, values: Array) -> Array:
        """The inverse of `whiten`, with zero at deleted points."""
        if (inverse := self._inverse_mixing()) is not None:
            values = matmul(values, inverse.T)
        values = values / self.level
        return (
            values
            if self.weights is None
            else values / jnp.where(self.weights == 0, jnp.inf, self.weights)
        )

    def deviation(self, one: Array) -> Array:
        """The standard deviation of each residual that this metric whitens."""
        if (inverse := self._inverse_mixing()) is not None:
            one = jnp.linalg.norm(inverse, axis=1)
        return one / self.level / (1 if self.weights is None else self.weights)


class Dataset(eqx.Module):
    y: Array  # zero at deleted points
    weights: Array | None  # zero at deleted points
    name: str = eqx.field(static=True)

    @property
    def parts(self) -> int:
        """Real numbers in each point."""
        return 2 if jnp.iscomplexobj(self.y) else 1

    @property
    def present(self) -> Array:
        """Which points count, as an array that broadcasts against y."""
        return jnp.ones((1,) * self.y.ndim, bool) if self.weights is None else self.weights != 0

    def total(self, values: Any) -> Array:
        """The sum, over points that count, of values that broadcast against y."""
        values = jnp.where(self.present, values, 0)
        return jnp.sum(values) * (self.y.size // max(values.size, 1))

    def needed(self, shape: tuple[int, ...]) -> Array:
        """Which entries of an array that broadcasts against y reach a point that counts."""
        return jnp.any(self.present, [i for i, n in enumerate(shape) if n == 1], keepdims=True)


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


def _one_array(entry: Any) -> Any:
    return jnp.asarray(entry) if isinstance(entry, list | tuple) else entry


def as_labels(groups: PyTree) -> PyTree:
    groups = jax.tree.map(lambda g: np.asarray(g) if isinstance(g, int) else g, as_arrays(groups))
    for leaf in jax.tree.leaves(groups):
        if getattr(getattr(leaf, "dtype", None), "kind", "O") not in "iub":
            raise TypeError(
                "groups must hold integer labels, got "
                f"{getattr(leaf, 'dtype', type(leaf).__name__)}. "
                "numpy.unique(names, return_inverse=True)[1] makes them from anything else."
            )
    return groups


def count_groups(groups: PyTree, given: int | None, *values: Any) -> int | None:
    """The number of groups, which fixes shapes. `values` may have an entry for each group."""
    leaves = jax.tree.leaves(groups)
    if not leaves or given is not None:
        return int(given) if leaves and given is not None else None
    if any(is_traced(leaf) for leaf in leaves):
        lengths = [len(value) for value in values if getattr(value, "ndim", 0) == 1]
        return lengths[0] if lengths else sum(leaf.size for leaf in leaves)
    count = max(int(np.max(np.asarray(leaf), initial=0)) for leaf in leaves) + 1
    if count > 10**7:
        raise ValueError(f"groups must be labels 0, 1, 2, ..., but one is {count - 1}.")
    return count


class Groups(eqx.Module):
    """A partition of the points of some datasets. Without labels, one group and scalar values."""

    labels: Arrays
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, groups: PyTree, count: int | None, outline: PyTree, datasets: Sequence[Dataset]
    ) -> "Groups":
        if count is None:
            return cls([jnp.zeros((1,) * d.y.ndim, jnp.int32) for d in datasets], ())
        labels = per_dataset(groups, outline, datasets, "groups")
        if any(entry is None for entry in labels):
            raise ValueError("groups must have labels for every dataset.")
        return cls([entry.astype(jnp.int32) for entry in labels], (count,))

    def sum(self, values: Arrays) -> Array:
        """The sum in each group, of arrays shaped like the datasets."""
        total = jnp.zeros(self.shape, jnp.result_type(*values))
        for labels, array in zip(self.labels, values, strict=True):
            if not self.shape:
                total += jnp.sum(array)
            else:
                constant = [i for i, n in enumerate(labels.shape) if n == 1]
                total = total.at[labels].add(jnp.sum(array, constant, keepdims=True))
        return total

    def sums(self, values: Sequence[tuple[Array, ...]]) -> list[Array]:
        """Several sums, given a tuple of terms for each dataset."""
        return [self.sum(list(terms)) for terms in zip(*values, strict=True)]

    def geometric_mean(self, values: Arrays) -> Array:
        """Of the sizes that are not zero. A group that has none takes that of all the others."""
        sizes = [jnp.abs(array) for array in values]
        logs, counts = self.sums([(jnp.log(jnp.where(s > 0, s, 1)), jnp.sign(s)) for s in sizes])
        overall = jnp.sum(logs) / jnp.maximum(jnp.sum(counts), 1)
        return jnp.exp(jnp.where(counts > 0, logs / jnp.maximum(counts, 1), overall))

    def max(self, values: Arrays) -> Array:
        """The maximum in each group, of arrays that are not negative."""
        most = jnp.zeros(self.shape, jnp.result_type(*values))
        for labels, array in zip(self.labels, values, strict=True):
            if not self.shape:
                most = jnp.maximum(most, jnp.max(array))
            else:
                constant = [i for i, n in enumerate(labels.shape) if n == 1]
                most = most.at[labels].max(jnp.max(array, constant, keepdims=True))
        return most

    def spread(self, values: Array) -> Arrays:
        """Each point's value, from one value for each group."""
        return [
            values[labels] if self.shape else jnp.reshape(values, labels.shape)
            for labels in self.labels
        ]

    def checks(self) -> Iterator[Check]:
        for labels in self.labels if self.shape else []:
            bad = (labels < 0) | (labels >= self.shape[0])
            yield Check(bad, "{} is negative, or not below num_groups.", "groups")
