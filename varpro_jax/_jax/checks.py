"""Tests of input values, written once for compiled code and for eager error messages."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.inputs import is_traced
from varpro_jax._jax.namespace import TRUE, xp


class Check(NamedTuple):
    """A test of input values: INVALID_INPUT in compiled code, and a ValueError eagerly."""

    bad: Array
    message: str  # "{}" stands for the first bad entry
    name: str | Callable[[int], str]  # the array's name, or a name for each flat index


def all_pass(checks: Iterable[Check]) -> Array:
    valid = TRUE
    for check in checks:
        valid = valid & ~xp.any(check.bad)
    return valid


def raise_first(checks: Iterable[Check]) -> None:
    for bad, message, name in checks:
        if is_traced(bad) or not np.any(bad):
            continue
        first = int(np.argmax(bad))
        if callable(name):
            where = name(first)
        else:
            index = ", ".join(str(i) for i in np.unravel_index(first, np.shape(bad)))
            where = f"{name}[{index}]" if np.size(bad) > 1 else name
        others = int(np.sum(bad)) - 1
        raise ValueError(message.replace("{}", where + (f" (and {others} more)" if others else "")))
