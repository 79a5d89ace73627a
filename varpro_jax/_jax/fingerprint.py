"""When two traced programs compute the same thing, and so may share compiled code.

A fingerprint lists a jaxpr's operations, their options and their literal numbers. What it cannot
read, such as a callback, it compares by identity, so that a doubt costs a compilation and never
gives a stale answer.
"""

import functools
import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from varpro_jax._jax import snapshots
from varpro_jax._jax.jaxprs import RULE_HOLDERS, is_jaxpr, parts, walk
from varpro_jax._jax.trees import Static

_OF_JITTED: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Key:
    """A long tuple that is hashed once."""

    def __init__(self, value: Hashable) -> None:
        self.value, self._hash = value, hash(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Key) and self.value == other.value)


def _by_value(array: Any, _: Any = None) -> Hashable:
    if isinstance(array, jax.Array):  # which cannot change, and may be on a device
        return Static(array)
    array = np.asarray(array)
    content = array.tobytes()
    return array.dtype, array.shape, content if array.size < 9 else hashlib.sha256(content).digest()


class _Reader:
    def __init__(self) -> None:
        # The kind and the place in the source of each function with a user's derivative rule.
        self.user_rules: set[tuple[str, str]] = set()
        self.has_live_rule = False

    def read(self, closed: Any, with_constants: bool = True) -> Hashable:
        jaxpr, constants = parts(closed)
        lines: list[Hashable] = [len(jaxpr.constvars)]
        lines += [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
        numbers = itertools.count()

        def numbered(variables: list[Any]) -> list[Hashable]:
            return [next(numbers) for _ in variables]

        def record(equation: Any, operands: list[Hashable]) -> list[Hashable]:
            lines.append((equation.primitive, *operands, self._options(equation)))
            return numbered(equation.outvars)

        outputs = walk(jaxpr, numbered(jaxpr.invars), _by_value, record, numbered(jaxpr.constvars))
        values = tuple(map(_by_value, constants)) if with_constants else ()
        return *lines, tuple(outputs), values

    def _options(self, equation: Any) -> Hashable:
        name, options = equation.primitive.name, equation.params
        if name == "jit":
            return _of_jitted(equation)
        if name not in RULE_HOLDERS:
            return tuple(map(self._option, options.values()))
        body = options["call_jaxpr"]
        rule = snapshots.fixed_rule(equation)
        if rule is None:
            self.user_rules.add((name, parts(body)[0].debug_info.func_src_info))
            self.has_live_rule |= options["symbolic_zeros"]
        return self.read(body), rule

    def _option(self, value: Any) -> Hashable:
        if value is None or type(value) in (int, bool, str):
            return value
        if is_jaxpr(value):
            return self.read(value)
        return tuple(map(self._option, value)) if isinstance(value, tuple) else Static(value)


def _of_jitted(equation: Any) -> Hashable:
    """JAX keeps the trace of a jitted function, so it is read once, or stands for itself."""
    jaxpr = equation.params["jaxpr"]
    key = _OF_JITTED.get(jaxpr)
    if key is None:
        reader = _Reader()
        found = reader.read(snapshots.of_jitted(equation))
        key = _OF_JITTED[jaxpr] = Key(object() if reader.user_rules else found)
    return key


def of_function(function: Callable[..., Any], *example: Any) -> Key:
    """The fingerprint of what a function computes now, with the arrays that it captures."""
    return Key(_Reader().read(jax.make_jaxpr(function)(*example)))


def of_jaxpr(closed: Any) -> tuple[Hashable, bool]:
    """The fingerprint of a jaxpr whose captured arrays will be passed to it as arguments.

    Also whether it has a rule that even its snapshot leaves in Python.
    """
    reader = _Reader()
    found = [reader.read(closed, with_constants=False)]
    jaxpr, _ = parts(closed)
    types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]

    def flat(*values: Any) -> list[Any]:
        count = len(jaxpr.constvars)
        return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])

    # A user's derivative rule is a Python function too, so only tracing tells what it does. It may
    # call functions with rules of their own, which the next derivative shows.
    function: Callable[..., list[Any]] = flat
    traced_rules = 0
    while len(reader.user_rules) > traced_rules:
        traced_rules = len(reader.user_rules)
        in_reverse = any(kind == "custom_vjp_call" for kind, _ in reader.user_rules)
        function = functools.partial(_some_derivative, function, in_reverse)
        try:
            found.append(reader.read(jax.make_jaxpr(function)(*types)))
        except Exception:  # a rule may refuse some derivatives
            # Without even the first, nothing is known of the rules, and so nothing is shared.
            if len(found) == 1:
                found.append(object())
            break
    return tuple(found), reader.has_live_rule


def _some_derivative(function: Callable[..., Any], in_reverse: bool, *values: Any) -> list[Any]:
    """A derivative that uses every rule. It is only read, so any direction serves."""
    of_floats, floats = snapshots.in_floats(function, values)
    if not in_reverse:
        return jax.jvp(of_floats, (floats,), (floats,))[1]
    results, pullback = jax.vjp(of_floats, floats)
    return pullback(results)[0]
