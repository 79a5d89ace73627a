"""Calling a user's function on real values, without compiling anything.

Outside a transformation JAX compiles each operation for each new shape, which takes longer than a
small fit does, and hangs in a forked process. Here the interpreter computes each operation
instead. The function cannot tell: it gets real values, and every operation returns a real array.
"""

import functools
import io
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive, set_current_trace

from varpro_jax._jax import dependence, interpreter
from varpro_jax._jax.cache import Cache
from varpro_jax._jax.jaxprs import inner_jaxprs
from varpro_jax._jax.namespace import in_jax

T = TypeVar("T")

# Loops of more operations than this in all would cost more than the compiled fit that follows.
_LONGEST_LOOP = 20_000


class TooCostly(BaseException):
    """The call was abandoned at an operation that only XLA runs in good time.

    It is no `Exception`, so that the user's own handlers let it pass.
    """


def _is_too_costly(closed: Any) -> bool:
    names = dependence.operation_names(closed.jaxpr)
    if interpreter.cost(closed).has_costly or names & {"while", "pure_callback", "io_callback"}:
        return True
    return _operations_run(closed.jaxpr) > _LONGEST_LOOP


def _operations_run(jaxpr: Any) -> int:
    return sum(
        1 + equation.params.get("length", 1) * sum(map(_operations_run, inner_jaxprs(equation)))
        for equation in jaxpr.eqns
    )


def _interpreted(primitive: Primitive, types: Sequence[Any], options: Any) -> Callable[..., Any]:
    closed = jax.make_jaxpr(functools.partial(primitive.bind, **options))(*types)
    if _is_too_costly(closed):
        raise TooCostly
    return interpreter.interpreted(closed)


_OPERATIONS: Cache[Callable[..., Any]] = Cache(256)


class _Interpreting(jax.core.Trace):
    """What JAX hands each operation to, in place of its own evaluation."""

    def process_primitive(self, primitive: Primitive, operands: Any, options: Any, /) -> Any:
        types = tuple([jax.typeof(operand) for operand in operands])
        with jax.core.eval_context(), np.errstate(all="ignore"):
            operation = _OPERATIONS.get(
                (primitive, types, *options.values()),
                lambda: _interpreted(primitive, types, options),
            )
            pairs = zip(operands, types, strict=True)
            results = interpreter.from_host(operation(*[_on_host(v, t.dtype) for v, t in pairs]))
        return results if primitive.multiple_results else results[0]

    def stage_value(self, value: Any) -> Any:
        with jax.core.eval_context():
            return interpreter.from_host([value])[0]

    def process_custom_jvp_call(self, _: Any, fun: Any, *rules_and_operands: Any, **__: Any) -> Any:
        with set_current_trace(self):
            return fun.call_wrapped(*rules_and_operands[-1])

    process_custom_vjp_call = process_custom_jvp_call


def _on_host(value: Any, dtype: Any) -> Any:
    return np.asarray(value, dtype) if isinstance(dtype, np.dtype) else value  # or a random key


# JAX's caches are keyed on the current trace, so there is only ever this one.
_INTERPRETING = _Interpreting()


def call_eagerly(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` for concrete arguments. It may raise `TooCostly`.

    NumPy leaves the integer of an infinity or NaN undefined. A call that asks for one has no true
    value, and raises FloatingPointError.
    """
    log = io.StringIO()
    errors = np.errstate(all="ignore", invalid="log", call=log)
    with in_jax(), set_current_trace(_INTERPRETING), errors:
        result = function(*arguments)
    if "in cast" in log.getvalue():
        raise FloatingPointError(log.getvalue())
    return result
