"""The boundary between Python and compiled code.

`equinox.filter_jit` would serve, but it costs ten times as much per call and compiles again for
each new Python float.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from varpro_jax._linalg.cache_keys import Static
from varpro_jax._linalg.inputs import PyTree, flatten, is_array
from varpro_jax._linalg.memory import current_limit

T = TypeVar("T")


def _is_dynamic(leaf: Any) -> bool:
    if is_array(leaf):
        return getattr(leaf.dtype, "kind", "f") not in "OUSMm"
    return isinstance(leaf, float | complex)


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any pytree as one that JAX accepts: arrays and floats are leaves, the rest is structure."""

    __slots__ = ("dynamic", "static")

    def __init__(self, dynamic: Any, static: Any) -> None:
        self.dynamic, self.static = dynamic, static

    @classmethod
    def of(cls, tree: PyTree, is_dynamic: Callable[[Any], bool] = _is_dynamic) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        fixed = tuple(None if is_dynamic(leaf) else Static(leaf) for leaf in leaves)
        dynamic = [
            float(leaf) if isinstance(leaf, float) else leaf  # NumPy's scalars too
            for leaf, static in zip(leaves, fixed, strict=True)
            if static is None
        ]
        return cls(dynamic, (structure, fixed))

    def unpack(self) -> PyTree:
        structure, fixed = self.static
        dynamic = iter(self.dynamic)
        return structure.unflatten([next(dynamic) if s is None else s.value for s in fixed])

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.dynamic, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, dynamic: Any) -> "Packed":
        return cls(dynamic, static)


def quick_compile_options(level: int | None = None) -> dict[str, Any]:
    """XLA options that shorten compilation for a CPU, with an optimisation level if given."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {} if level is None else {"xla_backend_optimization_level": level}
    if jax.__version__.startswith("0.10."):  # it still has an older code generator, twice as quick
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def compiled(
    function: Callable[..., T], options: Callable[[], dict[str, Any]] = dict
) -> Callable[..., T]:
    """`jax.jit` for positional arguments and results that are arbitrary pytrees.

    With compiler `options`, JAX raises ValueError for a call inside another `jit`.
    """

    def run(limit: int, arguments: Packed) -> Packed:
        # Without this, float32 products drop to reduced precision on a GPU.
        with jax.default_matmul_precision("highest"):
            return Packed.of(function(*arguments.unpack()))

    run.__name__ = function.__name__.lstrip("_")

    @functools.cache
    def jitted() -> Callable[..., Packed]:
        # The memory limit is an argument because it steers the tracing.
        return jax.jit(run, static_argnums=0, compiler_options=options() or None)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return jitted()(current_limit(), Packed.of(arguments)).unpack()

    return call


@jax.tree_util.register_pytree_node_class
class _Leafless:
    """A function as a pytree without leaves, so that what holds it can pass through `jax.jit`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def tree_flatten(self) -> tuple[tuple[()], Static]:
        return (), Static(self.__wrapped__)

    @classmethod
    def tree_unflatten(cls, static: Static, _: Any) -> "_Leafless":
        return cls(static.value)


def as_function(function: Any) -> Any:
    """A user's function as a pytree, whose leaves are any arrays that a partial binds."""
    if type(function) is functools.partial:
        return _Bound(as_function(function.func), function.args, function.keywords)
    if callable(function) and jax.tree_util.all_leaves([function]) and Static.is_stable(function):
        return _Leafless(function)
    return function


class _Bound(eqx.Module):
    function: Callable[..., Any]
    positional: tuple[Any, ...]
    keywords: dict[str, Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.positional, *arguments, **self.keywords)


def hoisted(function: Callable[..., T], *example: Any) -> Callable[..., T]:
    """Trace a function once, into a pytree whose leaves are all the arrays that it closes over.

    Custom derivative rules see only their arguments, so this is what makes a solution
    differentiable with respect to closed-over values.
    """
    with explaining_mistakes():
        return eqx.filter_closure_convert(lambda *values: function(*values), *example)


@contextlib.contextmanager
def explaining_mistakes() -> Iterator[None]:
    """Say what to do about the usual errors in tracing a user's function."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            "The function uses `if`, `min` or `max` on a JAX array. Write it with jax.numpy: "
            "jnp.where, jnp.minimum, jnp.maximum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "The function was given JAX arrays and passed one to NumPy or `math`, or used it "
            "as a Python number. Write it with jax.numpy in place of numpy and math, and jax.scipy "
            "in place of scipy."
        ) from error
    except (TypeError, AttributeError) as error:
        if "positional argument" in str(error):
            error.add_note("A model is called as model(x, args), and curve_fit's as f(xdata, *p).")
        elif "NoneType" in str(error):
            error.add_note("Is args missing? The call is vp.fit(model, x0, y, args).")
        raise


def frozen(tree: T) -> T:
    """The same values, through which no derivative flows."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_array(a) else a, tree)


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: jax.Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds. Unlike `cond`, it can be skipped under `vmap`."""
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), update(carry[1])),
        (condition, state),
    )[1]


def zeros_like_result(function: Callable[..., T], *arguments: Any) -> T:
    shapes = jax.eval_shape(lambda *values: function(*values), *arguments)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def tangent_of(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` in just the leaves whose tangent is not None.

    Pushing zeros through the others would give NaN wherever their derivative is infinite, as that
    of √t is at t = 0.
    """
    leaves, structure = flatten(primal)
    tangents = structure.flatten_up_to(tangent)
    moving = [i for i, t in enumerate(tangents) if t is not None and eqx.is_inexact_array(t)]

    def of_moving(*values: jax.Array) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(replaced.get(i, v) for i, v in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])


def without_derivatives(function: Callable[..., T], name: str, *arguments: Any) -> T:
    """Call a function so that differentiating it is an error, and not silently zero."""

    @eqx.filter_custom_jvp
    def guarded(arguments: Any) -> T:
        return function(*arguments)

    @guarded.def_jvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(f"{name} has no derivative. Wrap its inputs in jax.lax.stop_gradient.")

    return guarded(arguments)


def assembled(cls: type[T], *values: Any) -> T:
    """A module from its fields in order. Its constructor's checks take a third of a small fit."""
    module = object.__new__(cls)
    vars(module).update(zip(_field_names(cast(Any, cls)), values, strict=True))
    return module


@functools.cache
def _field_names(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]
