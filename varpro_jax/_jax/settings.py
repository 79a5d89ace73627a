"""JAX's settings for our own code, which differ from those that a user may choose for theirs.

A user may forbid implicit broadcasting or promotion of types, to catch their own mistakes. The
library relies on both. So its code runs within `own_settings`, and returns to the user's around
each call of their functions.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from varpro_jax._jax.memory import current_limit, memory_limit

P = ParamSpec("P")
T = TypeVar("T")

_STANDARD = ("allow", "standard")
_NOTHING = contextlib.nullcontext()


class _Thread(threading.local):
    users: tuple[Any, Any] | None = None  # the settings that ours have replaced, if any


_THREAD = _Thread()


def _promotion() -> tuple[Any, Any]:
    return jax.numpy_rank_promotion.value or "allow", jax.numpy_dtype_promotion.value


@contextlib.contextmanager
def _promoting(rules: tuple[Any, Any], users: tuple[Any, Any] | None) -> Any:
    before, _THREAD.users = _THREAD.users, users
    try:
        with jax.numpy_rank_promotion(rules[0]), jax.numpy_dtype_promotion(rules[1]):
            yield
    finally:
        _THREAD.users = before


def own_settings() -> contextlib.AbstractContextManager[None]:
    now = _promotion()
    return _NOTHING if now == _STANDARD else _promoting(_STANDARD, now)


def users_settings() -> contextlib.AbstractContextManager[None]:
    return _NOTHING if _THREAD.users is None else _promoting(_THREAD.users, None)


def with_own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of ours that a user calls, and that itself computes with `jax.numpy`."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with own_settings():
            return function(*arguments, **keywords)

    return call


def for_another_thread(function: Callable[[], T]) -> Callable[[], T]:
    """The function with this thread's settings, so that all threads share one compiled program."""
    x64, device, limit = jax.enable_x64.value, jax.default_device.value, current_limit()
    rules, users, mesh = _promotion(), _THREAD.users, jax.sharding.get_mesh()

    def call() -> T:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            memory_limit(limit),
            _promoting(rules, users),
            _NOTHING if mesh.empty else jax.set_mesh(mesh),
        ):
            return function()

    return call
