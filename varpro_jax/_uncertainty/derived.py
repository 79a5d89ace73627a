"""Functions of the estimates, with their errors by the delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import value_and_jacobian
from varpro_jax._jax.inputs import PyTree, as_floats, is_numeric
from varpro_jax._jax.memory import require_memory
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._jax.program import Bound, trace_with
from varpro_jax._jax.running import kernel
from varpro_jax._jax.trees import as_function
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector, matmul
from varpro_jax._uncertainty.posterior import Posterior
from varpro_jax._uncertainty.solution import Fitted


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


@kernel
def _slopes(program: Bound, layout: Coordinates, estimates: Array) -> Array:
    """A row for each real number in the result."""

    def flat(vector: Array) -> Array:
        return as_real_vector(program(*layout.unravel(vector))).astype(vector.dtype)

    if estimates.size > max(100, jax.eval_shape(flat, estimates).size):
        return jax.jacrev(flat)(estimates)
    return value_and_jacobian(flat, estimates)[1].T


def derived(fitted: Fitted, program: Bound) -> Derived:
    posterior = Posterior(fitted)
    x, unit = posterior.x, posterior.problem.coordinates.unit
    estimates = fitted.x, posterior.linear.reported(posterior.theta.coef, posterior.structure)
    value, layout = program(*estimates), Coordinates.of(estimates, x.dtype)
    results = Coordinates.of(value, x.dtype)
    entries = results.unit.size * layout.unit.size
    require_memory(entries, x.dtype, "The Jacobian of fn", "Derive fewer values at a time")
    slopes = _slopes(program, layout, layout.ravel(estimates))
    # A slope may be infinite on a bound, as that of a root is, where the entry does not move.
    errors = xp.concatenate([posterior.x_errors(), posterior.coef_errors()])
    slopes = xp.where(errors == 0, 0, slopes)
    nulls, size = posterior.nulls, x.size

    def error(slope: Array) -> Array:
        by_x, by_coef = slope[:size] * unit, slope[size:]
        # A null direction of x has no scale, so ask whether its effects on the result cancel.
        net = matmul(nulls.x[:size], by_x) + matmul(nulls.coef[:size], by_coef)
        gross = matmul(xp.abs(nulls.x[:size]), xp.abs(by_x))
        gross = gross + matmul(xp.abs(nulls.coef[:size]), xp.abs(by_coef))
        net = xp.where(xp.abs(net) > posterior.null_tolerance * gross, net, 0)
        along_nulls = xp.concatenate([net, posterior.by_block(nulls.coef[size:], by_coef)])
        deviation = posterior.deviation(posterior.changes_of(by_x, by_coef), along_nulls)
        return xp.where(xp.any(posterior.runs_away & (by_x != 0)), np.inf, deviation)

    found: Any = map_rows(error, slopes, together=len(slopes) <= 8)
    return Derived(value, results.unravel(found))
