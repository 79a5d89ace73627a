"""Running a batch of fits from Python: a chunk at a time, on every core."""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from varpro_jax._fitting.batch import Batch, Rows, attempted, solved, take
from varpro_jax._linalg.memory import current_limit, memory_limit
from varpro_jax._linalg.staging import Packed, compiled, quick_compile_options
from varpro_jax._optimize.status import Status

_GENERAL_CHUNK = 32  # on a CPU; small, so that the cores share slow fits evenly

_attempted = compiled(attempted, quick_compile_options)
_solved = compiled(solved)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX can adopt on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _padded(index: np.ndarray, size: int) -> Any:
    """Chunks have one size, so that one program serves them all."""
    if len(index) == size and index[-1] - index[0] == size - 1:
        return slice(index[0], index[-1] + 1)
    return index[np.minimum(np.arange(size), len(index) - 1)]


def run_in_chunks(
    batch: Batch, rows: Rows, chunk: int, wide: bool, threads: int, progress: Callable[[int], None]
) -> Packed:
    count, rows = len(rows[0]), [np.asarray(leaf) for leaf in rows]
    chunk = min(chunk, max(1 << (count - 1).bit_length(), 16))
    results: list[Packed] = []
    ended, lock = np.zeros(count, bool), threading.Lock()

    def store(index: np.ndarray, found: Packed, final: Any) -> None:
        found = jax.tree.map(np.asarray, found)
        with lock:
            if not results:
                results.append(
                    jax.tree.map(lambda a: _aligned((count, *a.shape[1:]), a.dtype), found)
                )
        where = _padded(index, len(index))
        for whole, part in zip(results[0].dynamic, found.dynamic, strict=True):
            whole[where] = part[: len(index)]
        with lock:
            ended[index] = final
            progress(int(np.sum(ended[index])))

    def attempt(index: np.ndarray) -> None:
        found = _attempted(batch, take(rows, _padded(index, chunk)), wide)
        if found is not None:
            store(index, found, np.asarray(found.unpack().status)[: len(index)] == Status.CONVERGED)

    general = chunk if wide else min(chunk, _GENERAL_CHUNK)

    def solve(index: np.ndarray) -> None:
        wanted = np.arange(general) < len(index)
        store(index, _solved(batch, take(rows, _padded(index, general)), wanted, wide), True)

    for work, size in ((attempt, chunk), (solve, general)):
        left = np.flatnonzero(~ended)
        _in_threads(work, [left[i : i + size] for i in range(0, len(left), size)], threads)
    return jax.tree.map(lambda leaf: jax.device_put(leaf, may_alias=True), results[0])


def _in_threads(work: Callable[[np.ndarray], Any], parts: list[np.ndarray], threads: int) -> None:
    # These settings belong to a thread, and a worker would otherwise compile with others.
    x64, device, limit = jax.enable_x64.value, jax.default_device.value, current_limit()

    def with_settings(part: np.ndarray) -> None:
        with jax.enable_x64(x64), jax.default_device(device), memory_limit(limit):
            work(part)

    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(with_settings, parts))
    finally:
        pool.shutdown(cancel_futures=True)
