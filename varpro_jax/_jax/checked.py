"""Traces that are checked against the user's function, called as the user would call it.

A trace can succeed and yet compute something else, as when the function catches the error that a
tracer causes and takes another branch. So the function is first called on real values, and the
trace must give the same. That order also lets the function fill any cache of its own with real
arrays, where a trace would leave its tracers.
"""

import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from varpro_jax._jax.eager import TooCostly, call_eagerly
from varpro_jax._jax.inputs import PyTree, as_args, is_array, is_numeric
from varpro_jax._jax.interpreter import from_host
from varpro_jax._jax.namespace import on_host
from varpro_jax._jax.program import Code, Program, UntraceableError, trace
from varpro_jax._jax.running import can_use_host, canonical, is_tracing
from varpro_jax._jax.trees import Packed

DIFFERS = (
    "The function gives other values when JAX traces it than when it is called. It may catch an "
    "error that tracing causes, test the type of an argument, or draw random numbers. Write it "
    "with jax.numpy alone, or wrap it with vp.external."
)

Values = list[np.ndarray]


def checked_trace(function: Callable[..., Any], *inputs: Any) -> Program:
    """As `trace`, but it raises `UntraceableError` if the trace differs at these very inputs.

    There is no check under a transformation, nor of a function that is too costly to call.
    """
    expected = real_values(function, *inputs)
    program = trace(function, *inputs)
    if expected is not None and not computes(program, inputs, expected):
        raise UntraceableError(DIFFERS)
    return program


def real_values(function: Callable[..., Any], *inputs: Any) -> Values | None:
    """The arrays that a real call returns, or None if there can be no such call."""
    packed = Packed.of(inputs)
    is_abstract = any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in packed.dynamic)
    if is_abstract or not can_use_host(packed.dynamic):
        return None
    # The function may write to NumPy's arrays, so it gets copies. Or it may need JAX's rules.
    for convert in (_copies, from_host):
        arguments = Packed(convert(packed.dynamic), packed.static).unpack()
        try:
            return _values(call_eagerly(function, *arguments))
        except TooCostly:
            break
        except Exception:  # if the fault is the function's, the trace or the fit will show it
            continue
    return None


def _copies(leaves: list[Any]) -> list[Any]:
    return [leaf.copy()[()] if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]


def _values(result: PyTree) -> Values:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(result) if is_numeric(leaf)]


def computes(program: Program, inputs: tuple[Any, ...], expected: Values) -> bool:
    """Whether the program gives these values, but for rounding."""
    eps = coarsest_epsilon(program.code, (True,) * len(program.code.input_types))
    with on_host():
        found = _values_of(program, inputs)
        if _agree(found, expected, eps):
            return True
        # Two right ways to compute an ill-conditioned function differ by as much as its inputs'
        # last digits change it.
        packed = Packed.of(inputs)
        leaves = [v * (1 + 8 * eps) if _is_float(v) else v for v in packed.dynamic]
        nearby = _values_of(program, Packed(leaves, packed.static).unpack())
        slack = max((_largest(a - b) for a, b in zip(found, nearby, strict=True)), default=0.0)
        return _agree(found, expected, eps, 10 * slack)


def _values_of(program: Program, inputs: tuple[Any, ...]) -> Values:
    if not program.code.is_costly:
        return _values(program(*inputs))
    # Calling this program would compile it, which takes seconds and would serve only the check.
    leaves = from_host([canonical(leaf) for leaf in Packed.of(inputs).dynamic])
    return _values(call_eagerly(program.by_operations, leaves))


def _is_float(leaf: Any) -> bool:
    return is_numeric(leaf) and np.asarray(leaf).dtype.kind in "fc"


def _largest(values: Any, axis: int | None = None) -> Any:
    return np.abs(values).max(axis, keepdims=axis is not None, initial=0, where=np.isfinite(values))


def _agree(found: Values, expected: Values, eps: float, slack: float = 0.0) -> bool:
    if [own.shape for own in found] != [own.shape for own in expected]:
        return False
    for one, other in zip(found, expected, strict=True):
        if np.array_equal(one, other):
            continue
        one, other = np.atleast_1d(one, other)
        is_finite = np.isfinite(other)
        # Each column is judged by how much it varies, so that neither a larger column nor its own
        # large mean hides a difference.
        axis = int(np.argmax(other.shape))
        variation = _largest(other - other.take([0], axis), axis)
        allowed = slack + eps**0.5 * variation + 1000 * eps * _largest(other)
        if np.any(is_finite != np.isfinite(one)) or np.any(np.abs(one - other) > allowed):
            return False
    return True


@functools.lru_cache(maxsize=128)
def coarsest_epsilon(code: Code, marks: tuple[bool, ...]) -> float:
    """That of the narrowest float type among the values that depend on the marked inputs."""
    moving = set(itertools.compress(code.jaxpr.invars, marks))
    eps = float(np.finfo(np.float64).eps)
    for equation in code.jaxpr.eqns:
        if any(type(atom) is not Literal and atom in moving for atom in equation.invars):
            # A comparison or an index passes on no rounding, whatever type it is turned into.
            types = {v: getattr(v.aval, "dtype", bool) for v in equation.outvars}
            floats = [v for v, dtype in types.items() if jnp.issubdtype(dtype, jnp.inexact)]
            moving.update(floats)
            eps = max([eps, *(float(jnp.finfo(types[v]).eps) for v in floats)])
    return eps


def is_real_in_all_but_type(values: Values) -> bool:
    """Whether some are complex, but with no more than rounding in their imaginary parts."""
    own = [v for v in values if v.dtype.kind == "c"]
    small = (_largest(v.imag) <= 100 * np.finfo(v.dtype).eps * _largest(v.real) for v in own)
    return bool(own) and all(small)


class Verbatim:
    """A copy of one of the user's objects, such as a data frame, that nothing converts."""

    def __init__(self, value: Any) -> None:
        self.value = copy.deepcopy(value)

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.value, "shape", ())

    def __getitem__(self, rows: np.ndarray) -> "Verbatim":
        return Verbatim(getattr(self.value, "iloc", self.value)[rows])


def holds_verbatim(args: PyTree) -> bool:
    return any(isinstance(leaf, Verbatim) for leaf in jax.tree.leaves(args))


def unwrapped(args: PyTree) -> PyTree:
    """The args as the user's function gets them."""
    if is_array(args):
        return args
    return jax.tree.map(lambda leaf: leaf.value if isinstance(leaf, Verbatim) else leaf, args)


def _is_foreign(leaf: Any) -> bool:
    """Whether it is a table or a labelled array, which behaves unlike its conversion."""
    if is_array(leaf):
        return bool(getattr(leaf.dtype, "names", None))
    is_like_array = hasattr(leaf, "__array__") or hasattr(leaf, "data_vars")
    return is_like_array and not isinstance(leaf, type)


def verbatim_args(args: PyTree) -> PyTree:
    """As `as_args`, but tables and labelled arrays are kept as they are."""
    if is_array(args) and not _is_foreign(args):
        return as_args(args)
    return as_args(jax.tree.map(lambda leaf: Verbatim(leaf) if _is_foreign(leaf) else leaf, args))


def faithful_args(function: Callable[[PyTree], Any], args: PyTree, converted: PyTree) -> PyTree:
    """`converted`, unless the function tells the user's own objects from their conversions.

    `len` of a frame counts rows, and `std` of a pandas column divides by n − 1. Such a function
    keeps its objects, as `Verbatim` leaves.
    """
    if converted is args or not any(map(_is_foreign, jax.tree.leaves(args))) or is_tracing():
        return converted
    own = verbatim_args(args)
    expected = real_values(lambda args: function(unwrapped(copy.deepcopy(args))), own)
    if expected is None:
        return converted
    found = real_values(function, converted)
    if found is None:
        return own
    # A function that was written for arrays may run on pandas columns too, but `t[1:] - t[:-1]`
    # then aligns their labels, which gives another shape, or NaN.
    pairs = zip(found, expected, strict=False)
    if any(a.shape != b.shape or np.any(np.isfinite(a) & ~np.isfinite(b)) for a, b in pairs):
        return converted
    types = [np.result_type(v, np.float32) for v in (*found, *expected)] or [np.dtype(float)]
    eps = max(np.finfo(dtype).eps for dtype in types)
    with np.errstate(all="ignore"):
        return converted if _agree(found, expected, float(eps)) else own
