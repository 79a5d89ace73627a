"""What in a traced program depends on some of its inputs."""

import functools
import itertools
from typing import Any, NamedTuple

from jax.extend.core import Literal

from varpro_jax._jax.fingerprint import inner_jaxprs, parts

NESTED_EXPONENTIAL = "exp of exp"  # counted as an operation, as it overflows where neither would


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
    jaxpr, _ = parts(closed)
    # Each variable that depends on the inputs, and whether it does through an exponential.
    marked = {v: False for v, is_marked in zip(jaxpr.invars, inputs, strict=True) if is_marked}
    names: set[str] = set()

    def marks(atoms: Any) -> tuple[bool, ...]:
        return tuple(type(atom) is not Literal and atom in marked for atom in atoms)

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, marks(equation.invars)
        if not any(operands):
            continue
        results, own = [True] * len(equation.outvars), frozenset((name,))
        if name == "jit":
            results, own = of(equation.params["jaxpr"], operands)
        elif name == "select_n" and not operands[0]:
            own = frozenset()  # a fixed choice, which is linear
        else:
            own = own.union(*map(operation_names, inner_jaxprs(equation)))
        has_grown = any(marked[v] for v in itertools.compress(equation.invars, operands))
        names |= own | ({NESTED_EXPONENTIAL} if has_grown and "exp" in own else set())
        for variable in itertools.compress(equation.outvars, results):
            marked[variable] = has_grown or "exp" in own
    return Dependence(list(marks(jaxpr.outvars)), frozenset(names))
