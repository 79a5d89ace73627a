"""The f of `curve_fit` as a model, with the parameters that it is linear in projected out.

If JAX can trace f, linearity is proved from its operations. If not, f is a black box, and
linearity is guessed by probing.
"""

import abc
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._curve_fit.arguments import restricts
from varpro_jax._curve_fit.probing import Prober, Stencil
from varpro_jax._data import Dataset
from varpro_jax._forward.base import Forward
from varpro_jax._forward.black_box import BlackBox
from varpro_jax._forward.traced import Traced
from varpro_jax._jax.checked import (
    checked_trace,
    computes,
    faithful_args,
    real_values,
    unwrapped,
    verbatim_args,
)
from varpro_jax._jax.inputs import PyTree, as_args, as_floats, broadcasts, flatten, is_array
from varpro_jax._jax.program import Program, trace_once
from varpro_jax._jax.trees import Packed
from varpro_jax._jax.widening import first_that_works, widened
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon
from varpro_jax._models.base import Features, LinearPart, Model
from varpro_jax._models.linearity import linear_entries
from varpro_jax._models.plain import Plain
from varpro_jax._models.separable import Separable
from varpro_jax._models.separation import Split


class Function(NamedTuple):
    """What the user gave to describe f."""

    f: Callable[..., Any]
    jac: Callable[..., Any] | None
    shape: tuple[int, ...]  # of ydata
    whitening: Any  # the matrix that ydata was multiplied by, or None
    bounds: tuple[Any, Any]
    epsfcn: float
    is_real: bool = False  # whether only the real part of its values is meant

    def _shaped(self, values: Any, space: Any) -> Any:
        if values.shape != self.shape and self.shape:
            if not broadcasts(values.shape, self.shape):
                raise ValueError(
                    f"f(xdata, ...) returned shape {values.shape}, but ydata has shape "
                    f"{self.shape}."
                )
            values = space.broadcast_to(values, self.shape)
        values = values.real if self.is_real else values
        return values if self.whitening is None else self.whitening @ values.ravel()

    def in_jax(self, xdata: Any, parameters: Sequence[Any]) -> Any:
        values = as_floats(self.f(unwrapped(xdata), *parameters))
        return self._shaped(values if is_array(values) else jnp.asarray(values), jnp)

    def as_returned(self, xdata: Any, parameters: Any) -> np.ndarray:
        return self._shaped(np.asarray(self.f(unwrapped(xdata), *parameters)), np)

    def in_numpy(self, xdata: Any, parameters: Any) -> np.ndarray:
        values = self.as_returned(xdata, parameters)
        # A copy, as f may return the same buffer each time.
        return values.astype(complex if values.dtype.kind == "c" else float).ravel()

    def rows(self, xdata: Any, parameters: Any, size: int) -> np.ndarray:
        """The user's Jacobian, with a row for each parameter."""
        assert self.jac is not None
        found = self.jac(unwrapped(xdata), *parameters)
        found = found.toarray() if hasattr(found, "toarray") else np.asarray(found)
        wanted = (size, len(parameters))
        if found.size != math.prod(wanted) or (found.ndim == 2 and found.shape != wanted):
            raise ValueError(f"jac returned shape {found.shape}, and must return {wanted}.")
        found = (found.real if self.is_real else found).reshape(wanted) + 0.0
        return (found if self.whitening is None else self.whitening @ found).T


class Formula(Model):
    """A model whose x holds f's nonlinear parameters, and whose coefficients are the others."""

    function: Function
    is_linear: tuple[bool, ...] = eqx.field(static=True)
    is_bounded: bool = eqx.field(static=True)  # in the linear parameters
    size: int = eqx.field(static=True)  # how many values f returns

    is_guessed: ClassVar[bool]  # whether its linearity rests on a few values, and not on proof

    # Equinox would make each method a pytree, which takes longer than a call of f.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def holds_at(self, parameters: np.ndarray, xdata: Any) -> bool:
        """Whether it gives what f does on the user's own xdata."""

    @property
    @abc.abstractmethod
    def is_complex(self) -> bool: ...

    def for_data(self, y: PyTree) -> Model:
        """A search may explore a sample of the points."""
        if y.size == self.size:
            return self
        function = self.function._replace(shape=y.shape)
        return dataclasses.replace(self, function=function, size=y.size)

    def features(self, x: PyTree, args: PyTree, structure: Any) -> Features:
        return self.own_forward(args, Coordinates.of(x, x.dtype), structure)(x)

    def linear_part(
        self, features: Features, datasets: list[Dataset], structure: Any
    ) -> LinearPart:
        f, linear = self.function.f, np.flatnonzero(self.is_linear)
        bounds = [side[linear] for side in self.function.bounds] if self.is_bounded else []
        model = Separable(f, None, *bounds) if len(linear) else Plain(f)
        return model.linear_part(features, datasets, structure)


def _bounds_linear(function: Function, is_linear: Sequence[bool]) -> bool:
    return restricts(*function.bounds, np.flatnonzero(is_linear))


class TracedFormula(Formula):
    program: Program  # of xdata and all the parameters
    is_guessed: ClassVar[bool] = False

    @classmethod
    def of(cls, function: Function, xdata: Any, point: Sequence[Any]) -> "TracedFormula":
        """f, checked at this point. It raises whatever keeps JAX from tracing f truly."""
        dtype = point[0].dtype

        def attempt(places: frozenset[int]) -> Program:
            def values(xdata: Any, parameters: Sequence[Any]) -> Array:
                return function.in_jax(widened(xdata, places, dtype), parameters)

            return checked_trace(values, xdata, tuple(point))

        program = first_that_works(attempt, xdata, dtype)
        is_linear = linear_entries(program.code, len(point))
        size = program.code.shapes.size
        return cls(function, is_linear, _bounds_linear(function, is_linear), size, program)

    @property
    def is_complex(self) -> bool:
        return self.program.code.shapes.dtype.kind == "c"

    def holds_at(self, parameters: np.ndarray, xdata: Any) -> bool:
        point = tuple(map(np.asarray, parameters))
        own = faithful_args(lambda xdata: self.function.in_jax(xdata, point), xdata, as_args(xdata))
        expected = real_values(self.function.in_jax, own, point)
        if len(Packed.of((own, point)).dynamic) != len(self.program.code.input_types):
            return False  # f was traced on a table's columns, and now shows that it needs the table
        return expected is None or computes(self.program, (own, point), expected)

    def own_forward(self, args: PyTree, coordinates: Coordinates, structure: Any) -> Forward:
        program = self.program
        if program.code.shapes.size != self.size:
            point = [jax.ShapeDtypeStruct((), coordinates.unit.dtype)] * len(self.is_linear)
            program = TracedFormula.of(self.function, args, point).program
        given = program, Packed.of(args).dynamic
        features = trace_once(_Terms(self.is_linear), given, coordinates.unit)
        return Traced(features.with_first(given), coordinates)


@dataclasses.dataclass(frozen=True)
class _Terms:
    is_linear: tuple[bool, ...]

    def __call__(self, given: tuple[Program, Any], nonlinear: Array) -> Features:
        program, xdata = given

        def values(parameters: Sequence[Any], xdata: Any) -> Array:
            found = program(xdata, parameters)
            return found.astype(jnp.promote_types(found.dtype, nonlinear.dtype))

        layout = Coordinates.of((0.0,) * len(self.is_linear), nonlinear.dtype)
        split = Split(values, layout, self.is_linear)
        return [(split.terms if any(self.is_linear) else split.at)(nonlinear, xdata)]


class ProbedFormula(Formula):
    stencil: Stencil
    dtype: np.dtype = eqx.field(static=True)  # of what f returns
    is_guessed: ClassVar[bool] = True

    @classmethod
    def of(
        cls, function: Function, xdata: Any, points: Sequence[np.ndarray], size: float | None
    ) -> "ProbedFormula":
        """f, probed at one point or at the best of several, for data of this size.

        With no size, no parameter is taken as linear. It raises if f refuses all the points.
        """
        values = functools.partial(function.in_numpy, xdata)
        example = _first_value(functools.partial(function.as_returned, xdata), points)
        dtype = np.result_type(example, np.float32 if example.dtype.kind in "fc" else float)
        if size is None or dtype.kind == "c":  # the coefficients would be complex too
            stencil = Stencil.of_none(len(points[0]))
        else:
            prober = Prober(values, function.bounds, epsilon(dtype), size)
            stencil = prober.best_stencil(points)
        is_linear = tuple(stencil.is_linear.tolist())
        is_bounded = _bounds_linear(function, is_linear)
        return cls(function, is_linear, is_bounded, example.size, stencil, dtype)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def holds_at(self, parameters: np.ndarray, xdata: Any) -> bool:
        values = functools.partial(self.function.in_numpy, verbatim_args(xdata))
        return self.stencil.holds_at(values, parameters, epsilon(self.dtype))

    def own_forward(self, args: PyTree, coordinates: Coordinates, structure: Any) -> Forward:
        samples = np.zeros((len(self.stencil), self.size), self.dtype)
        leaves, outline = flatten([self.stencil.features(samples)])
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, self.dtype) for leaf in leaves)
        return _Sampled(self, args, coordinates, (structure, outline, shapes))


def _first_value(values: Callable[[Any], np.ndarray], points: Sequence[Any]) -> np.ndarray:
    """At any of the points that f accepts."""
    for point in points[:-1]:
        with contextlib.suppress(Exception):
            return values(point)
    return values(points[-1])


class _Sampled(BlackBox):
    """Its outputs are the values of f on the stencil."""

    def call(self, x: PyTree) -> np.ndarray:
        values = functools.partial(self.model.function.in_numpy, self.args)
        return self.model.stencil.sample(values, x).ravel()

    @property
    def output_size(self) -> int:
        return len(self.model.stencil) * self.model.size

    def features_of(self, outputs: np.ndarray) -> Features:
        stencil = self.model.stencil
        samples = outputs.reshape(*outputs.shape[:-1], len(stencil), self.model.size)
        return [stencil.features(samples)]

    def output_rows(self, z: Array, outputs: np.ndarray) -> np.ndarray:
        function, stencil, unit = self.model.function, self.model.stencil, self.coordinates.unit
        if function.jac is None:
            return super().output_rows(z, outputs)
        rows = stencil.sample(lambda p: function.rows(self.args, p, self.model.size), z * unit)
        rows = rows.swapaxes(0, 1)[~stencil.is_linear].reshape(z.size, outputs.size)
        return rows * unit[:, None]

    @property
    def slope_precision(self) -> float:
        return super().slope_precision if self.model.function.jac is None else self.precision

    @property
    def ignores_x(self) -> bool:
        stencil = self.model.stencil
        return len(stencil.ignored) + len(stencil.linear) == len(stencil.base)

    @property
    def inputs(self) -> PyTree:
        return as_args(unwrapped(self.args))

    def measured_at(self, z: Any, declared: float = 0.0) -> Any:
        return super().measured_at(z, self.model.function.epsfcn)
