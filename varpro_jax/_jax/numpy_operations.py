"""JAX's common operations in NumPy, for `interpreter` and for the constants of `unrolling`.

Each entry of `_WITH_OPTIONS` takes an equation's options and its result's type, and gives a
function of its operands. An operation must give what XLA gives on a CPU, apart from rounding and
from subnormal numbers, which XLA takes as zero. Any form in which it would not is left to XLA, as
is an operation that is missing here, so the lists need not be whole.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

Operation = Callable[..., Any]


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind not in "iu":
        return a / b
    # XLA rounds towards zero, and sets every bit where the divisor is zero.
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(a: Any, b: Any) -> Any:
    return np.where(b == 0, a, np.fmod(a, b)) if a.dtype.kind in "iu" else np.fmod(a, b)


def _complex(real: Any, imaginary: Any) -> Any:
    """Arithmetic would lose the sign of a zero, which picks the side of a branch cut."""
    result = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    result.real, result.imag = real, imaginary
    return result


def _extremum(function: np.ufunc, combine_signs: np.ufunc) -> Operation:
    """XLA puts −0 below +0, where NumPy returns either."""

    def extremum(a: Any, b: Any) -> Any:
        found = function(a, b)
        if found.dtype.kind != "f" or found.all():
            return found
        is_negative = combine_signs(np.signbit(a), np.signbit(b))
        return np.where(is_negative, -np.abs(found), np.abs(found))

    return extremum


_maximum, _minimum = _extremum(np.maximum, np.logical_and), _extremum(np.minimum, np.logical_or)


def _round(options: Any, result: Any) -> Operation:
    if options["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda a: np.where(np.abs(a - np.trunc(a)) == 0.5, a + np.copysign(0.5, a), np.rint(a))


def _power(a: Any, b: Any) -> Any:
    found = np.power(a, b.astype(a.dtype))
    # A result that is not finite hands the case to XLA, which has its own complex powers of zero.
    return np.where(a == 0, np.nan, found) if a.dtype.kind == "c" else found


def _integer_power(options: Any, result: Any) -> Operation:
    """By repeated squaring, as JAX does it. NumPy's power is slower, and overflows elsewhere."""

    def power(base: Any) -> Any:
        total = base if options["y"] else np.ones_like(base)
        for digit in f"{abs(options['y']):b}"[1:]:
            total = total * total * base if digit == "1" else total * total
        return 1 / total if options["y"] < 0 else total

    return power


def _select(which: Any, *cases: Any) -> Any:
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    return np.choose(which, cases, mode="clip")


def _update_slice(array: Any, update: Any, *starts: Any) -> Any:
    array = np.array(array)
    array[_window(array, starts, update.shape)] = update
    return array


def _window(array: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    ranges = zip(starts, sizes, array.shape, strict=True)
    clamped = [(min(max(int(start), 0), length - size), size) for start, size, length in ranges]
    return tuple(slice(start, start + size) for start, size in clamped)


_SAME_NAME = """abs add cbrt ceil cos cosh exp exp2 expm1 floor imag log log1p nextafter real
sin sinh square tan tanh acos acosh asin asinh atan atan2 atanh"""
_WITHOUT_OPTIONS: dict[str, Operation] = {name: getattr(np, name) for name in _SAME_NAME.split()}
_WITHOUT_OPTIONS |= {
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": _remainder,
    "sign": lambda a: np.where(a == 0, a, np.sign(a)),
    "neg": np.negative,
    "pow": _power,
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda low, value, high: _minimum(_maximum(value, low), high),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "is_finite": np.isfinite,
    "sqrt": lambda a: np.sqrt(a + 0 if a.dtype.kind == "c" else a),  # XLA takes −0j as +0j here
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "complex": _complex,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "lgamma": scipy.special.gammaln,
    "digamma": scipy.special.digamma,
    "logistic": scipy.special.expit,
    "select_n": _select,
    "dynamic_update_slice": _update_slice,
    "stop_gradient": lambda a: a,
    "varpro_jax_anywhere": lambda a: a,
    "copy": lambda a: a,
}


def _broadcast(options: Any, result: Any) -> Operation:
    def broadcast(array: Any) -> Any:
        shape = [1] * result.ndim
        for axis, length in zip(options["broadcast_dimensions"], array.shape, strict=True):
            shape[axis] = length
        full = np.empty(result.shape, result.dtype)
        full[...] = array.reshape(shape)
        return full

    return broadcast


def _convert(options: Any, result: Any) -> Operation:
    if result.dtype.kind == "c":
        return lambda array: array.astype(result.dtype)
    if result.dtype.kind in "fb":
        return lambda array: array.real.astype(result.dtype)
    limits = np.iinfo(result.dtype)

    def to_integer(array: Any) -> Any:
        """A float that is out of range becomes the nearest integer, and NaN becomes zero."""
        if array.dtype.kind not in "fc":
            return array.astype(result.dtype)
        array = array.real
        is_high, is_low = array >= limits.max, array <= limits.min
        within = np.where(is_high | is_low | np.isnan(array), 0, array).astype(result.dtype)
        return np.where(is_high, limits.max, np.where(is_low, limits.min, within))

    return to_integer


def _slice(options: Any, result: Any) -> Operation:
    strides = options["strides"] or [1] * result.ndim
    cuts = tuple(map(slice, options["start_indices"], options["limit_indices"], strides))
    return lambda array: array[cuts]


def _pad(options: Any, result: Any) -> Operation:
    def pad(array: Any, fill: Any) -> Any:
        widths = options["padding_config"]
        excess = [(max(-low, 0), max(-high, 0)) for low, high, _ in widths]
        shape = [n + sum(cut) for n, cut in zip(result.shape, excess, strict=True)]
        whole = np.full(shape, fill, result.dtype)
        sides = zip(widths, shape, strict=True)
        whole[tuple(slice(max(a, 0), n - max(b, 0), gap + 1) for (a, b, gap), n in sides)] = array
        return whole[tuple(slice(a, n - b) for (a, b), n in zip(excess, shape, strict=True))]

    return pad


def _dot(options: Any, result: Any) -> Operation:
    summed, batch = options["dimension_numbers"]

    def as_matrices(array: Any, side: int) -> Any:
        kept = [i for i in range(array.ndim) if i not in (*summed[side], *batch[side])]
        groups = (batch[side], kept, summed[side])
        sizes = [math.prod(array.shape[i] for i in group) for group in groups]
        return array.transpose([i for group in groups for i in group]).reshape(sizes)

    def dot(left: Any, right: Any) -> Any:
        product = as_matrices(left, 0) @ as_matrices(right, 1).swapaxes(1, 2)
        return product.reshape(result.shape).astype(result.dtype, copy=False)

    return dot


def _gather(options: Any, result: Any) -> Operation:
    numbers, sizes = options["dimension_numbers"], options["slice_sizes"]
    batch = [axis for axis in range(result.ndim) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = [axis for axis in range(len(sizes)) if axis not in dropped]
    positions = np.indices(result.shape, sparse=True)

    def gather(array: Any, starts: Any) -> Any:
        index: list[Any] = [0] * array.ndim
        outside = np.zeros(result.shape, bool)
        for k, axis in enumerate(numbers.start_index_map):
            start = np.expand_dims(starts[..., k], numbers.offset_dims)
            index[axis] = np.clip(start, 0, array.shape[axis] - sizes[axis])
            outside |= index[axis] != start
        shared = numbers.operand_batching_dims, numbers.start_indices_batching_dims
        for axis, own in zip(*shared, strict=True):
            index[axis] = positions[batch[own]]
        for axis, own in zip(windows, numbers.offset_dims, strict=True):
            index[axis] = index[axis] + positions[own]
        found = np.broadcast_to(array[tuple(index)], result.shape)
        if options["mode"].name != "FILL_OR_DROP":
            return found
        return np.where(outside, np.asarray(options["fill_value"], result.dtype), found)

    return gather


def _reduction(function: np.ufunc, initial: Callable[[Any], Any]) -> Callable[..., Operation]:
    def make(options: Any, result: Any) -> Operation:
        if not options["axes"]:
            return lambda array: array
        axes, start = tuple(options["axes"]), initial(result.dtype)
        return functools.partial(function.reduce, axis=axes, dtype=result.dtype, initial=start)

    return make


def _extreme(sign: int) -> Callable[[Any], Any]:
    def initial(dtype: Any) -> Any:
        if dtype.kind in "iu":
            return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min
        return sign > 0 if dtype.kind == "b" else sign * np.inf

    return initial


def _cumulative(options: Any, result: Any) -> Operation:
    axis = options["axis"]
    order = functools.partial(np.flip, axis=axis) if options["reverse"] else np.asarray
    return lambda array: order(np.cumsum(order(array), axis, result.dtype))


def _iota(options: Any, result: Any) -> Operation:
    counts = np.indices(result.shape, result.dtype, sparse=True)[options["dimension"]]
    return lambda: np.broadcast_to(counts, result.shape)


def _reshape(options: Any, result: Any) -> Operation:
    if (order := options.get("dimensions")) is None:
        return lambda array: array.reshape(result.shape)
    return lambda array: array.transpose(order).reshape(result.shape)


_WITH_OPTIONS: dict[str, Callable[[Any, Any], Operation]] = {
    "broadcast_in_dim": _broadcast,
    "convert_element_type": _convert,
    "slice": _slice,
    "pad": _pad,
    "dot_general": _dot,
    "gather": _gather,
    "cumsum": _cumulative,
    "iota": _iota,
    "reshape": _reshape,
    "reduce_sum": _reduction(np.add, lambda _: 0),
    "reduce_prod": _reduction(np.multiply, lambda _: 1),
    "reduce_and": _reduction(np.bitwise_and, lambda dtype: ~dtype.type(0)),
    "reduce_or": _reduction(np.bitwise_or, lambda _: False),
    "reduce_max": _reduction(np.maximum, _extreme(-1)),
    "reduce_min": _reduction(np.minimum, _extreme(1)),
    "argmax": lambda o, result: lambda a: np.argmax(a, *o["axes"]).astype(result.dtype),
    "argmin": lambda o, result: lambda a: np.argmin(a, *o["axes"]).astype(result.dtype),
    "bitcast_convert_type": lambda o, result: lambda a: np.array(a).view(result.dtype),
    "squeeze": lambda o, result: lambda a: a.reshape(result.shape),
    "transpose": lambda o, result: lambda a: a.transpose(o["permutation"]),
    "rev": lambda o, result: lambda a: np.flip(a, o["dimensions"]),
    "integer_pow": _integer_power,
    "round": _round,
    "conj": lambda o, result: lambda a: np.conj(a).astype(result.dtype, copy=False),
    "concatenate": lambda o, result: lambda *parts: np.concatenate(parts, o["dimension"]),
    "stack": lambda o, result: lambda *parts: np.stack(parts, o["axis"]),
    "unstack": lambda o, result: lambda a: list(np.moveaxis(a, o["axis"], 0)),
    "split": lambda o, result: lambda a: np.split(a, np.cumsum(o["sizes"])[:-1], o["axis"]),
    "tile": lambda o, result: lambda a: np.tile(a, o["reps"]),
    "dynamic_slice": lambda o, result: lambda a, *starts: a[_window(a, starts, result.shape)],
}


def find(name: str, options: Any, result: Any) -> Operation:
    if name in _WITH_OPTIONS:
        return _WITH_OPTIONS[name](options, result)
    return _WITHOUT_OPTIONS[name]


NAMES = frozenset((*_WITH_OPTIONS, *_WITHOUT_OPTIONS))

# These only move entries about, or compare them for equality, and so suit any type.
_MOVING = """broadcast_in_dim concatenate conj complex convert_element_type copy dynamic_slice
dynamic_update_slice eq gather imag iota ne neg pad real reshape rev select_n slice split squeeze
stack stop_gradient tile transpose unstack add add_any sub reduce_sum cumsum"""
_ANY_COMPLEX = frozenset(_MOVING.split())
# With these, each library has its own rules for complex infinities.
_FINITE_COMPLEX = frozenset(
    """abs cos div dot_general exp expm1 integer_pow log mul pow reduce_prod sin sqrt
    square tanh""".split()  # noqa: SIM905
)
_TYPES = frozenset(map(np.dtype, "?bBhHiIlLqQfdFD"))  # XLA keeps half precision wider as it works


def covers_types(name: str, options: Any, types: list[Any]) -> bool:
    """Whether `find` has this operation for operands, and then results, of these types."""
    if name not in NAMES or not _TYPES.issuperset(types):
        return False
    if any(dtype.kind == "c" for dtype in types):
        return name in _ANY_COMPLEX or name in _FINITE_COMPLEX
    if name == "bitcast_convert_type":
        return types[0].itemsize == types[1].itemsize
    if name == "shift_right_arithmetic":
        return types[0].kind == "i"
    if name == "gather":
        return options["mode"].name != "ONE_HOT"
    if name in ("mul", "dot_general"):  # which may be asked for a wider result
        return len(set(types)) == 1
    return True


def _types(equation: Any) -> list[Any]:
    return [getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars)]


def covers(equation: Any) -> bool:
    return covers_types(equation.primitive.name, equation.params, _types(equation))


def needs_finite_values(equation: Any) -> bool:
    """Whether it is covered only as long as its operands and its result are finite."""
    name, is_complex = equation.primitive.name, any(own.kind == "c" for own in _types(equation))
    return name in _FINITE_COMPLEX if is_complex else name in ("lgamma", "digamma")  # with poles
