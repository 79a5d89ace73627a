"""Derivative rules that hold to any order inside a loop."""

from typing import Any

import equinox as eqx
import jax


class lasting:
    """Decorates a custom JVP whose body alone has the wrong derivative.

    Reverse mode through `scan` hoists what is constant in the loop, and to do so replaces a custom
    JVP by its body. Second derivatives would then be silently wrong. JAX leaves alone what is in a
    checkpoint, and this one saves everything, so nothing is computed twice.
    """

    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return eqx.filter_checkpoint(
            lambda values: self._function(*values, **keywords),
            policy=jax.checkpoint_policies.everything_saveable,
            prevent_cse=False,
        )(arguments)
