"""Traced programs in another process.

A jaxpr cannot be pickled, so a digest of it travels in its place. Where it arrives, the function
is traced again, and that trace is taken only if it has the same digest.
"""

import dataclasses
import enum
import functools
import hashlib
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from varpro_jax._jax.inputs import PyTree, is_array
from varpro_jax._jax.jaxprs import is_jaxpr, parts, walk
from varpro_jax._jax.program import Code, Program
from varpro_jax._jax.trees import Static

# These run Python code when they are evaluated or differentiated, which no digest can cover.
_CALLING_PYTHON = ("pure_callback", "io_callback", "custom_jvp_call", "custom_vjp_call")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype)


def _words(value: Any) -> Iterator[Any]:
    """A description of a value that is the same in every process."""
    if isinstance(value, _PLAIN):
        yield value
    elif isinstance(value, Code):
        yield from (2, *_of_jaxpr(value.jaxpr, []), *_words(value.outputs))
    elif isinstance(value, Static):
        yield from _words(value.value)
    elif is_array(value):
        array = np.asarray(
            value if isinstance(value.dtype, np.dtype) else jax.random.key_data(value)
        )
        yield array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    elif is_jaxpr(value):
        yield from _of_jaxpr(*parts(value))
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from _words((value.node_data(), value.children()))
    elif callable(value):
        yield "callable"
    elif isinstance(value, tuple | list):
        yield len(value)
        for entry in value:
            yield from _words(entry)
    elif type(value).__module__.startswith(("jax.", "jaxlib.")):
        yield re.sub("0x[0-9a-f]+", "", repr(value))
    else:
        yield type(value).__name__


def _of_jaxpr(jaxpr: Any, constants: list[Any]) -> list[Any]:
    words: list[Any] = [len(jaxpr.constvars)]
    numbers = itertools.count()

    def numbered(variables: list[Any]) -> list[Any]:
        kinds = [variable.aval for variable in variables]
        words.extend((getattr(k, "shape", None), str(getattr(k, "dtype", None))) for k in kinds)
        return [next(numbers) for _ in variables]

    def record(equation: Any, operands: list[Any]) -> list[Any]:
        name, options = equation.primitive.name, equation.params
        if name == "jit" or name in _CALLING_PYTHON:  # the rest of their options are Python's
            options = {key: options[key] for key in ("jaxpr", "call_jaxpr") if key in options}
        options = sorted(item for item in options.items() if "sharding" not in item[0])
        words.extend((name, *_words(operands), *_words(options)))
        return numbered(equation.outvars)

    captured, inputs = numbered(jaxpr.constvars), numbered(jaxpr.invars)
    words.extend(_words(constants))
    outputs = walk(jaxpr, inputs, lambda value, _: np.asarray(value), record, captured)
    return [*words, *_words(outputs)]


@dataclasses.dataclass(frozen=True, eq=False)
class Absent:
    """It stands in for a `Code`, and raises an error that gives the reason on any use."""

    digest: bytes
    inputs: list[tuple[tuple[int, ...], Any, bool]]  # the shape, type and weakness of each
    calls_python: bool
    reason: str = "This program has not been traced here."

    @classmethod
    def of(cls, code: "Code | Absent") -> "Absent":
        if isinstance(code, Absent):
            return code
        words = list(_words(code))
        inputs = [(kind.shape, kind.dtype, kind.weak_type) for kind in code.input_types]
        calls_python = any(isinstance(word, str) and word in _CALLING_PYTHON for word in words)
        return cls(hashlib.sha256(repr(words).encode()).digest(), inputs, calls_python)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("_") else ValueError(self.reason)


def _is_program(node: Any) -> bool:
    return isinstance(node, Program)


def codes_in(tree: PyTree) -> list[Any]:
    return [node.code for node in jax.tree.leaves(tree, _is_program) if _is_program(node)]


def with_codes(tree: PyTree, replace: Callable[[Any], Any]) -> PyTree:
    """The tree with other code in each program, whose constants stay as they are."""

    def replaced(node: Any) -> Any:
        return Program(replace(node.code), node.constants) if _is_program(node) else node

    return jax.tree.map(replaced, tree, is_leaf=_is_program)


def mend_modules(tree: PyTree) -> None:
    """Make proper pytrees, in place, of Equinox modules whose class came from cloudpickle.

    That makes an empty class and fills it afterwards, so Equinox has registered it without fields.
    A subclass is registered anew.
    """

    def mend(node: Any) -> bool:
        if isinstance(node, eqx.Module):
            fields = {field.name for field in dataclasses.fields(node)} & set(vars(node))
            children, outline = eqx.tree_flatten_one_level(node)
            if fields - set(vars(jax.tree.unflatten(outline, children))):
                object.__setattr__(node, "__class__", _subclass(type(node)))
        return False

    jax.tree.leaves(tree, is_leaf=mend)


@functools.lru_cache(maxsize=64)
def _subclass(kind: Any) -> type:
    return type(kind)(kind.__name__, (kind,), {"__module__": kind.__module__})
