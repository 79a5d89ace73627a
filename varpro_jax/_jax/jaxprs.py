"""Reading a jaxpr, which is the list of operations that JAX records when it traces a function."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax.extend.core import Literal

T = TypeVar("T")

# The names of our jitted functions that whoever reads a jaxpr treats as a whole: a `kernel`, and a
# function that is slow to compile.
KERNEL, COSTLY = "kernel", "costly"

RULE_HOLDERS = ("custom_jvp_call", "custom_vjp_call")
_CALLS = ("jit", "closed_call", "remat2", "checkpoint", *RULE_HOLDERS)


def parts(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The equations and the constants of a jaxpr, closed or not."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    """Those that an equation holds, such as the branches of a condition."""
    for option in equation.params.values():
        yield from filter(is_jaxpr, option if isinstance(option, tuple) else (option,))


def body_of(equation: Any) -> Any:
    """The jaxpr that an equation calls once on its operands, or None if it is no such call."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("call_jaxpr") or equation.params.get("jaxpr")


def walk(
    closed: Any,
    inputs: Sequence[T],
    constant: Callable[[Any, Any], T],
    apply: Callable[[Any, list[T]], Sequence[T]],
    captured: Sequence[T] | None = None,
) -> list[T]:
    """Follow a jaxpr from its inputs to its outputs, with any objects in place of its arrays.

    `apply(equation, operands)` gives the results of each equation, and `constant(value, type)` what
    stands for a literal number. That also serves for the captured arrays, unless they are given.
    Their value is None in a jaxpr that does not hold them.
    """
    jaxpr, values = parts(closed)
    if captured is None:
        pairs = itertools.zip_longest(values, jaxpr.constvars)
        captured = [constant(value, variable.aval) for value, variable in pairs]
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*captured, *inputs), strict=True))

    def read(atoms: Sequence[Any]) -> list[T]:
        return [constant(a.val, a.aval) if type(a) is Literal else known[a] for a in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)
