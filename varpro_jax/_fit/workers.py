"""Running a batch of fits from Python: a chunk at a time, on every core."""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from varpro_jax._fit.batch import Batch, Rows, chunk_of_fits
from varpro_jax._jax.memory import current_limit, memory_limit
from varpro_jax._jax.running import compiled
from varpro_jax._jax.trees import Packed, take

_chunk_of_fits = compiled(chunk_of_fits)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX can adopt on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def run_in_chunks(
    batch: Batch, rows: Rows, chunk: int, wide: bool, progress: Callable[[int], None]
) -> Packed:
    count, rows = len(rows[0]), [np.asarray(leaf) for leaf in rows]
    chunk = min(chunk, max(1 << (count - 1).bit_length(), 16))
    results: list[Packed] = []
    lock = threading.Lock()

    def solve(first: int) -> None:
        size = min(chunk, count - first)
        # Chunks have one size, so that one program serves them all.
        index = slice(first, first + size) if size == chunk else first + np.arange(chunk) % size
        found = jax.tree.map(np.asarray, _chunk_of_fits(batch, take(rows, index), wide))
        with lock:
            if not results:
                results.append(
                    jax.tree.map(lambda a: aligned((count, *a.shape[1:]), a.dtype), found)
                )
        for whole, part in zip(results[0].dynamic, found.dynamic, strict=True):
            whole[first : first + size] = part[:size]
        with lock:
            progress(size)

    _in_threads(solve, range(0, count, chunk), 1 if wide else cores())
    return jax.tree.map(lambda leaf: jax.device_put(leaf, may_alias=True), results[0])


def _in_threads(work: Callable[[int], Any], parts: range, threads: int) -> None:
    # These settings belong to a thread, and a worker would otherwise compile with others.
    x64, device, limit = jax.enable_x64.value, jax.default_device.value, current_limit()

    def with_settings(part: int) -> None:
        with jax.enable_x64(x64), jax.default_device(device), memory_limit(limit):
            work(part)

    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(with_settings, parts))
    finally:
        pool.shutdown(cancel_futures=True)
