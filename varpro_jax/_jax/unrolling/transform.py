"""Rewriting a function so that none of its arrays has a short axis.

A small fit works on matrices of two or three columns. Under `vmap`, XLA loops over such an axis
innermost, where it cannot use vector instructions, and spends its time stacking and slicing. Here
an array becomes a grid of pieces. A piece is a scalar, which `vmap` turns into a vector over the
fits, or an array over the points. Stacking and slicing then cost nothing, and the zeros of a
Jacobian or a triangular factor are never multiplied.

An operation without a rule gets its operands whole. So the function's meaning stays the same, apart
from rounding, and from 0 × ∞ being 0 where the zero is an entry of a constant array.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from varpro_jax._jax import numpy_operations
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.jaxprs import COSTLY, body_of, inner_jaxprs, parts, walk
from varpro_jax._jax.namespace import RARE, frozen
from varpro_jax._jax.unrolling.graph import Graph, is_constant, term_of, value_of
from varpro_jax._jax.unrolling.pieces import ShortAxes, Split, all_pieces
from varpro_jax._jax.unrolling.rules import RULES, Results

# With more pieces than this in all its equations, a function would take too long to compile.
_MOST_WORK = 40_000


class Whole:
    """No unrolling: the pieces of a pytree are its leaves."""

    def split(self, tree: PyTree) -> list[Any]:
        return jax.tree.leaves(tree)

    def joined(self, pieces: Sequence[Any], like: PyTree) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(like), pieces)

    def on_pieces(self, function: Callable[..., PyTree], *like: PyTree) -> Callable[..., list[Any]]:
        """The function, from the pieces of arguments like these to the pieces of its result."""
        return lambda pieces: self.split(function(*self.joined(pieces, like)))


class Unrolling(Whole):
    """Unrolls the short axes. No derivative rule survives that."""

    def __init__(self, short: ShortAxes) -> None:
        self.short = short

    def split(self, tree: PyTree) -> list[Any]:
        return [piece for leaf in jax.tree.leaves(tree) for piece in self.short.pieces_of(leaf)]

    def joined(self, pieces: Sequence[Any], like: PyTree) -> PyTree:
        types, structure = jax.tree.flatten(like)
        splits = self.short.splits_of(pieces, types)
        return jax.tree.unflatten(structure, [own.joined(all_pieces([own])) for own in splits])

    def on_pieces(self, function: Callable[..., PyTree], *like: PyTree) -> Callable[..., list[Any]]:
        closed = jax.make_jaxpr(function)(*like)
        if not closed.effects and self._work(closed) <= _MOST_WORK:
            return functools.partial(_call, self.short, closed)
        whole = functools.partial(jax.core.eval_jaxpr, *parts(closed))
        return super().on_pieces(whole, *jax.tree.leaves(like))

    def _work(self, jaxpr: Any) -> int:
        return sum(
            sum(len(self.short.types_of(result.aval)) for result in equation.outvars)
            + sum(map(self._work, inner_jaxprs(equation)))
            for equation in parts(jaxpr)[0].eqns
            if equation.params.get("name") not in (RARE, COSTLY)
        )


def _types(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def _call(short: ShortAxes, jaxpr: Any, pieces: Sequence[Any]) -> list[Any]:
    """A jaxpr as a function from the pieces of its inputs to those of its outputs."""
    writer = _Writer(short)
    inputs = short.splits_of(list(map(term_of, pieces)), _types(parts(jaxpr)[0].invars))
    outputs = map(writer.usual, writer.jaxpr(jaxpr, inputs))
    terms = [writer.graph.filled(p, own.piece_shape) for own in outputs for p in own.pieces.flat]
    writer.graph.run(terms)
    return list(map(value_of, terms))


class _Writer:
    """Writes the equations of a jaxpr into a graph, piece by piece."""

    def __init__(self, short: ShortAxes) -> None:
        self.short, self.graph = short, Graph()

    def jaxpr(self, closed: Any, inputs: Sequence[Split]) -> list[Split]:
        def apply(equation: Any, operands: list[Split]) -> list[Split]:
            return self._unrolled(equation, operands) or self._whole(equation, operands)

        return walk(closed, inputs, self._given, apply)

    def usual(self, split: Split) -> Split:
        """The array, split as its shape implies."""
        if split.pieces.shape == self.short.grid_of(split.shape):
            return split
        return self._on_arrays(lambda array: [array], [split], [split])[0]

    def _given(self, value: Any, like: Any) -> Split:
        # The function's own stop_gradient is left out, so a captured array is frozen here.
        value = frozen(value) if isinstance(value, jax.Array) else np.asarray(value, like.dtype)
        return self.short.splits_of(list(map(term_of, self.short.pieces_of(value))), [like])[0]

    def _unrolled(self, equation: Any, operands: list[Split]) -> Results:
        name, options = equation.primitive.name, equation.params
        if body_of(equation) is not None and options.get("name") not in (RARE, COSTLY):
            return self.jaxpr(body_of(equation), operands)
        if name == "iota":
            like = equation.outvars[0].aval
            return [self._given(numpy_operations.find(name, options, like)(), like)]
        if name in ("cond", "while"):
            control = self._cond if name == "cond" else self._while
            return control(equation, list(map(self.usual, operands)))
        if name not in RULES:
            return None
        found = RULES[name](self.graph, self.short, equation, operands)
        return found or RULES[name](self.graph, self.short, equation, [*map(self.usual, operands)])

    def _whole(self, equation: Any, operands: list[Split]) -> list[Split]:
        primitive = equation.primitive

        def run(*arrays: Any) -> list[Any]:
            results = primitive.bind(*arrays, **equation.params)
            return results if primitive.multiple_results else [results]

        return self._on_arrays(run, operands, _types(equation.outvars))

    def _on_pieces(
        self, function: Callable[..., Any], operands: list[Split], types: Sequence[Any]
    ) -> list[Split]:
        """One step, from the operands' pieces to those of arrays of these types."""
        own = [piece for like in types for piece in self.short.types_of(like)]
        return self.short.splits_of(self.graph.call(function, all_pieces(operands), own), types)

    def _on_arrays(
        self, function: Callable[..., Any], operands: list[Split], types: Sequence[Any]
    ) -> list[Split]:
        def run(*pieces: Any) -> list[Any]:
            remaining = iter(pieces)
            arrays = [own.joined([next(remaining) for _ in own.pieces.flat]) for own in operands]
            return [piece for result in function(*arrays) for piece in self.short.pieces_of(result)]

        return self._on_pieces(run, operands, types)

    def _cond(self, equation: Any, operands: list[Split]) -> Results:
        branches, index = equation.params["branches"], operands[0].pieces[()]
        if equation.params.get("branches_platforms") is not None:
            return None
        if is_constant(index):
            return self.jaxpr(branches[np.clip(index, 0, len(branches) - 1)], operands[1:])

        def run(index: Any, *pieces: Any) -> list[Any]:
            each = [functools.partial(_call, self.short, branch, pieces) for branch in branches]
            return lax.switch(index, each)

        return self._on_pieces(run, operands, _types(equation.outvars))

    def _while(self, equation: Any, operands: list[Split]) -> Results:
        options, types = equation.params, _types(equation.outvars)
        proceed, step = options["cond_jaxpr"], options["body_jaxpr"]
        if parts(proceed)[0].outvars[0].aval.shape:  # it was under vmap
            return None
        first = len(all_pieces(operands[: options["cond_nconsts"]]))
        second = len(all_pieces(operands[: options["cond_nconsts"] + options["body_nconsts"]]))
        shapes = [own.shape for like in types for own in self.short.types_of(like)]

        def run(*pieces: Any) -> list[Any]:
            return lax.while_loop(
                lambda state: _call(self.short, proceed, [*pieces[:first], *state])[0],
                lambda state: _call(self.short, step, [*pieces[first:second], *state]),
                list(map(jnp.broadcast_to, pieces[second:], shapes)),
            )

        return self._on_pieces(run, operands, types)
