"""When two calls may share compiled code, as far as their functions and other objects decide."""

import dis
import enum
import functools
import types
from collections.abc import Iterator
from typing import Any

import equinox as eqx

from varpro_jax._linalg.inputs import is_array

_PLAIN_VALUES = (int, float, complex, str, bytes, type, enum.Enum, types.ModuleType)


class _ByIdentity:
    """A cache key that stands for one object, and keeps it alive so its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


@functools.lru_cache(maxsize=1024)
def _names_only_read(code: types.CodeType) -> frozenset[str]:
    """The global and enclosing variables that the code reads and never assigns."""
    read, written = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            read |= _names_only_read(constant)
    return frozenset(read - written)


def _held(container: Any) -> Iterator[Any]:
    """Cache keys for the floats and arrays in a dict, or in an object's attributes.

    Integers are left out, because those that change are mostly counters of calls.
    """
    if isinstance(container, type | types.ModuleType):
        return
    entries = container if isinstance(container, dict) else getattr(container, "__dict__", {})
    for value in entries.values():
        if isinstance(value, float | complex):
            yield repr(value)
        elif is_array(value):
            yield _ByIdentity(value)


def _captured(function: types.FunctionType, seen: set[Any]) -> Iterator[Any]:
    """Cache keys for the numbers, arrays and helpers that a function takes from outside.

    Tracing bakes them in. Without these keys, assigning new sample times to a global variable and
    fitting again would silently reuse the old ones.
    """
    seen.add(function)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in _names_only_read(function.__code__):
        try:
            value = cells[name].cell_contents if name in cells else function.__globals__.get(name)
        except ValueError:  # an enclosing variable that is not assigned yet
            continue
        if isinstance(value, int | float | complex | str):
            yield repr(value)
        elif isinstance(value, types.FunctionType):
            yield value
            if value not in seen and value.__globals__ is function.__globals__:
                yield from _captured(value, seen)
        elif hasattr(value, "__array__") or isinstance(value, tuple | eqx.Module):
            yield _ByIdentity(value)
        else:
            yield from _held(value)


class Static:
    """A leaf that is not an array, compared as the compilation cache needs."""

    __slots__ = ("key", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key: Any
        if isinstance(value, types.FunctionType):
            self.key = (value, *_captured(value, set()))
        elif isinstance(value, types.MethodType):
            self.key = (value, *_held(value.__self__))
        elif is_array(value):
            self.key = _ByIdentity(value)
        elif isinstance(value, _PLAIN_VALUES) or self.is_stable(value):
            self.key = (type(value), value, *_held(value))
        else:
            self.key = object()  # it may have been mutated, so trace again

    @staticmethod
    def is_stable(value: Any) -> bool:
        try:
            hash(value)
        except TypeError:
            return False
        return callable(value) or type(value).__hash__ is not object.__hash__

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key
