"""Building a problem once, from the user's inputs, for either way of running.

With concrete inputs the problem is built at once, in NumPy. Under a transformation or on an
accelerator, the building is traced, to be compiled together with whatever uses it. Either way the
result is a source: a pytree that gives the problem when called, and holds no Python function.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from varpro_jax._jax import snapshots
from varpro_jax._jax.namespace import on_host
from varpro_jax._jax.program import Bound, Program, UntraceableError, trace
from varpro_jax._jax.running import can_use_host, is_tracing
from varpro_jax._jax.trees import Node, Packed


class Ready(Node):
    value: Any

    def __call__(self) -> Any:
        return self.value


Source = Ready | Bound


class Built(Node):
    """A copy of the inputs, with what was made of them or the program that makes it."""

    inputs: Any
    result: Ready | Program

    @property
    def source(self) -> Source:
        if isinstance(self.result, Ready):
            return self.result
        return self.result.with_first(*self.inputs)


def host_value(leaf: Any) -> Any:
    """NumPy's array for one of JAX's, or Python's number for one that came from such."""
    if not isinstance(leaf, jax.Array) or not isinstance(leaf.dtype, np.dtype):
        return leaf
    was_number = leaf.weak_type and leaf.dtype.kind in "fc" and not leaf.ndim
    return leaf.item() if was_number else np.asarray(leaf)


def _copy(leaf: Any) -> Any:
    if isinstance(leaf, float | complex):  # NumPy's scalars too
        return float(leaf) if isinstance(leaf, float) else complex(leaf)
    return snapshots.of_array(leaf)


def copied(inputs: Any) -> Packed:
    """The inputs, safe from later writes. Python's numbers stay so, as they have no precision."""
    packed = Packed.of(inputs)
    leaves = [_copy(leaf) for leaf in packed.dynamic]
    return Packed(leaves, packed.static)


def build(function: Callable[..., Any], *inputs: Any) -> Built:
    packed = copied(inputs)
    if not can_use_host(packed.dynamic):
        inputs = packed.unpack()
        try:
            return Built(inputs, trace(function, *inputs))
        except UntraceableError:
            if is_tracing():  # otherwise the host may yet call it as a black box
                raise
    inputs = Packed(map(host_value, packed.dynamic), packed.static).unpack()
    with on_host():
        return Built(inputs, Ready(function(*inputs)))
