"""What in a traced program depends on some of its inputs."""

import functools
from typing import Any, NamedTuple

from varpro_jax._jax.jaxprs import inner_jaxprs, walk

NESTED_EXPONENTIAL = "exp of exp"  # counted as an operation, as it overflows where neither would

# How a value depends on the inputs.
_NOT_AT_ALL, _PLAINLY, _THROUGH_EXPONENTIAL = range(3)


class Dependence(NamedTuple):
    outputs: list[bool]
    operations: frozenset[str]


def operation_names(jaxpr: Any) -> frozenset[str]:
    """Of all the operations, at any depth."""
    names = {equation.primitive.name for equation in jaxpr.eqns}
    inner = {own for equation in jaxpr.eqns for own in inner_jaxprs(equation)}
    return frozenset(names.union(*map(operation_names, inner)))


@functools.lru_cache(maxsize=64)
def of(closed: Any, inputs: tuple[bool, ...]) -> Dependence:
    """Which outputs depend on the marked inputs, and through which operations."""
    names: set[str] = set()

    def apply(equation: Any, operands: list[int]) -> list[int]:
        name, level = equation.primitive.name, max(operands, default=_NOT_AT_ALL)
        results = [True] * len(equation.outvars)
        if level == _NOT_AT_ALL:
            own: frozenset[str] = frozenset()
        elif name == "jit":
            results, own = of(equation.params["jaxpr"], tuple(map(bool, operands)))
        elif name == "select_n" and operands[0] == _NOT_AT_ALL:
            own = frozenset()  # a fixed choice, which is linear
        else:
            own = frozenset((name,)).union(*map(operation_names, inner_jaxprs(equation)))
        names.update(own)
        if "exp" in own:
            if level == _THROUGH_EXPONENTIAL:
                names.add(NESTED_EXPONENTIAL)
            level = _THROUGH_EXPONENTIAL
        return [level if depends else _NOT_AT_ALL for depends in results]

    levels = [_PLAINLY if is_marked else _NOT_AT_ALL for is_marked in inputs]
    outputs = walk(closed, levels, lambda *_: _NOT_AT_ALL, apply)
    return Dependence(list(map(bool, outputs)), frozenset(names))
