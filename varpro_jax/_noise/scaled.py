"""What densities with a scale, given or estimated for each group, have in common."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Dataset, Groups, Metric, per_dataset, weigh
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import frozen, xp
from varpro_jax._jax.trees import static
from varpro_jax._linalg.dense import epsilon, power_of_two
from varpro_jax._noise.base import Binding, Density, per_group
from varpro_jax._optimize.constraints import Bounds


class ScaledDensity(Density):
    """A point's scale is its unit times its group's factor.

    The unit is the scale that the user gave, with factor 1, or else the size of the group's data.
    By default θ is the factors.
    """

    noise: Any
    groups: Groups
    counts: Array  # of points in each group
    unit: Array
    floor: Array  # the least scale: the likelihood is unbounded if a group can be fitted exactly
    given: Arrays | None
    name: str = static()

    @classmethod
    def of(
        cls, noise: Any, data: Binding, name: str, scale: PyTree, groups: Groups, **fields: Any
    ) -> Self:
        """`scale` is what the user gave for the argument `name`, or None."""
        datasets, outline = data.datasets, data.outline
        dtype = datasets[0].y.real.dtype
        counts = groups.sum([xp.broadcast_to(d.present, d.y.shape).astype(dtype) for d in datasets])
        # The typical size and not the largest, so that an outlier does not raise the floor.
        typical = groups.geometric_mean(frozen([weigh(d.y, d.weights) for d in datasets]))
        given = None
        if scale is not None and groups.shape:
            given = groups.spread(per_group(scale, groups.shape, name, dtype))
        elif scale is not None:
            given = per_dataset(scale, outline, datasets, name)
            if any(entry is None for entry in given):
                raise ValueError(f"{name} is None for only some datasets. Give each its own noise.")
            given = [entry.astype(dtype) for entry in given]
        floor = max(16 * epsilon(typical), 1e-8) * typical
        return cls(
            datasets, noise, groups, counts, power_of_two(typical), floor, given, name, **fields
        )

    def _units(self) -> Arrays:
        if self.given is None:
            return self.groups.spread(self.unit)
        pairs = zip(self.given, self.datasets, strict=True)
        return [xp.where(d.needed(scale.shape), scale, 1) for scale, d in pairs]

    def log_units(self) -> Array:
        pairs = zip(self._units(), self.datasets, strict=True)
        return xp.asarray(sum(d.total(xp.log(unit)) for unit, d in pairs))

    def inverse_scales(self, factor: Array) -> Arrays:
        pairs = zip(self.groups.spread(factor), self._units(), strict=True)
        return [1 / own / unit for own, unit in pairs]

    def metrics(self, factor: Array) -> list[Metric]:
        return [Metric(inverse) for inverse in self.inverse_scales(factor)]

    def first_metrics(self) -> list[Metric]:
        return [Metric(1 / unit) for unit in self._units()]

    def log_factors(self, factor: Array) -> Arrays:
        """What the factor adds to each point's negative log-density."""
        return self.groups.spread(self.parts * xp.log(factor))

    def standardized(self, residual: Arrays, factor: Array) -> Arrays:
        return [r * w for r, w in zip(residual, self.inverse_scales(factor), strict=True)]

    def mean(self, values: Arrays) -> Array:
        return self.groups.sum(values) / xp.maximum(self.counts, 1)

    def floored(self, factor: Array, power: int = 1) -> Array:
        least = (self.floor / self.unit) ** power
        return xp.where(factor <= least, least, factor)

    def filled(self, estimates: Array) -> Array:
        """An empty group takes the geometric mean of the others' estimates."""
        used = self.counts > 0
        logs = xp.sum(xp.log(xp.where(used, estimates, 1)))
        typical = xp.exp(logs / xp.maximum(xp.sum(used, dtype=logs.dtype), 1))
        return xp.where(used, estimates, typical)

    def at_floor(self, residual: Arrays, factor: Any) -> Array:
        reached = (self.counts > 0) & (factor * self.unit <= 1.001 * self.floor)
        return xp.any(reached) & (self.given is None)

    def labels(self) -> Groups:
        return self.groups

    def first_theta(self) -> Any:
        return xp.ones_like(self.unit)

    def unconstrained(self, factor: Any) -> Array:
        return xp.log(factor).ravel() if self.given is None else xp.zeros(0, self.dtype)

    def constrained(self, vector: Array, factor: Any) -> Any:
        return xp.exp(vector).reshape(self.groups.shape) if self.given is None else factor

    def limits(self) -> Bounds:
        if self.given is not None:
            return Bounds(*xp.zeros((2, 0), self.dtype))
        lower = xp.log(self.floor / self.unit)
        return Bounds(lower.ravel(), xp.where(self.counts > 0, np.inf, lower).ravel())

    def name_in(self, dataset: Dataset) -> str:
        """Of the given scale, as indexed for one of the datasets."""
        return self.name + (dataset.name[1:] if len(self.datasets) > 1 else "")

    def checks(self) -> Iterator[Check]:
        yield from self.groups.checks()
        for scale, dataset in zip(self.given or [], self.datasets, strict=False):
            bad = dataset.needed(scale.shape) & ~((scale > 0) & xp.isfinite(scale))
            yield Check(bad, "{} must be positive and finite.", self.name_in(dataset))


def groups_of(noise: Any, data: Binding) -> Groups:
    """Those of a noise model that has `groups` and `num_groups`."""
    return Groups.of(noise.groups, noise.num_groups, data.outline, data.datasets)
