"""The finite difference, for either way of running.

A step is relative to the function's own scale, and is that at which rounding equals truncation.
"""

from collections.abc import Callable
from typing import Any

import jax

from varpro_jax._jax.inputs import PyTree


def central_step(eps: float) -> float:
    return eps ** (1 / 3)


def one_sided_step(eps: float) -> float:
    return eps**0.5


def difference(ahead: Any, behind: Any, span: Any) -> Any:
    """The slope between two values of a function, whose arguments are `span` apart."""
    return (ahead - behind) / span


def central_difference(along: Callable[[Any], PyTree], step: Any) -> PyTree:
    """The slope at zero of a function of one number, which may return any pytree."""
    return jax.tree.map(lambda a, b: difference(a, b, 2 * step), along(step), along(-step))
