"""The loop over a batch, from Python: a chunk at a time, on every core.

Fitting, the methods of the fits and the search for those that failed all use it. Under a
transformation, `map_rows` takes its place.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from varpro_jax._batch.skipping import blank
from varpro_jax._jax.settings import for_another_thread
from varpro_jax._jax.trees import Packed

Index = slice | np.ndarray

_CHUNK_POINTS = {False: 2**17, True: 2**23}  # on a CPU, and on an accelerator
_MOST_FITS = {False: 2048, True: 2**16}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_chunk(points: int, on_accelerator: bool) -> int:
    """How many fits of so many points to work on at once."""
    return min(max(_CHUNK_POINTS[on_accelerator] // max(points, 1), 1), _MOST_FITS[on_accelerator])


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX can adopt on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def adopted(packed: Packed) -> Packed:
    """NumPy arrays that nothing else will write to, as JAX's."""
    return Packed(jax.device_put(packed.dynamic, may_alias=True), packed.static)


def run_in_chunks(
    function: Callable[[Index], Packed],
    count: int,
    skip: np.ndarray | None,
    chunk: int,
    in_one_thread: bool,
    progress: Callable[[int], Any] = int,
) -> Packed:
    """`function(index)` for chunks of the fits, joined in NumPy arrays. Skipped fits are blank."""
    chosen = None if skip is None or not skip.any() else np.flatnonzero(~skip)
    total = count if chosen is None else len(chosen)
    chunk = min(chunk, max(1 << (count - 1).bit_length(), 16))
    results: list[Packed] = []
    lock = threading.Lock()

    def space_for(part: np.ndarray) -> np.ndarray:
        whole = aligned((count, *part.shape[1:]), part.dtype)
        if chosen is not None:
            whole[skip] = blank(part.dtype)
        return whole

    def work(first: int) -> None:
        size = min(chunk, total - first)
        own: Any = slice(first, first + size) if chosen is None else chosen[first : first + size]
        index = own
        if size < chunk:  # chunks have one size, so that one program serves them all
            index = np.resize(np.arange(first, first + size) if chosen is None else own, chunk)
        found = function(index)
        parts = [np.asarray(leaf) for leaf in found.dynamic]
        with lock:
            if not results:
                results.append(Packed([space_for(part) for part in parts], found.static))
        for whole, part in zip(results[0].dynamic, parts, strict=True):
            whole[own] = part[:size]
        with lock:
            progress(size)

    # With nothing to do, one chunk still has to tell the shapes of the results.
    firsts = range(0, max(total, 1), chunk)
    _in_threads(work, firsts, 1 if in_one_thread else min(cores(), len(firsts)))
    return results[0]


def _in_threads(work: Callable[[int], Any], parts: Iterable[int], threads: int) -> None:
    waiting, lock, stopped = iter(parts), threading.Lock(), threading.Event()

    def next_part() -> int | None:
        with lock:
            return None if stopped.is_set() else next(waiting, None)

    def worker() -> None:
        try:
            for part in iter(next_part, None):
                work(part)
        finally:  # after an error or an interrupt, the others only finish the chunk in hand
            stopped.set()

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(for_another_thread(worker)) for _ in range(threads - 1)]
        worker()
    for other in others:
        other.result()
