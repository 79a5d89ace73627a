"""When two traced programs compute the same thing, and so may share compiled code.

A fingerprint lists a jaxpr's operations, their options and their literal numbers. What it cannot
read, such as a callback, it compares by identity, so that a doubt costs a compilation and never
gives a stale answer.
"""

import hashlib
import os
import weakref
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from varpro_jax._jax.trees import Static

_RULE_HOLDERS = ("custom_jvp_call", "custom_vjp_call")
# The derivative rules in these packages read nothing that a user can change.
_TRUSTED = (os.path.join(jax.__path__[0], ""), os.path.join(Path(__file__).parents[1], ""))
_OF_JITTED: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def parts(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The equations and the constants of a jaxpr, closed or not."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    for option in equation.params.values():
        for entry in option if isinstance(option, tuple) else (option,):
            if hasattr(entry, "eqns"):
                yield entry


def _by_value(array: Any) -> Hashable:
    if isinstance(array, jax.Array):  # which cannot change, and may be on a device
        return Static(array)
    array = np.asarray(array)
    content = array.tobytes()
    return array.dtype, array.shape, content if array.size < 9 else hashlib.sha256(content).digest()


class _Reader:
    def __init__(self) -> None:
        self.has_user_rules = False

    def read(self, closed: Any, with_constants: bool = True) -> Hashable:
        jaxpr, constants = parts(closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: number for number, variable in enumerate(inputs)}

        def name(atom: Any) -> Hashable:
            return _by_value(atom.val) if type(atom) is Literal else numbers[atom]

        lines: list[Hashable] = [len(jaxpr.constvars), *(variable.aval for variable in inputs)]
        for equation in jaxpr.eqns:
            operands = tuple(map(name, equation.invars))
            lines.append((equation.primitive, operands, self._options(equation)))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        values = tuple(map(_by_value, constants)) if with_constants else ()
        return *lines, tuple(map(name, jaxpr.outvars)), values

    def _options(self, equation: Any) -> Hashable:
        name, options = equation.primitive.name, equation.params
        if name == "jit":
            return _of_jitted(options["jaxpr"])
        if name not in _RULE_HOLDERS:
            return tuple(map(self._option, options.values()))
        rule = getattr(options.get("jvp_jaxpr_fun"), "debug_info", None)
        is_trusted = str(getattr(rule, "func_filename", "")).startswith(_TRUSTED)
        self.has_user_rules |= not is_trusted
        return self.read(options["call_jaxpr"]), getattr(rule, "func_src_info", None)

    def _option(self, value: Any) -> Hashable:
        if value is None or type(value) in (int, bool, str):
            return value
        if hasattr(value, "eqns"):
            return self.read(value)
        return tuple(map(self._option, value)) if isinstance(value, tuple) else Static(value)


def _of_jitted(jaxpr: Any) -> Hashable:
    """JAX keeps the trace of a jitted function, so it is read once, or stands for itself."""
    if jaxpr not in _OF_JITTED:
        reader = _Reader()
        found = reader.read(jaxpr)
        _OF_JITTED[jaxpr] = Key(object() if reader.has_user_rules else found)
    return _OF_JITTED[jaxpr]


class Key:
    """A long tuple that is hashed once."""

    def __init__(self, value: Hashable) -> None:
        self.value, self._hash = value, hash(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Key) and self.value == other.value)


def of_function(function: Callable[..., Any], *example: Any) -> Key:
    """The fingerprint of what a function computes now, with the arrays that it captures."""
    closed = jax.make_jaxpr(function)(*example)
    return Key(_Reader().read(closed))


def of_jaxpr(closed: Any) -> Key:
    """The fingerprint of a jaxpr whose captured arrays will be passed to it as arguments."""
    reader = _Reader()
    jaxpr, _ = parts(closed)
    shapes = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]

    def flat(*values: Any) -> list[Any]:
        count = len(jaxpr.constvars)
        return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])

    found = reader.read(closed, with_constants=False)
    if not reader.has_user_rules:
        return Key(found)

    # A user's derivative rule is a Python function too, so only tracing tells what it does.
    def derivative(*values: Any) -> Any:
        moving = [i for i, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.inexact)]

        def of_moving(replaced: dict[int, Any]) -> list[Any]:
            results = flat(*(replaced.get(i, value) for i, value in enumerate(values)))
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, pull = jax.vjp(of_moving, {i: values[i] for i in moving})
        return pull(results)

    try:
        return Key((found, of_function(derivative, *shapes)))
    except Exception:  # a rule may refuse some derivatives, and then nothing is shared
        return Key(object())
