"""One set of coefficients for several datasets or columns, solved for with them stacked."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric, RowFilter
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._jax.trees import static
from varpro_jax._models.base import Features, NormalEquations, Projection, Shares, Spread
from varpro_jax._models.golub_pereyra import BasisProjection
from varpro_jax._models.layouts import Terms

Shapes = list[tuple[int, ...]]  # of the datasets


def _stacked_rows(values: Arrays, shapes: Shapes) -> Array:
    """Arrays that broadcast against the datasets, with as few columns as they allow."""
    columns = np.broadcast_shapes(*(array.shape[1:] for array in values))
    pairs = zip(values, shapes, strict=True)
    return xp.concatenate([xp.broadcast_to(array, (shape[0], *columns)) for array, shape in pairs])


def stacked_terms(features: Features, shapes: Shapes) -> Terms:
    bases = [terms.basis for terms in features]
    columns = np.broadcast_shapes(*(basis.shape[:-2] for basis in bases))
    basis = xp.concatenate([xp.broadcast_to(b, columns + b.shape[-2:]) for b in bases], axis=-2)
    if features[0].offset is None:
        return Terms(basis, None)
    offsets = [terms.offset_like(len(shapes[0])) for terms in features]
    return Terms(basis, _stacked_rows(offsets, shapes))


class _StackedFilter(RowFilter):
    """Each dataset's filter on its own rows."""

    filters: list[RowFilter | None]
    lengths: tuple[int, ...] = static()

    def _each(self, values: Array, apply: Callable[[RowFilter, Array], Array]) -> Array:
        pairs = zip(self.filters, xp.split(values, np.cumsum(self.lengths[:-1])), strict=True)
        return xp.concatenate([rows if own is None else apply(own, rows) for own, rows in pairs])

    def whiten(self, values: Array) -> Array:
        return self._each(values, lambda own, rows: own.whiten(rows))

    def unwhiten(self, values: Array) -> Array:
        return self._each(values, lambda own, rows: own.unwhiten(rows))


def stacked_metric(metrics: list[Metric], shapes: Shapes) -> Metric:
    level = metrics[0].level  # it differs from 1 only where one noise level serves all datasets

    def whiten_each(values: Array) -> Array:
        parts = xp.split(values, np.cumsum([shape[0] for shape in shapes[:-1]]))
        pairs = zip(metrics, parts, strict=True)
        return xp.concatenate([m._replace(level=1.0).whiten(part).ravel() for m, part in pairs])

    if any(metric.mixing is not None or metric.operator is not None for metric in metrics):
        return Metric(level=level, operator=whiten_each)
    serial = None
    if any(metric.serial is not None for metric in metrics):
        serial = _StackedFilter([m.serial for m in metrics], tuple(shape[0] for shape in shapes))
    given = [metric.weights for metric in metrics if metric.weights is not None]
    if not given:
        return Metric(level=level, serial=serial)
    one = xp.ones((1,) * len(shapes[0]), given[0].dtype)
    weights = [one if metric.weights is None else metric.weights for metric in metrics]
    return Metric(_stacked_rows(weights, shapes), level=level, serial=serial)


def flat_terms(features: Features) -> Terms:
    ((basis, offset),) = features
    return Terms(basis.reshape(-1, basis.shape[-1]), offset.ravel())


def flat_metric(metric: Metric, shape: tuple[int, ...]) -> Metric:
    def whiten(values: Array) -> Array:
        return metric._replace(level=1.0).whiten(values.reshape(shape)).ravel()

    if metric.couples:
        return Metric(level=metric.level, operator=whiten)
    weights = None if metric.weights is None else xp.broadcast_to(metric.weights, shape).ravel()
    return Metric(weights, level=metric.level)


class Stacked(Projection):
    """The projection of one stacked problem. `as_terms` stacks the features, or their changes."""

    def __init__(self, inner: BasisProjection, as_terms: Callable[[Features], Terms]) -> None:
        self._terms = as_terms
        self.inner, self.coef, self.rank = inner, [inner.coef], [inner.rank]
        self.residual, self.magnitude = inner.residual, inner.magnitude
        self.degenerate, self.free_count = inner.degenerate, inner.free_count
        self.exact = inner.exact

    def tangent(self, change: Features) -> tuple[Array, Array]:
        return self.inner.tangent(self._terms(change))

    def normal_equations(self, jacobian: Features) -> NormalEquations:
        return self.inner.normal_equations(map_rows(self._terms, jacobian))

    def neglected(self, jacobian: Features) -> Any:
        return self.inner.neglected(map_rows(self._terms, jacobian))

    def coef_change(self, change: Features) -> Arrays:
        return [self.inner.coef_change(self._terms(change))]

    def spread(self) -> list[Spread]:
        return [self.inner.spread()]

    def penalty_part(self, values: Array) -> Array:
        return self.inner.penalty_part(values)

    def remove_range(self, values: Array) -> Array:
        return self.inner.factors.remove_range(values)

    def penalty_shares(self) -> Shares:
        return self.inner.penalty_shares()

    def penalty_rank(self) -> Any:
        return self.inner.penalty_rank()
