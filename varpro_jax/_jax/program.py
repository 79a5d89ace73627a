"""A user's function as a pytree that says what it computes now.

Only running a function tells what it does, because it may read any state. So every call of the
library traces the user's functions again. The operations become the structure of a `Program`, on
which compiled code is keyed. The arrays that the function captured become its leaves, which are
copies, so later changes to them alter nothing, and through which derivatives flow. What lies deeper
in the trace is copied too, and is part of the structure.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from varpro_jax._jax import dependence, fingerprint, interpreter, snapshots
from varpro_jax._jax.cache import Cache
from varpro_jax._jax.inputs import PyTree, TimesError
from varpro_jax._jax.jaxprs import COSTLY, parts
from varpro_jax._jax.manual_axes import all_axes, axes_of, varying
from varpro_jax._jax.namespace import in_jax, xp
from varpro_jax._jax.running import Traits, compiled, is_tracing, kernel, signature
from varpro_jax._jax.trees import Node, Packed, static, zeros_of

T = TypeVar("T")

# With this many operations, compiling a function takes seconds, and must happen only once.
_COSTLY_OPERATIONS = 2000


def costly(function: Callable[..., T]) -> Callable[..., T]:
    """As `compiled`, for a function of ours that is slow to compile even with few operations."""
    function.__name__ = COSTLY
    return compiled(function)


class UntraceableError(TypeError):
    """A function does something to its inputs that only NumPy arrays allow."""


class Code:
    """The operations of a traced function, without the values of its constants."""

    def __init__(self, closed: Any, outputs: Any, key: fingerprint.Key) -> None:
        jaxpr, _ = parts(snapshots.of_jaxpr(closed, with_constants=False))
        self.key, self.outputs = key, outputs
        self.input_types = [variable.aval for variable in jaxpr.invars]
        self.jaxpr, self.cost = jaxpr, interpreter.cost(jaxpr)
        self.is_costly = self.cost.operations > _COSTLY_OPERATIONS or self.cost.has_costly

        def flat(constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(jaxpr, constants, *inputs)

        flat.__name__ = COSTLY
        self.by_operations = flat
        self.evaluate = jax.jit(flat) if self.is_costly else flat

    @functools.cached_property
    def shapes(self) -> PyTree:
        """The result, with a `jax.ShapeDtypeStruct` for each array."""
        types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.jaxpr.outvars]
        return Packed(types, self.outputs).unpack()

    @functools.cached_property
    def example(self) -> PyTree:
        """The result, with zeros for its values."""
        return zeros_of(self.shapes)

    @functools.cached_property
    def traits(self) -> tuple[int, bool]:
        """Of this function, and of those in its result."""
        returned = Traits(self.outputs[0])
        return max(self.cost.entries, returned.entries), self.is_costly or returned.needs_host

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        """The names of all the operations, at any depth."""
        return dependence.operation_names(self.jaxpr)

    def depends_on(self, inputs: Sequence[bool]) -> list[bool]:
        """Which outputs may depend on the inputs that are marked."""
        return dependence.of(self.jaxpr, tuple(inputs)).outputs

    def operations_on(self, inputs: Sequence[bool]) -> frozenset[str]:
        """The names of the operations that depend on the marked inputs."""
        return dependence.of(self.jaxpr, tuple(inputs)).operations

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.key == other.key


_CODES: Cache[Code] = Cache(256)


class Program(Node):
    """A traced function. It is called with pytrees like those that it was traced with."""

    code: Code = static()
    constants: list[Any]

    @staticmethod
    def traits(code: Code) -> tuple[int, bool]:
        return code.traits

    def __call__(self, *arguments: Any) -> Any:
        inputs = Packed.of(arguments).dynamic
        return _evaluated(self, inputs) if xp.on_host else self.on_leaves(inputs)

    def on_leaves(self, inputs: Sequence[Any]) -> Any:
        return self._result(self.code.evaluate, inputs)

    def by_operations(self, inputs: Sequence[Any]) -> Any:
        """As `on_leaves`, but never as one compiled call."""
        return self._result(self.code.by_operations, inputs)

    def _result(self, evaluate: Callable[..., Any], inputs: Sequence[Any]) -> Any:
        pairs = zip(inputs, self.code.input_types, strict=True)
        inputs = [
            varying(jax.numpy.asarray(v, wanted.dtype), axes_of(wanted)) for v, wanted in pairs
        ]
        return Packed(evaluate(self.constants, inputs), self.code.outputs).unpack()

    def with_first(self, *arguments: Any) -> "Bound":
        """The program with its first arguments fixed."""
        return Bound(self, Packed.of(arguments).dynamic)


_evaluated = kernel(Program.on_leaves)


class Bound(Node):
    program: Program
    first: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.program(self.first, arguments)

    @property
    def code(self) -> Code:
        return self.program.code


def is_same(now: Program, then: Program) -> bool:
    """Whether two programs with concrete constants compute the same."""

    def as_numbers(array: Any) -> Any:
        return array if isinstance(array.dtype, np.dtype) else jax.random.key_data(array)

    return now.code == then.code and all(
        a is b or np.array_equal(as_numbers(a), as_numbers(b), equal_nan=True)
        for a, b in zip(now.constants, then.constants, strict=True)
    )


_MOST_SHAPES = 4000
_SHAPES_SEEN: set[tuple[int, ...]] = set()


def _limit_traces(leaves: list[Any]) -> None:
    """JAX keeps a trace of each of its functions for every shape it sees, without any limit."""
    _SHAPES_SEEN.update(getattr(leaf, "shape", ()) for leaf in leaves)
    if len(_SHAPES_SEEN) > _MOST_SHAPES and not is_tracing():
        _SHAPES_SEEN.clear()
        jax.clear_caches()


def trace(function: Callable[..., Any], *example: Any) -> Program:
    """Trace a function of any pytrees. Their arrays and floats become inputs of the program."""
    packed, outputs, failures = Packed.of(example), [], []
    _limit_traces(packed.dynamic)

    def flat(*leaves: Any) -> list[Any]:
        try:
            result = Packed.of(function(*Packed(leaves, packed.static).unpack()))
        except Exception as error:  # raised below, as JAX takes long over an error that passes it
            failures.append(error)
            return []
        outputs.append(result.static)
        return result.dynamic

    # NumPy's scalars are taken as Python's, which do not widen a float32 model.
    leaves = [float(leaf) if isinstance(leaf, float) else leaf for leaf in packed.dynamic]
    if axes := all_axes():  # the inputs may come to vary, and a jaxpr's types are fixed
        leaves = varying([jax.numpy.zeros_like(leaf) for leaf in leaves], axes)
    with in_jax(), explaining_mistakes():
        closed = jax.make_jaxpr(flat)(*leaves)
        if failures:
            raise failures.pop()
        operations, has_live_rule = fingerprint.of_jaxpr(closed)
        key = fingerprint.Key((operations, outputs[0], jax.sharding.get_abstract_mesh()))
        make = functools.partial(Code, closed, outputs[0], key)
        # A rule that stays in Python may since have changed in the trace that was kept.
        code = make() if has_live_rule else _CODES.get(key, make)
    return Program(code, [snapshots.of_array(constant) for constant in closed.consts])


_TRACED_ONCE: Cache[Program] = Cache(64)


def trace_once(function: Callable[..., Any], *example: Any) -> Program:
    """As `trace`, for a function of ours whose arguments hold programs, and no user's function."""
    key = function, signature(Packed.of(example))
    return _TRACED_ONCE.get(key, lambda: trace(function, *example))


def trace_with(function: Callable[..., Any], first: Any, *example: Any) -> Bound:
    """Trace `function(first, ...)` for this `first`, whose values may change with no new code."""
    return trace(function, first, *example).with_first(first)


@contextlib.contextmanager
def explaining_mistakes() -> Iterator[None]:
    """Say what to do about the usual errors in tracing a user's function."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise UntraceableError(
            "The function uses `if`, `min` or `max` on a JAX array. Write it with jax.numpy: "
            "jnp.where, jnp.minimum, jnp.maximum. Or wrap it with vp.external."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise UntraceableError(
            "The function was given JAX arrays and passed one to NumPy or `math`, or used it "
            "as a Python number. Write it with jax.numpy in place of numpy and math, and jax.scipy "
            "in place of scipy. Or wrap it with vp.external."
        ) from error
    except UntraceableError:
        raise
    except (TypeError, AttributeError) as error:
        error.add_note(
            "A model is called as model(x, args), where args is None unless you pass it, as in "
            "vp.fit(model, x0, y, args). curve_fit calls f(xdata, *p)."
        )
        raise


@contextlib.contextmanager
def instead_of_tracing(failure: Exception) -> Iterator[None]:
    """Around a first call on NumPy arrays. If that fails too, raise the error that says why."""
    try:
        yield
    except Exception as error:
        is_jax_code = isinstance(error, AttributeError) and getattr(error, "name", None) == "at"
        is_same_fault = type(error) is type(failure) and not isinstance(failure, UntraceableError)
        says_why = is_jax_code or is_same_fault or isinstance(failure, TimesError)
        raise (failure if says_why else error) from None
