"""`separate`: a plain model as a separable one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Dataset, Metric
from varpro_jax._jax.inputs import (
    PyTree,
    as_args,
    as_floats,
    is_array,
    real_dtype,
    require_callable,
)
from varpro_jax._jax.namespace import on_host, xp
from varpro_jax._jax.program import trace
from varpro_jax._jax.running import can_use_host
from varpro_jax._jax.trees import Node, as_function, static
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._models.base import (
    Features,
    Fittable,
    LinearPart,
    Model,
    Projection,
    require_shaped_like,
)
from varpro_jax._models.golub_pereyra import BasisProjection
from varpro_jax._models.layouts import Terms
from varpro_jax._models.linearity import linear_entries
from varpro_jax._models.plain import Plain
from varpro_jax._models.separable import Coefficients, Separable
from varpro_jax._models.shared import Stacked, flat_metric, flat_terms


class Split(Node):
    """A function of x as one of its nonlinear entries and its linear ones."""

    function: Callable[[PyTree, PyTree], Any]
    coordinates: Coordinates
    is_linear: tuple[bool, ...] = static()

    def merge(self, nonlinear: Array, linear: Array) -> PyTree:
        """Each leaf is made only of the parts that it needs, so that no other gets a derivative."""
        is_linear, leaves, start = np.array(self.is_linear), [], 0
        places = np.where(is_linear, np.cumsum(is_linear), np.cumsum(~is_linear)) - 1
        for slot, other in zip(self.coordinates.slots, self.coordinates.others, strict=True):
            if slot is None:
                leaves.append(other)
                continue
            own, at = is_linear[start : start + slot.size], places[start : start + slot.size]
            start += slot.size
            if own.all() or not own.any():
                first = int(at[0]) if at.size else 0
                values = (linear if own.any() else nonlinear)[first : first + slot.size]
            else:
                values = xp.concatenate([nonlinear, linear])[at + own * len(nonlinear)]
            leaves.append(values.reshape(slot.shape))
        return self.coordinates.structure.unflatten(leaves)

    def shaped(self, nonlinear: Array, args: PyTree, linear: Array | None = None) -> Array:
        linear = xp.zeros(sum(self.is_linear), nonlinear.dtype) if linear is None else linear
        return xp.asarray(self.function(self.merge(nonlinear, linear), args))

    def at(self, nonlinear: Array, args: PyTree, linear: Array | None = None) -> Array:
        return xp.ravel(self.shaped(nonlinear, args, linear))

    def offset(self, nonlinear: Array, args: PyTree) -> Array:
        return self.at(nonlinear, args)

    def basis(self, nonlinear: Array, args: PyTree) -> Array:
        return self.terms(nonlinear, args).basis

    def terms(self, nonlinear: Array, args: PyTree) -> Terms:
        return flat_terms([self.shaped_terms(nonlinear, args)])

    def shaped_terms(self, nonlinear: Array, args: PyTree) -> Terms:
        units = np.eye(sum(self.is_linear), dtype=nonlinear.dtype)
        offset, push = jax.linearize(lambda c: self.shaped(nonlinear, args, c), 0 * units[0])
        if len(units) > 8:
            return Terms(jax.vmap(push, out_axes=-1)(units), offset)
        return Terms(xp.stack([push(unit) for unit in units], axis=-1), offset)


class _Part(Fittable):
    """One function of a split model. The offset is the whole model, if nothing is linear."""

    split: Split
    name: str = eqx.field(static=True)

    def __call__(self, nonlinear: Array, args: PyTree) -> Array:
        return getattr(self.split, self.name)(nonlinear, args)

    def for_data(self, y: PyTree) -> Model:
        return Plain(_Part(self.split, "shaped") if _has_several_axes(y) else self)


def _has_several_axes(y: PyTree) -> bool:
    return is_array(y) and y.ndim > 1


class _Separated(Separable):
    """It takes y flattened, or in the shape that the function returns."""

    def for_data(self, y: PyTree) -> Model:
        return _Shaped(self) if _has_several_axes(y) else self


class _Shaped(Model):
    flat: Any

    def features(self, x: PyTree, args: PyTree, structure: Any) -> Features:
        return [self.flat.basis.split.shaped_terms(x, args)]

    def linear_part(
        self, features: Features, datasets: list[Dataset], structure: Any
    ) -> LinearPart:
        require_shaped_like([features[0].offset], datasets, "The model")
        flat = Dataset(datasets[0].y.ravel(), None, "y")
        part = self.flat.linear_part([flat_terms(features)], [flat], structure)
        return _ShapedCoefficients(part.restrictions, part.exact)


class _ShapedCoefficients(Coefficients):
    """One vector of coefficients for a y with several axes, as the basis has before its last."""

    def predict(self, features: Features, coef: Arrays) -> Arrays:
        return [self.predict_linear(features, coef)[0] + features[0].offset]

    def predict_linear(self, features: Features, coef: Arrays) -> Arrays:
        return [xp.sum(features[0].basis * coef[0], axis=-1)]

    def project(
        self,
        features: Features,
        targets: Arrays,
        metrics: list[Metric],
        solved: Arrays | None = None,
        keep: bool = False,
        near: Arrays | None = None,
    ) -> Projection:
        (target,), known = targets, (solved[0] if solved else None, near[0] if near else None)
        problem = flat_terms(features), target.ravel(), flat_metric(metrics[0], target.shape)
        inner = BasisProjection(*problem, self.restrictions[0], *known, keep, self.exact)
        return Stacked(inner, flat_terms)

    def needed(self, features: Features, datasets: list[Dataset]) -> Features:
        return [Terms(datasets[0].present[..., None], datasets[0].present)]

    def reported_ranks(
        self, features: Features, metrics: list[Metric], ranks: Arrays, datasets: list[Dataset]
    ) -> Arrays:
        return ranks


class Separation(eqx.Module):
    """The result of `vp.separate`.

    Attributes:
        model: for `vp.fit`: a `vp.Separable`, unless nothing is linear. It takes y in the shape
            that the function returns, or flattened.
        x0: its start, the nonlinear entries of the given x0 as a vector.
    """

    model: Any
    x0: Array
    _split: Split = eqx.field(repr=False)

    @property
    def linear(self) -> PyTree:
        """Booleans shaped like the given x0: which entries are linear."""
        marks = self._split.coordinates.unravel(xp.array(self._split.is_linear), keep_others=False)
        return jax.tree.map(xp.asarray, marks)

    def merge(self, x: Array, coef: Array | None) -> PyTree:
        """A pytree like the given x0, from a fit's `x` and `coef` or from their standard errors."""
        return self._split.merge(x, x[:0] if coef is None else coef)


def _separate(model: Any, x0: PyTree, args: PyTree) -> Separation:
    coordinates = Coordinates.of(x0, real_dtype(x0))
    if coordinates.has_complex or not coordinates.unit.size:
        raise TypeError("x0 must hold real numbers, and at least one.")
    vector = coordinates.ravel(x0)

    def of_vector(given: Any, v: Array) -> PyTree:
        return as_floats(given[0](coordinates.unravel(v), given[1]))

    code = trace(of_vector, (model, args), vector).code
    if not isinstance(code.shapes, jax.ShapeDtypeStruct):
        raise ValueError("The model must return one array. For several, write a vp.Separable.")
    is_linear = linear_entries(code, 1)
    split = Split(model, coordinates, is_linear)
    offset = _Part(split, "offset")
    kind: Any = _Separated if code.shapes.ndim > 1 else Separable
    separable = kind(_Part(split, "basis"), offset) if any(is_linear) else offset
    return Separation(separable, vector[np.flatnonzero(~np.array(is_linear))], split)


def separate(model: Callable[[PyTree, PyTree], Any], x0: PyTree, args: PyTree = None) -> Separation:
    """Find the entries c of x in which `model(x, args)` is affine, and make it a `vp.Separable`.

    The test follows the traced operations and looks at no values. An entry counts as nonlinear if
    it reaches any operation but sums, rearrangements, and products with what is not itself linear.
    So in `a * b` neither is linear, nor is anything in a loop or in a complex model.

    Args:
        model: a function `model(x, args)` in `jax.numpy` that returns one array.
        x0: the start, any pytree of real numbers. The values of its linear entries are not used.
        args: passed on to the model.

    >>> t = jnp.linspace(0, 2, 20)
    >>> parts = vp.separate(lambda x, t: x[0] * jnp.exp(-x[1] * t) + x[2], [0, 1, 0], t)
    >>> parts.linear.tolist()
    [True, False, True]
    >>> fit = vp.fit(parts.model, parts.x0, 3 * jnp.exp(-2 * t) + 1, t)
    >>> parts.merge(fit.x, fit.coef).round(4).tolist()
    [3.0, 2.0, 1.0]
    """
    require_callable(model, "model", "model(x, args)")
    inputs = as_function(model), as_floats(x0), as_args(args)
    if not can_use_host(jax.tree.leaves(inputs)):
        return _separate(*inputs)
    with on_host():
        found = _separate(*inputs)
    return Separation(found.model, jax.device_put(found.x0), found._split)
