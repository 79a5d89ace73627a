"""Proving that a function treats each row of its inputs alone.

It is traced with an unknown number of rows. Every array that has those rows then shows it in its
shape, and the length itself cannot hide in a constant.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from varpro_jax._jax.jaxprs import body_of, parts

# Operations that may reach along an axis, or number its entries, and yet keep its length.
_MIXING = frozenset(
    ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "sort", "rev", "iota", "fft", "pad")
)
# With these, a row moves only if the shape shows it.
_ARRANGING = frozenset(
    (
        "broadcast_in_dim",
        "transpose",
        "squeeze",
        "concatenate",
        "stack",
        "unstack",
        "split",
        "slice",
    )
) | {"dot_general", "reduce_sum", "reduce_prod", "reduce_max", "reduce_min"}


def treats_rows_alone(function: Callable[[Any], Any], shapes: Callable[[Any], Any]) -> bool:
    """For `function(shapes(rows))`. False may also mean that it could not be shown."""
    (rows,) = jax.export.symbolic_shape("rows")
    return _keeps_rows(jax.make_jaxpr(function)(shapes(rows)), rows)


def _keeps_rows(closed: Any, rows: Any) -> bool:
    def unknown_lengths(atom: Any) -> list[Any]:
        shape = () if type(atom) is Literal else atom.aval.shape
        return [length for length in shape if not isinstance(length, int)]

    for equation in parts(closed)[0].eqns:
        name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
        if (body := body_of(equation)) is not None:
            if not _keeps_rows(body, rows):
                return False
        elif name == "dim_as_value":
            return False
        elif any(map(unknown_lengths, atoms)):
            if not all(unknown_lengths(result) == [rows] for result in equation.outvars):
                return False
            if name not in _ARRANGING and not _is_entrywise(equation):
                return False
    return True


def _is_entrywise(equation: Any) -> bool:
    """An operation that has no option but a type or an accuracy cannot single out an axis."""
    harmless = {
        "accuracy",
        "new_dtype",
        "weak_type",
        "sharding",
        "y",
        "out_dtype",
        "rounding_method",
    }
    (result, *others), name = equation.outvars, equation.primitive.name
    ranks = {atom.aval.ndim for atom in equation.invars} - {0}
    is_plain = not others and ranks == {result.aval.ndim} and set(equation.params) <= harmless
    return is_plain and name not in _MIXING
