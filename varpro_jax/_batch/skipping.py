"""Batches with several axes, and with fits that are skipped."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from varpro_jax._jax.inputs import PyTree, is_traced
from varpro_jax._jax.interpreter import to_host
from varpro_jax._jax.running import can_use_host
from varpro_jax._jax.trees import Packed, take


def require_same_dims(ys: PyTree, others: dict[str, PyTree], ndim: int) -> None:
    """Axes are matched by position, so xarray's names for them must be in one order."""
    found = {}
    for name, tree in {"ys": ys, **others}.items():
        for leaf in jax.tree.leaves(tree):
            if isinstance(dims := getattr(leaf, "dims", None), tuple) and dims:
                found[dims[:ndim]] = name
    if len(found) > 1:
        listed = ", ".join(f"{name} starts with {dims}" for dims, name in found.items())
        raise ValueError(
            f"The dimensions that number the fits must come first, in one order, but {listed}. "
            "Reorder them with transpose."
        )


def read_skip(skip: Any) -> Any:
    """The mask as a boolean array, or None."""
    if skip is None:
        return None
    skip = skip if is_traced(skip) else np.array(skip)
    if skip.dtype != bool or not skip.ndim:
        raise TypeError(
            "skip must be a boolean array that is True for each fit to leave out, got "
            f"{skip.dtype} with shape {skip.shape}."
        )
    return skip


def read_batch_ndim(batch_ndim: Any, skip: Any) -> int:
    if batch_ndim is None:
        return 1 if skip is None else skip.ndim
    if not isinstance(batch_ndim, numbers.Integral) or int(batch_ndim) < 1:
        raise ValueError(f"batch_ndim must be None or a positive integer, got {batch_ndim!r}.")
    return int(batch_ndim)


def with_batch_shape(tree: PyTree, old: tuple[int, ...], new: tuple[int, ...]) -> PyTree:
    """The tree with other leading axes. On a CPU that copies and compiles nothing."""
    if old == new:
        return tree
    packed = Packed.of(tree)
    on_host = can_use_host(packed.dynamic)

    def reshaped(leaf: Any) -> Any:
        shape = *new, *leaf.shape[len(old) :]
        if on_host and isinstance(leaf, jax.Array):
            return jax.device_put(to_host(leaf).reshape(shape), may_alias=True)
        return leaf.reshape(shape)

    return Packed([reshaped(leaf) for leaf in packed.dynamic], packed.static).unpack()


def flattened(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    return with_batch_shape(tree, shape, (math.prod(shape),))


def blank(dtype: Any) -> np.ndarray:
    """What a skipped fit holds: NaN, or zero in a type without it."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return np.array(complex(np.nan, np.nan), dtype)
    return np.array(np.nan if jnp.issubdtype(dtype, jnp.floating) else 0, dtype)


def unless_skipped(function: Callable[[PyTree], PyTree], rows: PyTree, skip: Any) -> PyTree:
    """`function(rows)` in JAX, blank where skipped.

    The function never sees a skipped row, whose NaN would spoil the derivative of what all share.
    """
    if skip is None:
        return function(rows)
    rows = jax.tree.map(jnp.asarray, rows)
    if is_traced(skip):  # shapes cannot depend on it, so another fit takes each skipped one's place
        found = function(take(rows, jnp.where(skip, jnp.argmin(skip), jnp.arange(len(skip)))))
    else:
        chosen = np.flatnonzero(~skip) if not skip.all() else np.zeros(1, int)
        found = take(function(take(rows, chosen)), np.maximum(np.cumsum(~skip) - 1, 0))

    def blanked(leaf: Any) -> Any:
        return jnp.where(skip.reshape(-1, *[1] * (leaf.ndim - 1)), blank(leaf.dtype), leaf)

    return jax.tree.map(blanked, found)
