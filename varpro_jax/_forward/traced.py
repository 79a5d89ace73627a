"""A model's features as a function of the solver's coordinates, traced if that is possible."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._forward.base import Forward, traced_jacobian
from varpro_jax._forward.black_box import BlackBox
from varpro_jax._forward.differences import repaired
from varpro_jax._jax.checked import checked_trace, coarsest_epsilon, unwrapped
from varpro_jax._jax.derivatives import tangent_of, value_and_jacobian, with_derivative
from varpro_jax._jax.inputs import PyTree, flatten, real_dtype
from varpro_jax._jax.namespace import frozen, when, xp
from varpro_jax._jax.program import Bound, Program, instead_of_tracing, trace, trace_once
from varpro_jax._jax.widening import first_that_works, widened
from varpro_jax._linalg.coordinates import SMALL, Coordinates
from varpro_jax._linalg.dense import as_real_vector, epsilon
from varpro_jax._models.base import Features, Model
from varpro_jax._models.linearity import AFFINE, linear_entries
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import irregular

# Up to this many numbers, derivatives in them ignore a model that is NaN at deleted points.
_MOST_IN_FORWARD_MODE = 16


# A model made of only these has a finite derivative wherever it is finite itself.
_REGULAR = AFFINE | {"mul", "dot_general", "exp", "sin", "cos", "tanh", "square"}
_REGULAR |= {"convert_element_type", "max", "min", "lt", "le", "gt", "ge", "erf", "erfc"}
_KINKED = frozenset(("abs", "max", "min", "clamp", "select_n", "reduce_max", "reduce_min", "cond"))
_KINKED |= {"sort", "rem", "pure_callback"}


class Traced(Forward):
    """The user's model as a program, which JAX differentiates and compiles."""

    program: Bound
    coordinates: Coordinates
    region: Region = dataclasses.field(default_factory=Region)  # which differences must stay in

    @property
    def shapes(self) -> Features:
        return self.program.code.example

    @property
    def precision(self) -> float:
        return max(epsilon(self.coordinates.unit), coarsest_epsilon(self.program.code, self._is_x))

    @property
    def inputs(self) -> PyTree:
        return self.program

    @property
    def linear_entries(self) -> tuple[bool, ...]:
        return linear_entries(trace_once(_as_vector, self, self.coordinates.unit).code, 1)

    @property
    def may_have_kinks(self) -> bool:
        return not _KINKED.isdisjoint(self._operations_on_x)

    @property
    def may_need_repair(self) -> bool:
        """Whether to look for derivatives that are NaN where the features are finite."""
        if not 0 < self.coordinates.unit.size <= SMALL:
            return False
        return xp.on_host or not (self.program.code.is_costly or self._operations_on_x <= _REGULAR)

    @property
    def ignores_x(self) -> bool:
        return not any(self.program.code.depends_on(self._is_x))

    @property
    def _is_x(self) -> tuple[bool, ...]:
        first = len(self.program.first)
        return tuple(i >= first for i in range(len(self.program.code.input_types)))

    @property
    def _operations_on_x(self) -> frozenset[str]:
        return self.program.code.operations_on(self._is_x)

    def within(self, region: Region) -> "Traced":
        return dataclasses.replace(self, region=frozen(region))

    def in_units(self, coordinates: Coordinates) -> "Traced":
        return dataclasses.replace(self, coordinates=coordinates)

    def at(self, program: Bound) -> "Traced":
        return dataclasses.replace(self, program=program)

    def __call__(self, z: Array) -> Features:
        return self.program(self.coordinates.unflatten(z))

    def with_jacobian(self, z: Array) -> tuple[Features, Features]:
        features, jacobian = traced_jacobian(self, z)
        if not self.may_need_repair:
            return features, jacobian
        pairs = zip(jax.tree.leaves(features), jax.tree.leaves(jacobian), strict=True)
        broken = [
            xp.any(xp.isfinite(values) & ~xp.isfinite(rows.sum(axis=0))) for values, rows in pairs
        ]

        def repair(rows: Features) -> Features:
            function, at, values = frozen((self, z, features))
            return repaired(function, self.region, at, values, rows, self.precision)

        return features, when(functools.reduce(xp.logical_or, broken), repair, jacobian)


def _as_vector(forward: Traced, x: Array) -> Array:
    return as_real_vector(forward.program(forward.coordinates.unravel(x)))


def forward_of(
    model: Model, args: PyTree, coordinates: Coordinates, structure: Any, start: Array | None
) -> Forward:
    """The model traced or, if that fails or gives other values, as a black box.

    Both need a real call, which is made at `start`. Without one, the trace is all there is.
    """
    if (own := model.own_forward(args, coordinates, structure)) is not None:
        return own
    is_real = xp.on_host and start is not None
    x = coordinates.unravel(coordinates.unit)
    if xp.on_host and start is not None:
        x = coordinates.unflatten(start)
    try:
        program = trace_features(model, args, x, structure, coordinates.unit.dtype, is_real)
    except Exception as error:
        if not is_real:
            raise
        with instead_of_tracing(error):
            return BlackBox.calling(model, args, coordinates, structure, start)
    return Traced(program, coordinates)


def probe_point(start: Array, region: Region) -> Array:
    """A point beside the start at which to check a trace, as zeros or ones may hide a term."""
    if not (xp.on_host and region.is_box):
        return start
    step = (0.002 + 0.001 * irregular(start)) * xp.where(start == 0, 1, start)
    outward = region.project(start + step)
    return xp.where(outward == start, region.project(start - step), outward)


def trace_features(
    model: Model, args: PyTree, x: PyTree, structure: Any, dtype: Any, is_checked: bool = True
) -> Bound:
    """The model's features as a function of x. `structure` is that of y."""
    tracer = checked_trace if is_checked else trace

    def attempt(places: frozenset[int]) -> Program:
        program = tracer(_Features(structure, dtype, places), (model, args), x)
        if places and "pure_callback" in program.code.operations:
            raise TypeError("A simulator outside JAX gets its args as they are.")
        return program

    return first_that_works(attempt, args, np.dtype(dtype)).with_first(model, args)


@dataclasses.dataclass(frozen=True)
class _Features:
    structure: Any
    dtype: Any
    places: frozenset[int]  # of the leaves of args that are widened

    def __call__(self, given: tuple[Model, PyTree], x: PyTree) -> Features:
        def in_type(feature: Array) -> Array:
            is_complex = jnp.iscomplexobj(feature)
            return feature.astype(
                jnp.promote_types(self.dtype, "complex64" if is_complex else bool)
            )

        model, args = given
        args = unwrapped(widened(args, self.places, self.dtype))
        return jax.tree.map(in_type, model.features(x, args, self.structure))


def in_forward_mode(function: Callable[[Any], PyTree], inputs: PyTree) -> PyTree:
    """`function(inputs)`, whose derivatives in a few numbers always go by way of its Jacobian.

    The function masks deleted points. Reverse mode would still spread 0 × NaN from them.
    """
    return with_derivative(_ByJacobian(function), inputs, function(frozen(inputs)))


@dataclasses.dataclass(frozen=True)
class _ByJacobian:
    function: Callable[[Any], PyTree]

    def __call__(self, inputs: PyTree, tangents: PyTree, _: PyTree) -> PyTree:
        _, structure = flatten(inputs)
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


@dataclasses.dataclass(frozen=True)
class _Jacobian:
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
