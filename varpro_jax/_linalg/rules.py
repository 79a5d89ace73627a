"""Derivative rules that hold to any order inside a loop."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


class _Lasting:
    def __init__(self, custom_jvp: Any, body: Callable[..., Any]) -> None:
        self._inner = custom_jvp(body)

        def guarded(*arguments: Any, **keywords: Any) -> Any:
            inner = functools.partial(self._inner, **keywords)
            return eqx.filter_checkpoint(inner, prevent_cse=False)(*arguments)

        self._outer = custom_jvp(guarded)

    def def_jvp(self, rule: Callable[..., Any]) -> None:
        for layer in (self._inner, self._outer):
            (layer.defjvp if isinstance(layer, jax.custom_jvp) else layer.def_jvp)(rule)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._outer(*arguments, **keywords)


def lasting(custom_jvp: Any) -> Callable[[Callable[..., Any]], _Lasting]:
    """JAX's or Equinox's `custom_jvp`, for a function whose body alone has the wrong derivative.

    Reverse mode through `scan` hoists what is constant in the loop, and to do so replaces a custom
    JVP by its body. Second derivatives would then be silently wrong. So the body is the same custom
    JVP again, in a checkpoint, where JAX leaves it alone.
    """
    return functools.partial(_Lasting, custom_jvp)
