"""Models that are known only up to a gain for each group of the data."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Dataset, Groups, Metric
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, broadcasts, require_callable
from varpro_jax._jax.namespace import FALSE, map_rows, xp
from varpro_jax._jax.trees import as_function
from varpro_jax._labels import as_labels, count_groups
from varpro_jax._linalg.blocks import LabelledBlocks
from varpro_jax._linalg.dense import sum_of_squares
from varpro_jax._linalg.elimination import factorize
from varpro_jax._models.base import (
    Features,
    LinearPart,
    Model,
    Projection,
    Spread,
    one_for_each,
    require_shaped_like,
)
from varpro_jax._models.coefficients import Restrictions
from varpro_jax._models.golub_pereyra import BasisProjection
from varpro_jax._models.layouts import Terms


class Calibrated(Model):
    """The model y ≈ α[groups] · F(x, args), with an unknown gain α for each group projected out.

    With Gaussian noise α = ⟨F, y⟩ / ⟨F, F⟩ in each group, and with other noise that formula is
    reweighted until it settles. The gains are returned as `fit.coef`, and are complex if y or F is.

    Args:
        F: the function `F(x, args)`, shaped like y.
        groups: labels that broadcast against y: integers 0, 1, 2, ..., strings or categories.
            A label means the same gain in every dataset. None means one gain for all the data.
        num_groups: how many groups there are. Give it if `groups` is traced, or the estimates are
            padded to one for each entry of `groups`.

    >>> t, groups = jnp.array([0.0, 1.0, 0.0, 1.0]), [0, 0, 1, 1]
    >>> model = vp.Calibrated(lambda k, t: k**t, groups)
    >>> fit = vp.fit(model, 1.0, [2.0, 1.0, 6.0, 3.0], t)
    >>> round(float(fit.x), 3), fit.coef.round(3).tolist()
    (0.5, [2.0, 6.0])
    """

    F: Callable[[PyTree, PyTree], PyTree]
    groups: PyTree
    num_groups: int | None = eqx.field(static=True)

    def __init__(
        self,
        F: Callable[[PyTree, PyTree], PyTree],
        groups: PyTree = None,
        *,
        num_groups: int | None = None,
    ) -> None:
        require_callable(F, "F", "F(x, args)")
        self.F, self.groups = as_function(F), as_labels(groups)
        self.num_groups = count_groups(self.groups, num_groups)

    def features(self, x: PyTree, args: PyTree, structure: Any) -> Features:
        return one_for_each(self.F(x, args), structure, "F(x, args)")

    def linear_part(
        self, features: Features, datasets: list[Dataset], structure: Any
    ) -> LinearPart:
        require_shaped_like(features, datasets, "F(x, args)")
        outline = structure.unflatten(dataset.y for dataset in datasets)
        return _Gains(Groups.of(self.groups, self.num_groups, outline, datasets))


class _Gains(LinearPart):
    groups: Groups

    def predict(self, features: Features, coef: Arrays) -> Arrays:
        gains = self.groups.spread(coef[0])
        for gain, feature in zip(gains, features, strict=True):
            if not broadcasts(gain.shape, feature.shape):
                raise ValueError(
                    f"F(x, args) has shape {feature.shape}, which groups of shape {gain.shape} do "
                    "not fit. Multiply it by fit.coef[labels] yourself, with the new points' "
                    "labels."
                )
        return [gain * feature for gain, feature in zip(gains, features, strict=True)]

    def project(
        self,
        features: Features,
        targets: Arrays,
        metrics: list[Metric],
        solved: Arrays | None = None,
        keep: bool = False,
        near: Arrays | None = None,
    ) -> Projection:
        if any(map(_mixes_groups, metrics, self.groups.labels)):
            return _Jointly(self, features, targets, metrics, keep)
        return _Separately(self, features, targets, metrics)

    def zero_coef(self, datasets: list[Dataset]) -> Arrays:
        return [xp.zeros(self.groups.shape, datasets[0].y.dtype)]

    def reported(self, values: Arrays, structure: Any) -> Array:
        return values[0]

    def checks(self) -> Iterator[Check]:
        return self.groups.checks()


def _whitened(metrics: list[Metric], values: Arrays) -> Arrays:
    return [metric.whiten(array) for metric, array in zip(metrics, values, strict=True)]


def _mixes_groups(metric: Metric, labels: Array) -> bool:
    """Whether a whitened point may depend on points of several groups."""
    if metric.serial is not None:
        return labels.shape[0] > 1
    return metric.couples


def _as_column(values: Arrays) -> Array:
    """One dataset keeps its axes, as sums along them are quicker than sums by label."""
    joined = values[0] if len(values) == 1 else xp.concatenate([own.ravel() for own in values])
    return joined[..., None]


class _Separately(Projection):
    """Where the noise does not join the groups, each gain is a block with the one column F."""

    def __init__(
        self, gains: _Gains, features: Features, targets: Arrays, metrics: list[Metric]
    ) -> None:
        self.gains, self.metrics, groups = gains, metrics, gains.groups
        labels = groups.labels
        if len(labels) > 1:
            labels = [xp.broadcast_to(own, y.shape) for own, y in zip(labels, targets, strict=True)]
        blocks = LabelledBlocks(_as_column(labels)[..., 0], math.prod(groups.shape))
        target = self._column(targets)
        self.factors = factorize(self._column(features).astype(target.dtype), blocks)
        self.coef = [self.factors.solve(target).reshape(groups.shape)]
        self.residual = self.factors.remove_range(target)
        self.magnitude = xp.sqrt(sum_of_squares(target))
        self.rank = [xp.sum(self.factors.rank, dtype=xp.int32)]
        self.free_count = self.rank[0] * (2 if np.iscomplexobj(target) else 1)
        self.degenerate = FALSE

    def _column(self, values: Arrays) -> Array:
        return _as_column(_whitened(self.metrics, values))

    def _held_change(self, change: Features) -> Array:
        return self._column(self.gains.predict(change, self.coef))

    def tangent(self, change: Features) -> tuple[Array, Array]:
        raw = self._held_change(change)
        return self.factors.remove_range(raw), raw

    def coef_change(self, change: Features) -> Arrays:
        return [-self.factors.solve(self._held_change(change)).reshape(self.coef[0].shape)]

    def spread(self) -> list[Spread]:
        shape, factors = self.coef[0].shape, self.factors
        probes, nulls = factors.root.reshape(1, *shape), factors.null_directions.reshape(1, *shape)
        return [Spread(probes, xp.arange(probes.size).reshape(shape), nulls)]


class _Jointly(Projection):
    """With correlated noise, the gains are the coefficients of a basis with a column for each."""

    def __init__(
        self, gains: _Gains, features: Features, targets: Arrays, metrics: list[Metric], keep: bool
    ) -> None:
        self.gains, self.metrics, self.shape = gains, metrics, gains.groups.shape
        target = self._flat(targets)
        terms = self._terms(features)
        free = Restrictions(None, None, None, terms.basis.shape[1:])
        self.inner = inner = BasisProjection(terms, target, Metric(), free, None, None, keep, False)
        self.coef, self.rank = [inner.coef.reshape(self.shape)], [inner.rank]
        self.residual, self.magnitude = inner.residual, inner.magnitude
        self.degenerate, self.free_count = FALSE, inner.free_count

    def _flat(self, values: Arrays) -> Array:
        return xp.concatenate([white.ravel() for white in _whitened(self.metrics, values)])

    def _terms(self, features: Features) -> Terms:
        def column(gain: Array) -> Array:
            return self._flat(self.gains.predict(features, [gain.reshape(self.shape)]))

        each = xp.eye(math.prod(self.shape), dtype=features[0].dtype)
        return Terms(map_rows(column, each).T, None)

    def tangent(self, change: Features) -> tuple[Array, Array]:
        return self.inner.tangent(self._terms(change))

    def coef_change(self, change: Features) -> Arrays:
        return [self.inner.coef_change(self._terms(change)).reshape(self.shape)]

    def spread(self) -> list[Spread]:
        probes, blocks, nulls = self.inner.spread()
        shape = self.shape
        return [
            Spread(probes.reshape(-1, *shape), blocks.reshape(shape), nulls.reshape(-1, *shape))
        ]
