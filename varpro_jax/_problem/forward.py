"""A model's features as a function of the solver's coordinates, with their Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._jax.derivatives import tangent_of, value_and_jacobian, with_derivative
from varpro_jax._jax.inputs import PyTree, flatten, real_dtype
from varpro_jax._jax.namespace import frozen
from varpro_jax._jax.program import Bound, trace, trace_once
from varpro_jax._jax.running import kernel
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector
from varpro_jax._models.base import Features, Model

# Up to this many numbers, derivatives in them ignore a model that is NaN at deleted points.
_MOST_IN_FORWARD_MODE = 16


class Forward(Node):
    """The user's model, traced."""

    program: Bound
    coordinates: Coordinates

    @classmethod
    def of(cls, model: Model, args: PyTree, coordinates: Coordinates, structure: Any) -> "Forward":
        x = coordinates.unravel(coordinates.unit)
        return cls(trace_features(model, args, x, structure, coordinates.unit.dtype), coordinates)

    @property
    def shapes(self) -> Features:
        return self.program.code.example

    def __call__(self, z: Array) -> Features:
        return self.program(self.coordinates.unflatten(z))

    def with_jacobian(self, z: Array) -> tuple[Features, Features]:
        return traced_jacobian(self, z)


traced_jacobian = kernel(value_and_jacobian)


def trace_features(model: Model, args: PyTree, x: PyTree, structure: Any, dtype: Any) -> Bound:
    """The model's features as a function of x. `structure` is that of y."""
    tracer = trace_once if model.is_traced else trace
    return tracer(_Features(structure, dtype), (model, args), x).with_first(model, args)


class _Features(NamedTuple):
    structure: Any
    dtype: Any

    def __call__(self, given: tuple[Model, PyTree], x: PyTree) -> Features:
        def widened(feature: Array) -> Array:
            is_complex = jnp.iscomplexobj(feature)
            return feature.astype(
                jnp.promote_types(self.dtype, "complex64" if is_complex else bool)
            )

        model, args = given
        return jax.tree.map(widened, model.features(x, args, self.structure))


def in_forward_mode(function: Callable[[Any], PyTree], inputs: PyTree) -> PyTree:
    """`function(inputs)`, whose derivatives in a few numbers always go by way of its Jacobian.

    The function masks deleted points. Reverse mode would still spread 0 × NaN from them.
    """
    return with_derivative(_ByJacobian(function), inputs, function(frozen(inputs)))


class _ByJacobian(NamedTuple):
    function: Callable[[Any], PyTree]

    def __call__(self, inputs: PyTree, tangents: PyTree, _: PyTree) -> PyTree:
        leaves, structure = flatten(inputs)
        changes = structure.flatten_up_to(tangents)
        few = tuple(
            i
            for i, change in enumerate(changes)
            if change is not None and change.size <= _MOST_IN_FORWARD_MODE
        )
        others = [None if i in few else change for i, change in enumerate(changes)]
        _, total = tangent_of(self.function, inputs, structure.unflatten(others))
        if not few:
            return total
        jacobian = in_forward_mode(_Jacobian(self.function, few), inputs)
        step = as_real_vector([changes[i] for i in few])

        def add(own: Array, rows: Array) -> Array:
            return own + jnp.tensordot(step, rows, 1, precision="highest")

        return jax.tree.map(add, total, jacobian)


class _Jacobian(NamedTuple):
    function: Callable[[Any], PyTree]
    places: tuple[int, ...]  # of the leaves that vary

    def __call__(self, inputs: PyTree) -> PyTree:
        leaves, structure = flatten(inputs)
        varied = [leaves[i] for i in self.places]
        layout = Coordinates.of(varied, real_dtype(varied))

        def of_vector(vector: Array) -> PyTree:
            new = dict(zip(self.places, layout.unravel(vector), strict=True))
            cast = (new[i].astype(v.dtype) if i in new else v for i, v in enumerate(leaves))
            return self.function(structure.unflatten(cast))

        return value_and_jacobian(of_vector, layout.ravel(varied))[1]
