"""The finite difference, for either way of running."""

from collections.abc import Callable
from typing import Any

import jax

from varpro_jax._jax.inputs import PyTree


def central_step(eps: float) -> float:
    """The step, relative to the function's own scale, at which rounding equals truncation."""
    return eps ** (1 / 3)


def central_difference(along: Callable[[Any], PyTree], step: Any) -> PyTree:
    """The slope at zero of a function of one number, which may return any pytree."""
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), along(step), along(-step))
