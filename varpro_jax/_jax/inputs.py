"""Turning what users pass into pytrees of arrays."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from varpro_jax._jax.namespace import xp
from varpro_jax._jax.settings import with_own_settings

PyTree: TypeAlias = Any

_warned_of_truncation = False


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) or (
        hasattr(value, "__array__") and hasattr(value, "weak_type")  # a constant while tracing
    )


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _list_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a rectangular list of numbers; None for anything else."""
    if isinstance(value, numbers.Number) or (is_array(value) and value.ndim == 0):
        return ()
    if not isinstance(value, list) or not value:
        return None
    shapes = {_list_shape(item) for item in value}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and _list_shape(value) is not None


def _without_wrapping(value: Any) -> Any:
    """Integers that are too large for JAX's type, which would wrap them around, as floats."""
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "iu" and value.size):
        return value
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
    fits = limits.dtype == value.dtype or limits.min <= value.min() <= value.max() <= limits.max
    return value if fits else value.astype(float)


def _to_array(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
    if is_array(value):
        if isinstance(value, np.ndarray) and not value.dtype.isnative:  # as FITS files give
            value = value.astype(value.dtype.newbyteorder("="))
        return np.asarray(value) if isinstance(value, np.matrix) else value
    if isinstance(value, list | range):
        if any(is_traced(item) for item in jax.tree.leaves(value)):
            return jnp.asarray(value)
        array = _without_wrapping(np.asarray(value))
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if hasattr(value, "data_vars"):  # an xarray Dataset
        return {name: _to_array(part) for name, part in value.data_vars.items()}
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):
            try:
                return value.to_numpy(dtype=float, na_value=np.nan)
            except (TypeError, ValueError):
                return array
        return _to_array(array)
    return value


def as_arrays(tree: PyTree) -> PyTree:
    """Convert lists of numbers and pandas columns to arrays; masked entries become NaN."""
    return jax.tree.map(_to_array, tree, is_leaf=_is_number_list)


def _needs_nothing(tree: PyTree) -> bool:
    """The common cases, which are worth a short cut in a small fit."""
    is_plain_array = type(tree) is np.ndarray or isinstance(tree, jax.Array)
    return tree is None or (
        is_plain_array and getattr(tree.dtype, "kind", "") == "f" and tree.dtype.isnative
    )


def with_arrays(tree: PyTree) -> PyTree:
    """Convert just the columns and arrays in a user's module, whose lists may mean anything."""
    leaves, structure = flatten(tree)
    converted = [
        _to_array(leaf) if hasattr(leaf, "dtype") and not hasattr(leaf, "columns") else leaf
        for leaf in leaves
    ]
    is_same = all(new is old for new, old in zip(converted, leaves, strict=True))
    return tree if is_same else structure.unflatten(converted)


class Columns(dict[Any, Any]):
    """The columns of a table, as items and as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no column {name!r}, among {list(self)}.")
        return self[name]


jax.tree_util.register_pytree_with_keys(
    Columns,
    lambda table: ([(jax.tree_util.DictKey(k), v) for k, v in table.items()], tuple(table)),
    lambda names, values: Columns(zip(names, values, strict=True)),
)


def as_args(tree: PyTree) -> PyTree:
    """As `as_arrays`, but a data frame or a record array becomes a dict of its columns."""
    if _needs_nothing(tree):
        return tree

    def convert(leaf: Any) -> Any:
        if hasattr(leaf, "columns") and hasattr(leaf, "to_numpy"):
            return Columns({name: _to_array(leaf[name]) for name in leaf.columns})
        if getattr(getattr(leaf, "dtype", None), "names", None):
            return Columns({name: _to_array(np.asarray(leaf[name])) for name in leaf.dtype.names})
        return _to_array(leaf)

    return jax.tree.map(_without_wrapping, jax.tree.map(convert, tree, is_leaf=_is_number_list))


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf holds numbers that could be fitted, which booleans and keys do not."""
    if is_array(leaf):
        kind = getattr(leaf.dtype, "kind", "O")
        return kind in "iufc" or (kind == "V" and jnp.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def as_floats(tree: PyTree) -> PyTree:
    """As `as_arrays`, with integers made floats so that they share compiled code with floats."""
    if _needs_nothing(tree):
        return tree

    def convert(leaf: Any) -> Any:
        if not is_numeric(leaf) or isinstance(leaf, float | complex):
            return leaf
        if isinstance(leaf, int):
            return float(leaf)
        return leaf.astype(jnp.result_type(float)) if leaf.dtype.kind in "iu" else leaf

    return jax.tree.map(convert, as_arrays(tree))


@with_own_settings
def real_dtype(*trees: PyTree) -> np.dtype:
    """The real floating type, float32 or wider, that holds every number in the trees."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if is_numeric(leaf)]
    widest = jnp.finfo(jnp.result_type(*leaves, float)).dtype
    return np.dtype(jnp.promote_types(widest, jnp.float32))


def warn_if_truncated(*trees: PyTree) -> None:
    """Warn, once per process, that double-precision arrays will be cut to single."""
    global _warned_of_truncation
    if _warned_of_truncation or jax.enable_x64.value:
        return
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, np.ndarray) and leaf.dtype in (np.float64, np.complex128):
            _warned_of_truncation = True
            warnings.warn(
                "float64 input is being cut to float32, which holds about 7 digits. For float64, "
                "call jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1.",
                stacklevel=4,
            )
            return


def require_callable(value: Any, name: str, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, got {type(value).__name__}.")


def broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether `given` broadcasts to `shape` without enlarging it."""
    pairs = zip(given[::-1], shape[::-1], strict=False)
    return len(given) <= len(shape) and all(a in (1, b) for a, b in pairs)


def require_broadcast(value: Any, shape: tuple[int, ...], name: str, target: str) -> jax.Array:
    """`value` with leading axes of length 1 added until it has as many as `shape`."""
    if not (is_numeric(value) or (is_array(value) and value.dtype == bool)):
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__}.")
    given = np.shape(value)
    padded = (1,) * (len(shape) - len(given)) + given
    if not broadcasts(given, shape):
        by_row = len(shape) == 2 and given == shape[:1]
        hint = " For one value per row, add an axis with [:, None]." if by_row else ""
        raise ValueError(
            f"{name} has shape {given}, which does not broadcast to {target}, of shape {shape}."
            + hint
        )
    return xp.reshape(value, padded)


def spread(
    value: PyTree, template: PyTree, name: str, target: str, partial: bool = False
) -> list[Any]:
    """One entry of `value` for each leaf of `template`.

    Where `value` has a leaf or None in place of a subtree, it stands for that whole subtree. If it
    may be `partial`, a key that it lacks stands for None.
    """
    structure: Any = jax.tree.structure(template)
    if structure.num_leaves == 0:
        return []
    if jax.tree_util.all_leaves([template]):
        return [value]
    branches, outline = eqx.tree_flatten_one_level(template)
    in_sequence = isinstance(template, list | tuple)
    if value is None or jax.tree_util.all_leaves([value]):
        one_each = in_sequence and is_array(value) and value.shape == (len(branches),)
        if not (one_each and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(template))):
            return [value] * structure.num_leaves
        parts = list(value)
    else:
        if partial and isinstance(value, dict) and isinstance(template, dict):
            if unknown := [key for key in value if key not in template]:
                raise ValueError(
                    f"{name} has the key {unknown[0]!r}, but {target} has {list(template)}."
                )
            value = type(template)({key: value.get(key) for key in template})
        parts, given = eqx.tree_flatten_one_level(value)
        both_sequences = in_sequence and isinstance(value, list | tuple)
        if given != outline and not (both_sequences and len(parts) == len(branches)):
            raise ValueError(
                f"{name} must have the structure of {target}: expected {outline}, got {given}."
            )
    pairs = zip(parts, branches, strict=True)
    return [
        entry for part, branch in pairs for entry in spread(part, branch, name, target, partial)
    ]


def leaf_names(tree: PyTree, name: str, keep: Callable[[Any], bool] = is_numeric) -> list[str]:
    """How a user would write each leaf, such as `x['rate']`."""
    paths = jax.tree_util.tree_leaves_with_path(tree)
    return [name + jax.tree_util.keystr(path) for path, leaf in paths if keep(leaf)]


def as_seed(seed: Any) -> Any:
    """A seed as an array, so that a new one compiles nothing."""
    if is_traced(seed):
        return seed
    if not (isinstance(seed, int) or (is_array(seed) and seed.shape == () and is_numeric(seed))):
        raise TypeError(f"seed must be an integer, got {seed!r}.")
    return np.uint32(int(seed) % 2**32)


def flatten(tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own annotation type checkers cannot resolve."""
    return jax.tree.flatten(tree, is_leaf)


class TimesError(TypeError):
    def __init__(self) -> None:
        super().__init__(
            "The predictor holds dates or durations, and a model needs numbers. Choose an origin "
            'and a unit, as in (t - t.min()) / np.timedelta64(1, "s").'
        )
