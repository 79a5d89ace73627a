"""Copies of arrays and of traces, which nothing that a user does later can change.

A trace holds views of the NumPy arrays that the function read, at any depth: as the constants of
an inner `jit`, and as literals where they have no axes. It also holds derivative rules, as Python
functions that JAX calls only when it needs them. A snapshot has copies of those arrays, and traces
of those rules as they are now.
"""

import contextlib
import functools
import os
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from varpro_jax._jax.jaxprs import COSTLY, KERNEL, RULE_HOLDERS, is_jaxpr, parts

# The rules in these folders read nothing that a user can change. The rest of JAX has rules that
# call a user's functions, as those of `defjvps` and `custom_root` do.
_FIXED = tuple(os.path.join(jax.__path__[0], "_src", own, "") for own in ("numpy", "scipy", "nn"))
_FIXED += tuple(os.path.join(Path(__file__).parents[1], own, "") for own in ("shapes", "seismic"))

# A rule usually calls its own function, so tracing must stop at some order of derivative. The
# library's own results need two.
_ORDERS = 2

_OF_JITTED: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
_COPIES: weakref.WeakSet[Any] = weakref.WeakSet()


def of_array(value: Any) -> Any:
    """A value that later writes to the original cannot reach."""
    if isinstance(value, jax.Array):
        return value
    array = np.asarray(value)
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))


def of_jaxpr(closed: Any, orders: int = _ORDERS, with_constants: bool = True) -> Any:
    """A copy of a jaxpr, closed or not, with its rules traced up to this order of derivative."""
    jaxpr, constants = parts(closed)
    equations = [_of_equation(equation, orders) for equation in jaxpr.eqns]
    copy = jaxpr.replace(eqns=equations, outvars=list(map(_of_atom, jaxpr.outvars)))
    if not hasattr(closed, "consts"):
        return copy
    if with_constants:
        constants = [
            _unshared(v, own.aval) for v, own in zip(constants, jaxpr.constvars, strict=True)
        ]
    return closed.replace(jaxpr=copy, consts=constants)


def of_jitted(equation: Any, orders: int = _ORDERS) -> Any:
    """The body of a `jit`, as it was first seen. JAX too keeps what such a function first read."""
    body = equation.params["jaxpr"]
    if equation.params["name"] in (KERNEL, COSTLY) or body in _COPIES:  # made of snapshots
        return body
    if orders < _ORDERS:
        return _OF_JITTED.get(body) or of_jaxpr(body, orders)
    if body not in _OF_JITTED:
        _OF_JITTED[body] = of_jaxpr(body)
        _COPIES.add(_OF_JITTED[body])
    return _OF_JITTED[body]


def fixed_rule(equation: Any) -> str | None:
    """Where an equation's derivative rule is written, or None if a user could change that rule."""
    rule = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    is_fixed = str(getattr(rule, "func_filename", "")).startswith(_FIXED)
    return getattr(rule, "func_src_info", None) if is_fixed else None


def in_floats(
    function: Callable[..., Sequence[Any]], values: Sequence[Any]
) -> tuple[Callable[[list[Any]], list[Any]], list[Any]]:
    """The function from and to just the floats, and those among `values`."""

    def of_floats(floats: list[Any]) -> list[Any]:
        return _floats(function(*_with_floats(values, floats)))

    return of_floats, _floats(values)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def _floats(values: Sequence[Any]) -> list[Any]:
    return list(filter(_is_float, values))


def _with_floats(values: Sequence[Any], floats: Sequence[Any]) -> list[Any]:
    own = iter(floats)
    return [next(own) if _is_float(value) else value for value in values]


def _unshared(value: Any, kind: Any) -> Any:
    # A weak type is that of a Python number, which cannot change.
    is_shared = not isinstance(value, jax.Array) and not getattr(kind, "weak_type", True)
    return np.array(value, kind.dtype) if is_shared else value


def _of_atom(atom: Any) -> Any:
    return Literal(_unshared(atom.val, atom.aval), atom.aval) if type(atom) is Literal else atom


def _of_option(value: Any, orders: int) -> Any:
    if is_jaxpr(value):
        return of_jaxpr(value, orders)
    if not (isinstance(value, tuple) and any(map(is_jaxpr, value))):
        return value
    entries = [_of_option(entry, orders) for entry in value]
    return getattr(value, "_make", tuple)(entries)  # a named tuple stays one


def _of_equation(equation: Any, orders: int) -> Any:
    name = equation.primitive.name
    if name == "jit":
        options = equation.params | {"jaxpr": of_jitted(equation, orders)}
    else:
        options = {key: _of_option(value, orders) for key, value in equation.params.items()}
    # A rule that asks which tangents are zero has no one trace, and so stays as it is.
    is_users = name in RULE_HOLDERS and fixed_rule(equation) is None
    if is_users and orders and not options["symbolic_zeros"]:
        with contextlib.suppress(Exception):  # a rule that fails does so again if it is needed
            body = options["call_jaxpr"]
            options = _with_traced_rule(equation, body, orders) | {"call_jaxpr": body}
    return equation.replace(invars=list(map(_of_atom, equation.invars)), params=options)


def _traced(function: Callable[..., Any], orders: int, *example: Any) -> tuple[Any, Any]:
    """A function of pytrees as it is now, and the types of its result."""
    closed, types = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, constants = parts(of_jaxpr(closed, orders))

    def evaluate(*arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(types), results)

    return evaluate, types


def _with_traced_rule(equation: Any, body: Any, orders: int) -> dict[str, Any]:
    """The options of an equation that does the same, with a trace in place of the Python rule."""
    types = [atom.aval for atom in equation.invars]
    float_types = [kind for kind in types if jnp.issubdtype(kind.dtype, jnp.inexact)]

    options = equation.primitive.get_bind_params

    def value(*values: Any) -> list[Any]:
        return jax.core.eval_jaxpr(*parts(body), *values)

    def of_floats(values: Sequence[Any], floats: list[Any]) -> list[Any]:
        return equation.primitive.bind(*_with_floats(values, floats), **options(equation.params))

    def with_tangents(values: list[Any], tangents: list[Any]) -> Any:
        return jax.jvp(functools.partial(of_floats, values), (_floats(values),), (tangents,))

    def with_pullback(*values: Any) -> Any:
        return jax.vjp(functools.partial(of_floats, values), _floats(values))

    function: Any
    if equation.primitive.name == "custom_jvp_call":
        push, _ = _traced(with_tangents, orders - 1, types, float_types)
        function = jax.custom_jvp(value)
        function.defjvp(lambda values, tangents: push(values, _floats(tangents)))
    else:
        # Rules in reverse mode, as of ODE solvers, are slow to trace, so only one order is.
        forward, (results, residuals) = _traced(with_pullback, 0, *types)
        backward, _ = _traced(lambda pullback, own: pullback(own)[0], 0, residuals, results)

        def pulled_back(residuals: Any, cotangents: list[Any]) -> tuple[Any, ...]:
            own = iter(backward(residuals, cotangents))
            return tuple(next(own) if kind in float_types else None for kind in types)

        function = jax.custom_vjp(value)
        function.defvjp(forward, pulled_back)
    (replacement,) = jax.make_jaxpr(function)(*types).eqns
    return replacement.params if len(replacement.invars) == len(types) else equation.params
