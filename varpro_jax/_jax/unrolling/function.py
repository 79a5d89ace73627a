"""One call of a function with its short axes unrolled."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from varpro_jax._jax.compiling import default_platform
from varpro_jax._jax.manual_axes import all_axes
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.trees import Packed
from varpro_jax._jax.unrolling.pieces import ShortAxes
from varpro_jax._jax.unrolling.transform import Unrolling

T = TypeVar("T")

LONGEST_UNROLLED = 8


def unrolled(function: Callable[..., T], length: int, *arguments: Any) -> T:
    """The result, where XLA computes it on a CPU with no axis up to this length.

    No derivative may be taken of it.
    """
    if xp.on_host or length > LONGEST_UNROLLED or default_platform() != "cpu" or all_axes():
        return function(*arguments)
    packed, unrolling = Packed.of(arguments), Unrolling(ShortAxes(length))
    traced = jax.jit(lambda *leaves: function(*Packed(leaves, packed.static).unpack()))
    pieces = unrolling.on_pieces(traced, *packed.dynamic)(unrolling.split(packed.dynamic))
    return unrolling.joined(pieces, traced.eval_shape(*packed.dynamic))
