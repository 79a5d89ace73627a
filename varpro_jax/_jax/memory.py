"""The limit on the size of dense matrices."""

import contextlib
import contextvars
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

_LIMIT = contextvars.ContextVar("memory_limit", default=2 * 10**9)


@contextlib.contextmanager
def memory_limit(size: float) -> Iterator[None]:
    """Within this block, allow dense Jacobians, Hessians and covariances of up to `size` bytes.

    The default is 2e9. Past the limit `solver=None` goes matrix-free, and what needs the matrix is
    refused while tracing. It applies to one matrix of one fit; a solve holds a few at a time. A
    function that you have already compiled with `jax.jit` keeps the limit it was traced with.

    >>> with vp.memory_limit(100):
    ...     vp.minimize(lambda x, _: x @ x, jnp.ones(9), solver=vp.Newton())
    Traceback (most recent call last):
    ValueError: vp.Newton needs a dense matrix of 648 bytes, above the limit of 100 bytes. ...
    """
    if not isinstance(size, numbers.Real) or not float(size) > 0:
        raise ValueError(f"size must be a positive number of bytes, got {size!r}.")
    token = _LIMIT.set(int(min(float(size), 2**62)))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def current_limit() -> int:
    return _LIMIT.get()


def fits_in_memory(entries: int, dtype: Any) -> bool:
    return entries * np.dtype(dtype).itemsize <= current_limit()


def _in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def require_memory(entries: int, dtype: Any, who: str, alternative: str) -> None:
    if not fits_in_memory(entries, dtype):
        raise ValueError(
            f"{who} needs a dense matrix of {_in_words(entries * np.dtype(dtype).itemsize)}, above "
            f"the limit of {_in_words(current_limit())}. {alternative}, or raise the limit with "
            "vp.memory_limit."
        )
