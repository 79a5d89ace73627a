"""Functions of the estimates, with their errors by the delta method."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import value_and_jacobian
from varpro_jax._jax.inputs import PyTree, as_floats, is_numeric
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._jax.program import Bound, trace_with
from varpro_jax._jax.running import kernel
from varpro_jax._jax.trees import Node, as_function
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector, matmul
from varpro_jax._uncertainty.population import posterior_of
from varpro_jax._uncertainty.solution import AtSolution, Fitted


class Derived(NamedTuple):
    """The result of `Fit.derived`.

    Attributes:
        value: what the function returns at the estimates.
        stderr: its standard error, of the same shape.
    """

    value: PyTree
    stderr: PyTree


def trace_derived(fn: Callable[[PyTree, PyTree], PyTree], x: PyTree, coef: PyTree) -> Bound:
    def call(fn: Callable[[PyTree, PyTree], PyTree], x: PyTree, coef: PyTree) -> PyTree:
        result = as_floats(fn(x, coef))
        leaves = jax.tree.leaves(result)
        if not leaves or not all(map(is_numeric, leaves)):
            raise TypeError(f"fn(x, coef) must return numbers, got {result!r:.80}.")
        return jax.tree.map(jnp.asarray, result)

    return trace_with(call, as_function(fn), x, coef)


# With more entries in the Jacobian of fn, as where each of many groups has a result, its rows are
# formed one at a time.
_MOST_ENTRIES = 2**22


class _Arrangement(Node):
    """The user's x and coef, picked from the vector of all the estimates."""

    places: Array
    layout: Coordinates

    @classmethod
    def of(cls, at: AtSolution) -> "_Arrangement":
        x, coef = at.estimates()
        numbers = xp.arange(x.size + coef.size, dtype=x.dtype)
        tree = at.arranged(numbers[: x.size], numbers[x.size :])
        return cls(as_real_vector([x[:0], tree]).astype(int), Coordinates.of(tree, x.dtype))

    def __call__(self, vector: Array) -> PyTree:
        return self.layout.unravel(vector[self.places])


def _flat(program: Bound, arrangement: _Arrangement, vector: Array) -> Array:
    result = program(*arrangement(vector))
    return as_real_vector(result).astype(vector.dtype)


@kernel
def _slopes(program: Bound, arrangement: _Arrangement, estimates: Array) -> Array:
    """A row for each real number in the result."""
    flat = functools.partial(_flat, program, arrangement)
    if estimates.size > max(100, jax.eval_shape(flat, estimates).size):
        return jax.jacrev(flat)(estimates)
    return value_and_jacobian(flat, estimates)[1].T


@kernel
def _slope(program: Bound, arrangement: _Arrangement, estimates: Array, index: Array) -> Array:
    return jax.grad(lambda vector: _flat(program, arrangement, vector)[index])(estimates)


def derived(fitted: Fitted, program: Bound) -> Derived:
    posterior = posterior_of(fitted)
    x, unit = posterior.x, posterior.problem.coordinates.unit
    value = program(*posterior.arranged(*posterior.estimates()))
    results, estimates = Coordinates.of(value, x.dtype), xp.concatenate(posterior.estimates())
    inputs = program, _Arrangement.of(posterior), estimates
    # A slope may be infinite on a bound, as that of a root is, where the entry does not move.
    is_held = xp.concatenate([posterior.x_errors(), posterior.coef_errors()]) == 0
    nulls, size = posterior.nulls, x.size

    def error(slope: Array) -> Array:
        slope = xp.where(is_held, 0, slope)
        by_x, by_coef = slope[:size] * unit, slope[size:]
        # A null direction of x has no scale, so ask whether its effects on the result cancel.
        net = matmul(nulls.x[:size], by_x) + matmul(nulls.coef[:size], by_coef)
        gross = matmul(xp.abs(nulls.x[:size]), xp.abs(by_x))
        gross = gross + matmul(xp.abs(nulls.coef[:size]), xp.abs(by_coef))
        net = xp.where(xp.abs(net) > posterior.null_tolerance * gross, net, 0)
        along_nulls = xp.concatenate([net, posterior.by_block(nulls.coef[size:], by_coef)])
        deviation = posterior.deviation(posterior.changes_of(by_x, by_coef), along_nulls)
        return xp.where(xp.any(posterior.runs_away & (by_x != 0)), np.inf, deviation)

    count = results.unit.size
    if count * estimates.size <= _MOST_ENTRIES:
        found = map_rows(error, _slopes(*inputs), together=count <= 8)
    else:
        found = map_rows(lambda i: error(_slope(*inputs, i)), xp.arange(count), together=False)
    return Derived(value, results.unravel(found))
