"""Types inside `jax.shard_map`, where each array is marked with the mesh axes that it varies over.

A loop's state and the branches of a condition must carry the same marks throughout. Ours often
start as constants, which have none, so they are given those that they will come to have.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def _axes(leaf: Any) -> frozenset[Any]:
    own = leaf if hasattr(leaf, "manual_axis_type") else jax.typeof(leaf)
    return getattr(getattr(own, "manual_axis_type", None), "varying", frozenset())


def all_axes() -> frozenset[Any]:
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: Any, *functions: Callable[[], Any]) -> frozenset[Any]:
    """Those that any leaf varies over, in the tree or in the functions' results."""
    if not all_axes():
        return frozenset()
    leaves = jax.tree.leaves((tree, [jax.eval_shape(function) for function in functions]))
    return frozenset().union(*map(_axes, leaves))


def varying(tree: T, axes: frozenset[Any]) -> T:
    def marked(leaf: Any) -> Any:
        missing = tuple(axes - _axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree) if axes else tree
