"""Pytrees: the library's own records, and the user's functions and mixed containers."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from varpro_jax._jax.inputs import PyTree, is_array
from varpro_jax._jax.settings import users_settings


def static() -> Any:
    """A field that is part of a `Node`'s structure, and so of the key of compiled code."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Node:
    """An immutable record that is a pytree, for use inside the library.

    Public objects are Equinox modules. Making one of those, or calling its method, takes longer
    than several NumPy operations, which a solver that runs in Python cannot afford.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class Attributes:
    """An object that is the pytree of its attributes, so that a compiled loop can return it."""

    def __init_subclass__(cls) -> None:
        def restored(_: None, children: Any) -> Any:
            instance = object.__new__(cls)
            vars(instance).update(children[0])
            return instance

        jax.tree_util.register_pytree_node(cls, lambda own: ((vars(own),), None), restored)


class Static:
    """Any object as part of a key: compared by value if it has a hash, and by identity if not."""

    __slots__ = ("key", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key: Any = (type(value), value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key

    def __reduce__(self) -> tuple[Any, ...]:
        return Static, (self.value,)


def _is_dynamic(leaf: Any) -> bool:
    if is_array(leaf):
        return getattr(leaf.dtype, "kind", "f") not in "OUSMm"
    return isinstance(leaf, float | complex | jax.ShapeDtypeStruct)


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any pytree as one that JAX accepts: arrays and floats are leaves, the rest is structure."""

    __slots__ = ("dynamic", "static")

    def __init__(self, dynamic: Any, static: Any) -> None:
        self.dynamic, self.static = dynamic, static

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        fixed = tuple([None if _is_dynamic(leaf) else Static(leaf) for leaf in leaves])
        dynamic = [leaf for leaf, own in zip(leaves, fixed, strict=True) if own is None]
        return cls(dynamic, (structure, fixed))

    def unpack(self) -> PyTree:
        structure, fixed = self.static
        dynamic = iter(self.dynamic)
        return structure.unflatten([next(dynamic) if s is None else s.value for s in fixed])

    def keeping(self, kept: Sequence[bool]) -> "Packed":
        """The same pytree, with the leaves that are not kept made part of its structure."""
        (structure, fixed), pairs = self.static, zip(self.dynamic, kept, strict=True)
        others = iter([None if is_kept else Static(leaf) for leaf, is_kept in pairs])
        fixed = tuple(next(others) if entry is None else entry for entry in fixed)
        return Packed(list(itertools.compress(self.dynamic, kept)), (structure, fixed))

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.dynamic, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, dynamic: Any) -> "Packed":
        return cls(dynamic, static)


def zeros_of(shapes: PyTree) -> PyTree:
    """Arrays of these shapes and types, which take no memory, to show a structure by example."""
    return jax.tree.map(lambda s: np.broadcast_to(np.zeros((), s.dtype), s.shape), shapes)


def shapes_of_row(tree: PyTree) -> PyTree:
    """The shapes and types of some arrays without their first axis."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tree)


def with_dtypes_of(template: PyTree, tree: PyTree) -> PyTree:
    """Other libraries' states may change dtype between updates, which a loop does not allow."""
    return jax.tree.map(lambda old, new: jnp.asarray(new, jnp.result_type(old)), template, tree)


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@jax.tree_util.register_pytree_node_class
class _Leafless:
    """A function as a pytree without leaves, so that what holds it can pass through `jax.jit`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with users_settings():
            return self.__wrapped__(*arguments, **keywords)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def tree_flatten(self) -> tuple[tuple[()], Static]:
        return (), Static(self.__wrapped__)

    @classmethod
    def tree_unflatten(cls, static: Static, _: Any) -> "_Leafless":
        return cls(static.value)


class _Partial(eqx.Module):
    function: Callable[..., Any]
    positional: tuple[Any, ...]
    keywords: dict[str, Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.positional, *arguments, **self.keywords)


def as_function(function: Any) -> Any:
    """A user's function as a pytree, whose leaves are any arrays that a partial binds."""
    if type(function) is functools.partial:
        return _Partial(as_function(function.func), function.args, function.keywords)
    if callable(function) and jax.tree_util.all_leaves([function]):
        return _Leafless(function)
    return function
