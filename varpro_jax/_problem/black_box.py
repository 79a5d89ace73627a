"""A model that JAX cannot trace, such as one in NumPy, called as it is and differenced."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import PyTree, flatten, is_array
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.program import UntraceableError
from varpro_jax._jax.running import HOST_ONLY, HostOnly
from varpro_jax._jax.trees import static, zeros_of
from varpro_jax._jax.widening import first_that_works, widened
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon
from varpro_jax._models.base import Features, Model
from varpro_jax._optimize.constraints import Region
from varpro_jax._problem.differences import jacobian_by_differences
from varpro_jax._problem.forward_base import Forward

LIMITS = (
    "A model that is not written with jax.numpy works only outside jit, vmap and grad, with the "
    "default solver and at most a vp.Box. Write it with jax.numpy, or wrap it with vp.external."
)


class _Evaluation(NamedTuple):
    z: Array
    features: Features
    jacobian: Features


class BlackBox(Forward):
    """The user's model, called in NumPy on the host."""

    model: Model
    args: PyTree
    coordinates: Coordinates
    types: Any = static()  # the structure of y, and that of the features with their shapes
    region: Region = dataclasses.field(default_factory=Region)
    kept: _Evaluation | None = None  # at the solution, so that the errors outlive any change
    marker: HostOnly = HOST_ONLY

    @classmethod
    def of(
        cls, model: Model, args: PyTree, coordinates: Coordinates, structure: Any, start: Any
    ) -> "BlackBox":
        features = model.features(coordinates.unflatten(start), args, structure)
        leaves, outline = flatten(features)
        shapes = tuple(
            jax.ShapeDtypeStruct(leaf.shape, np.result_type(leaf, np.float32)) for leaf in leaves
        )
        return cls(model, args, coordinates, (structure, outline, shapes))

    @property
    def shapes(self) -> Features:
        return zeros_of(self.types[1].unflatten(self.types[2]))

    @property
    def precision(self) -> float:
        return max(epsilon(self.coordinates.unit), *map(epsilon, self.types[2]))

    @property
    def slope_precision(self) -> float:
        return self.precision**0.5

    @property
    def is_traced(self) -> bool:
        return False

    @property
    def may_have_kinks(self) -> bool:
        return True

    @property
    def ignores_x(self) -> bool:
        return getattr(self.model, "ignores_x", False)

    def within(self, region: Region) -> "BlackBox":
        return dataclasses.replace(self, region=region)

    def in_units(self, coordinates: Coordinates) -> "BlackBox":
        return dataclasses.replace(self, coordinates=coordinates)

    def at(self, args: PyTree) -> "BlackBox":
        """The same model at other args."""
        assert self.kept is not None
        self._require_unchanged()
        args = _as_numpy(args)
        other = BlackBox.calling(self.model, args, self.coordinates, self.types[0], self.kept.z)
        return other.within(self.region)

    @classmethod
    def calling(cls, model: Model, args: PyTree, *rest: Any) -> "BlackBox":
        """With integer predictors made floats, unless the model uses them as indices."""
        dtype = rest[0].unit.dtype
        return first_that_works(
            lambda marks: cls.of(model, widened(args, marks, dtype), *rest), args, dtype
        )

    def keeping(self, z: Array) -> "BlackBox":
        return dataclasses.replace(self, kept=_Evaluation(z, *self.with_jacobian(z)))

    @functools.cached_property
    def _has_changed(self) -> bool:
        if self.kept is None:
            return False
        pairs = zip(self._leaves(self.kept.z), jax.tree.leaves(self.kept.features), strict=True)
        return not all(np.allclose(now, then, 1e-9, 0, equal_nan=True) for now, then in pairs)

    def _require_unchanged(self) -> None:
        if self._has_changed:
            del vars(self)["_has_changed"]  # the user may yet restore the model
            raise ValueError(
                "The model has changed since this fit, or something that it reads has. A fit "
                "cannot keep a copy of a model that is not written with jax.numpy. Fit again."
            )

    def _leaves(self, z: Array) -> list[Any]:
        if not xp.on_host:
            raise UntraceableError(LIMITS)
        x, real = self.coordinates.unflatten(z), z.dtype
        leaves = jax.tree.leaves(self.model.features(_with_scalars(x), self.args, self.types[0]))
        return [
            np.array(leaf, np.result_type(real, 1j if leaf.dtype.kind == "c" else 0))
            for leaf in leaves
        ]

    def _kept_at(self, z: Array) -> _Evaluation | None:
        is_there = xp.on_host and self.kept is not None and np.array_equal(z, self.kept.z)
        return self.kept if is_there else None

    def __call__(self, z: Array) -> Features:
        if (kept := self._kept_at(z)) is not None:
            return kept.features
        self._require_unchanged()
        return self.types[1].unflatten(self._leaves(z))

    def with_jacobian(self, z: Array) -> tuple[Features, Features]:
        if (kept := self._kept_at(z)) is not None:
            return kept.features, kept.jacobian
        self._require_unchanged()
        if hasattr(self.model, "with_jacobian") and xp.on_host:  # that of `curve_fit` has its own
            unit = self.coordinates.unit
            features, jacobian = self.model.with_jacobian(z * unit)
            return features, jax.tree.map(lambda rows: (rows.T * unit).T, jacobian)
        leaves, (_, outline, shapes) = self._leaves(z), self.types

        def joined(leaves: list[Any]) -> Any:
            return np.concatenate([leaf.ravel() for leaf in leaves])

        endless = xp.full_like(z, np.inf)
        bounds = self.region.project(-endless), self.region.project(endless)
        eps = max(epsilon(z), *map(epsilon, shapes))
        rows = jacobian_by_differences(
            lambda z: joined(self._leaves(z)), z, joined(leaves), bounds, eps
        )
        parts = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        jacobian = [
            (part if leaf.dtype.kind == "c" else part.real).reshape(z.size, *leaf.shape)
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        return outline.unflatten(leaves), outline.unflatten(jacobian)


def _with_scalars(x: PyTree) -> PyTree:
    """Plain Python takes NumPy's scalars for floats, which it does not arrays without axes."""
    if type(x) is np.ndarray:
        return x[()]
    return jax.tree.map(lambda leaf: leaf[()] if type(leaf) is np.ndarray else leaf, x)


def _as_numpy(args: PyTree) -> PyTree:
    return _with_scalars(jax.tree.map(lambda v: np.asarray(v) if is_array(v) else v, args))
