"""A model that JAX cannot trace, such as one in NumPy, called as it is and differenced."""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from varpro_jax._forward.base import Forward
from varpro_jax._forward.differences import jacobian_by_differences, slope_precision
from varpro_jax._forward.roughness import noise_near
from varpro_jax._jax.checked import unwrapped
from varpro_jax._jax.inputs import PyTree, as_args, flatten, is_array
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.program import UntraceableError
from varpro_jax._jax.running import HOST_ONLY, HostOnly
from varpro_jax._jax.trees import static, zeros_of
from varpro_jax._jax.widening import first_that_works, widened
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon
from varpro_jax._models.base import Features
from varpro_jax._optimize.constraints import Region

LIMITS = (
    "A model that is not written with jax.numpy works only outside jit, vmap and grad, with the "
    "default solver and at most a vp.Box. Write it with jax.numpy, or wrap it with vp.external."
)


class _Evaluation(NamedTuple):
    z: Array
    features: Features
    jacobian: Features


class BlackBox(Forward):
    """The user's model, called in NumPy on the host.

    All that its calls at one z return is one vector, the `outputs`, in which the features are
    linear. So the features' Jacobian comes from differences of that vector.
    """

    model: Any
    args: PyTree
    coordinates: Coordinates
    types: Any = static()  # the structure of y, and that of the features with their shapes
    region: Region = dataclasses.field(default_factory=Region)
    kept: _Evaluation | None = None  # at the solution, so that the errors outlive any change
    marker: HostOnly = HOST_ONLY
    noise: float = 0.0  # of the outputs relative to their norm, if it is above their epsilon
    # Errors of the model that only make it NaN.
    refusals: tuple[type[Exception], ...] = dataclasses.field(default=(), metadata={"static": True})

    @classmethod
    def of(
        cls, model: Any, args: PyTree, coordinates: Coordinates, structure: Any, start: Any
    ) -> "BlackBox":
        x = _with_scalars(coordinates.unflatten(start))
        leaves, outline = flatten(model.features(x, unwrapped(args), structure))
        shapes = tuple(
            jax.ShapeDtypeStruct(leaf.shape, np.result_type(leaf, np.float32)) for leaf in leaves
        )
        return cls(model, args, coordinates, (structure, outline, shapes))

    @classmethod
    def calling(cls, model: Any, args: PyTree, coordinates: Coordinates, *rest: Any) -> "BlackBox":
        """With integer predictors made floats, unless the model uses them as indices."""
        dtype = coordinates.unit.dtype

        def attempt(places: frozenset[int]) -> BlackBox:
            return cls.of(model, widened(args, places, dtype), coordinates, *rest)

        return first_that_works(attempt, args, dtype)

    # The outputs, and the features that they give.

    def call(self, x: PyTree) -> np.ndarray:
        features = self.model.features(_with_scalars(x), unwrapped(self.args), self.types[0])
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(features)])

    @property
    def output_size(self) -> int:
        return sum(shape.size for shape in self.types[2])

    def features_of(self, outputs: np.ndarray) -> Features:
        """Any axes before the last are kept, as the first ones of each array."""
        (_, outline, shapes), leaves, first = self.types, [], 0
        for shape in shapes:
            leaf = outputs[..., first : first + shape.size]
            leaf = leaf if shape.dtype.kind == "c" else leaf.real
            leaves.append(leaf.reshape(outputs.shape[:-1] + shape.shape))
            first += shape.size
        return outline.unflatten(leaves)

    def outputs(self, z: Array) -> np.ndarray:
        if not xp.on_host:
            raise UntraceableError(LIMITS)
        try:
            found = self.call(self.coordinates.unflatten(z))
        except self.refusals:
            found = np.full(self.output_size, np.nan)
        return found.astype(self._output_type, copy=False)

    def output_rows(self, z: Array, outputs: np.ndarray) -> np.ndarray:
        """The derivative of the outputs by each entry of z."""
        bounds: Any = self.region.limits(z)
        return jacobian_by_differences(self.outputs, z, outputs, bounds, self._eps, self.noise)

    @functools.cached_property
    def _output_type(self) -> np.dtype:
        is_complex = any(shape.dtype.kind == "c" for shape in self.types[2])
        return np.result_type(self.coordinates.unit, 1j if is_complex else 0)

    @functools.cached_property
    def _eps(self) -> float:
        return max(epsilon(self.coordinates.unit), *map(epsilon, self.types[2]))

    # The interface.

    @functools.cached_property
    def shapes(self) -> Features:
        return zeros_of(self.types[1].unflatten(self.types[2]))

    def __call__(self, z: Array) -> Features:
        if (kept := self._kept_at(z)) is not None:
            return kept.features
        self._require_unchanged()
        return self.features_of(self.outputs(z))

    def with_jacobian(self, z: Array) -> tuple[Features, Features]:
        if (kept := self._kept_at(z)) is not None:
            return kept.features, kept.jacobian
        self._require_unchanged()
        outputs = self.outputs(z)
        return self.features_of(outputs), self.features_of(self.output_rows(z, outputs))

    @property
    def precision(self) -> float:
        return max(self._eps, float(self.noise))

    @property
    def slope_precision(self) -> float:
        return slope_precision(self.precision)

    @property
    def is_traced(self) -> bool:
        return False

    @property
    def may_have_kinks(self) -> bool:
        return True

    @property
    def inputs(self) -> PyTree:
        return as_args(unwrapped(self.args)), self.model, _captured(self.model)

    def within(self, region: Region) -> Self:
        return dataclasses.replace(self, region=region)

    def in_units(self, coordinates: Coordinates) -> Self:
        return dataclasses.replace(self, coordinates=coordinates)

    def at(self, args: PyTree) -> "BlackBox":
        assert self.kept is not None
        self._require_unchanged()
        args = _as_numpy(args)
        other = BlackBox.calling(self.model, args, self.coordinates, self.types[0], self.kept.z)
        return dataclasses.replace(other, region=self.region, noise=self.noise)

    def measured_at(self, z: Any, declared: float = 0.0) -> Self:
        bounds: Any = self.region.limits(z)
        noise = noise_near(self.forgiving().outputs, z, bounds, self._eps, declared)
        return dataclasses.replace(self, noise=noise)

    def forgiving(self) -> Self:
        return dataclasses.replace(self, refusals=(Exception,))

    def keeping(self, z: Array) -> Self:
        return dataclasses.replace(self, kept=_Evaluation(z, *self.with_jacobian(z)))

    # A fit cannot copy the user's function, but it can notice that the function has changed.

    def _kept_at(self, z: Array) -> _Evaluation | None:
        is_there = self.kept is not None and xp.on_host and np.array_equal(z, self.kept.z)
        return self.kept if is_there else None

    @functools.cached_property
    def _has_changed(self) -> bool:
        if self.kept is None:
            return False
        now = jax.tree.leaves(self.features_of(self.outputs(self.kept.z)))
        for new, old in zip(now, jax.tree.leaves(self.kept.features), strict=True):
            noise = 10 * self.noise * np.abs(np.nan_to_num(old)).max(initial=0)
            if not np.allclose(new, old, 1e-9, noise, equal_nan=True):
                return True
        return False

    def _require_unchanged(self) -> None:
        if self._has_changed:
            del vars(self)["_has_changed"]  # the user may yet restore the model
            raise ValueError(
                "The model has changed since this fit, or something that it reads has. A fit "
                "cannot keep a copy of a model that is not written with jax.numpy. Fit again."
            )


def _captured(model: Any) -> list[Any]:
    """The arrays that a model's functions read besides their arguments."""
    found = []
    for field in vars(model).values():
        function = inspect.unwrap(field)
        if inspect.isfunction(function):
            variables = inspect.getclosurevars(function)
            values = *variables.nonlocals.values(), *variables.globals.values()
            found += [value for value in values if is_array(value)]
    return found


def _with_scalars(x: PyTree) -> PyTree:
    """Plain Python takes NumPy's scalars for floats, which it does not arrays without axes."""
    if type(x) is np.ndarray:
        return x[()]
    return jax.tree.map(lambda leaf: leaf[()] if type(leaf) is np.ndarray else leaf, x)


def _as_numpy(args: PyTree) -> PyTree:
    return _with_scalars(jax.tree.map(lambda v: np.asarray(v) if is_array(v) else v, args))
