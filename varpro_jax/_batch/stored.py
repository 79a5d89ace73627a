"""Data that a batch reads where they lie, a chunk at a time, and never copies whole.

The owner of such an array or file may change it after the fit. So the batch keeps a checksum of
each fit's data, and every later reading is compared with it.
"""

import functools
import math
import mmap
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.array_utils import byte_bounds

from varpro_jax._jax.inputs import PyTree, warn_if_truncated

_CHANGED = (
    "The data have changed since they were fitted, and with keep_data=False the fits hold no copy. "
    "Arrays such as fits.x still describe the old data. For anything else, restore those or fit "
    "again."
)


class _Region(NamedTuple):
    """The part of a file that an array is a view of."""

    path: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def open(self) -> np.ndarray:
        try:
            whole = np.memmap(self.path, mode="r")
            return np.ndarray(self.shape, self.dtype, whole, self.offset, self.strides)
        except (OSError, TypeError, ValueError) as error:
            raise ValueError(
                f"With keep_data=False the fits read their data from {self.path}, which is now "
                f"missing, unreadable or too short: {error}"
            ) from None


def _whole_map(array: Any) -> np.memmap | None:
    """The memory map that an array is a view of, if any."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


class Stored:
    """An array of the user's with the fits along its leading axes. To JAX it is an opaque leaf."""

    def __init__(self, source: np.ndarray | _Region, batch_ndim: int, dtype: np.dtype) -> None:
        self.source, self.batch_ndim = source, batch_ndim
        self.shape, self.ndim = source.shape, len(source.shape)
        self.fits = math.prod(self.shape[:batch_ndim])
        self.dtype = dtype  # of what `read` returns

    @functools.cached_property
    def array(self) -> np.ndarray:
        return self.source.open() if isinstance(self.source, _Region) else self.source

    def read(self, index: slice | np.ndarray) -> np.ndarray:
        """A copy of the data of some fits, which are numbered in C order."""
        array, whole = self.array, _whole_map(self.array)
        mapping: Any = None if whole is None else whole.base
        # To read past the end of a file that has shrunk would kill the process.
        if whole is not None and (mapping.closed or mapping.size() < whole.offset + whole.nbytes):
            raise ValueError(_CHANGED)
        outer, inner = self.shape[: self.batch_ndim], self.shape[self.batch_ndim :]
        if array.flags.c_contiguous:
            rows = array.reshape(self.fits, *inner)[index]
        else:  # which reshaping would copy whole
            numbers = np.arange(index.start, index.stop) if isinstance(index, slice) else index
            rows = array[np.unravel_index(numbers, outer)]
        given, rows = rows, np.array(rows, self.dtype, order="C")
        is_narrowed = self.dtype.kind in "iu" and self.dtype.itemsize < given.itemsize
        if is_narrowed and not np.array_equal(rows, given):
            raise ValueError(
                f"args holds integers that are too large for {self.dtype}. Subtract an origin, "
                "make them floats, or call jax.config.update('jax_enable_x64', True) first."
            )
        # Pages that were read count as the process's memory until they are given back. Those of a
        # copy-on-write map may hold the user's changes.
        if whole is not None and whole.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)
        return rows

    def __reduce__(self) -> tuple[Any, ...]:
        """A file travels by its name."""
        source, whole = self.source, _whole_map(self.source)
        if whole is not None and whole.mode != "c" and whole.filename is not None:
            offset = whole.offset + self.array.ctypes.data - byte_bounds(whole)[0]
            path = os.path.abspath(whole.filename)
            source = _Region(path, offset, self.shape, self.array.strides, self.array.dtype)
        return Stored, (source, self.batch_ndim, self.dtype)


def left_in_place(tree: PyTree, batch_ndim: int, integers_as_floats: bool) -> PyTree:
    """The tree with a `Stored` for each NumPy array of numbers, or xarray's wrapper of one."""

    def wrap(leaf: Any) -> Any:
        array = getattr(leaf, "data", leaf) if hasattr(leaf, "dims") else leaf
        is_plain = isinstance(array, np.ndarray) and not isinstance(array, np.ma.MaskedArray)
        if not is_plain or not array.ndim or array.dtype.kind not in "biufc":
            return leaf
        dtype = array.dtype.newbyteorder("=")
        warn_if_truncated(np.empty(0, dtype))
        if integers_as_floats and dtype.kind in "iu":
            dtype = np.dtype(float)
        return Stored(np.asarray(array), batch_ndim, jax.dtypes.canonicalize_dtype(dtype))

    return jax.tree.map(wrap, tree)


def with_types(tree: PyTree) -> PyTree:
    """With its shape and type in place of each `Stored`, so that it counts as an array."""

    def typed(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, Stored) else leaf

    return jax.tree.map(typed, tree)


class Checksums(NamedTuple):
    """For each fit, where its data lie and what they were."""

    number: Any
    checksum: Any


@functools.lru_cache(maxsize=8)
def _multipliers(count: int) -> np.ndarray:
    """Unlike those of a Generator's methods, these numbers are the same in every NumPy."""
    return np.random.PCG64(0).random_raw(count)


def row_hashes(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """A multilinear hash of each row. It misses a change about once in 2³² times."""
    words = [a.reshape(len(a), -1).view(f"u{min(a.itemsize, 4)}") for a in arrays]
    joined = np.concatenate(words, axis=1) if len(words) > 1 else words[0]
    total = np.einsum("ij,j->i", joined, _multipliers(joined.shape[1]))
    return (total >> np.uint64(32)).astype(np.uint32)


def read_again(stored: Sequence[Stored], checksums: Checksums) -> list[np.ndarray]:
    """The data of some fits, exactly as they were fitted."""
    arrays = [own.read(checksums.number) for own in stored]
    if not np.array_equal(row_hashes(arrays), checksums.checksum):
        raise ValueError(_CHANGED)
    return arrays
