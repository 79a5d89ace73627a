"""Which parameters a function is jointly affine in, proved from its traced operations.

Each value carries the set of parameters that it depends on. A parameter is nonlinear once it
reaches an operation not known to be affine, and two conflict once they are multiplied. Whatever is
left, without a conflict among the rest, is linear. No number is ever looked at.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from varpro_jax._jax.jaxprs import RULE_HOLDERS, body_of, walk
from varpro_jax._jax.program import Code

# Indices and conditions are integers or booleans, so what they depend on is nonlinear already.
AFFINE = frozenset(
    """add add_any broadcast_in_dim complex concatenate conj copy cumsum dynamic_slice
    dynamic_update_slice fft gather imag neg pad real reduce_sum reshape rev scatter-add select_n
    slice split squeeze stack sub tile transpose unstack""".split()  # noqa: SIM905
)
_BILINEAR = frozenset(("mul", "dot_general", "conv_general_dilated"))

# A set of parameters, or for a value that only rearranges parameters, which one each entry is.
Dependence = frozenset[int] | np.ndarray


def _members(source: Dependence) -> frozenset[int]:
    return source if isinstance(source, frozenset) else frozenset(source.ravel().tolist())


def _rearranged(equation: Any, entries: np.ndarray) -> list[np.ndarray] | None:
    name, options, shapes = equation.primitive.name, equation.params, equation.outvars
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        return [entries.reshape(shapes[0].aval.shape)]
    if name == "slice":
        strides = options["strides"] or [1] * entries.ndim
        cuts = map(slice, options["start_indices"], options["limit_indices"], strides)
        return [entries[tuple(cuts)]]
    if name == "split":
        return np.split(entries, np.cumsum(options["sizes"])[:-1], options["axis"])
    if name == "unstack":
        return [np.asarray(part) for part in np.moveaxis(entries, options["axis"], 0)]
    return None


class _Analysis:
    def __init__(self) -> None:
        self.nonlinear: set[int] = set()
        self.products: list[tuple[frozenset[int], frozenset[int]]] = []

    def through(self, jaxpr: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
        return walk(jaxpr, inputs, lambda *_: frozenset(), self._apply)

    def _apply(self, equation: Any, inputs: list[Dependence]) -> Sequence[Dependence]:
        name = equation.primitive.name
        # A function with a derivative rule of its own need not follow its body.
        if (body := body_of(equation)) is not None and name not in RULE_HOLDERS:
            return self.through(body, inputs)
        is_selection = len(inputs) == 1 and isinstance(inputs[0], np.ndarray)
        if is_selection and (moved := _rearranged(equation, np.asarray(inputs[0]))) is not None:
            return moved
        sets = [_members(source) for source in inputs]
        everything: frozenset[int] = frozenset().union(*sets)
        if name in _BILINEAR:
            self.products.append((sets[0], sets[1]))
        elif name == "div":
            self.nonlinear |= sets[1]
        elif not _is_affine(equation):
            self.nonlinear |= everything
        return [everything] * len(equation.outvars)


def _is_affine(equation: Any) -> bool:
    name, options = equation.primitive.name, equation.params
    if name == "convert_element_type":
        return (
            jnp.issubdtype(options["new_dtype"], jnp.inexact)
            and jnp.finfo(options["new_dtype"]).bits >= 32
        )
    return name in AFFINE or (name == "integer_pow" and options["y"] == 1)


@functools.lru_cache(maxsize=64)
def linear_entries(code: Code, count: int) -> tuple[bool, ...]:
    """For each entry of the last `count` inputs, whether it is of a set that the code is affine in.

    No entry is if the result is complex, as its coefficients would be complex too.
    """
    others = len(code.input_types) - count
    inputs: list[Dependence] = [frozenset()] * others
    size = 0
    for own in code.input_types[others:]:
        inputs.append(size + np.arange(own.size).reshape(own.shape))
        size += own.size
    if jnp.issubdtype(code.shapes.dtype, jnp.complexfloating):
        return (False,) * size
    analysis = _Analysis()
    outputs = analysis.through(code.jaxpr, inputs)
    candidates = frozenset().union(*map(_members, outputs)) - analysis.nonlinear
    conflicting: set[int] = set()
    for left, right in analysis.products:
        if left & candidates and right & candidates:
            conflicting |= left | right
    return tuple(i in candidates and i not in conflicting for i in range(size))
