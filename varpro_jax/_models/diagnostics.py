"""Tests that users can run on their own derivatives."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import has_forward_mode, without_derivatives
from varpro_jax._jax.inputs import (
    PyTree,
    as_args,
    as_floats,
    as_seed,
    is_numeric,
    real_dtype,
    require_callable,
)
from varpro_jax._jax.program import Bound, trace_with
from varpro_jax._jax.running import compiled
from varpro_jax._jax.trees import as_function
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector, epsilon, matmul, positive_or

Function = Callable[[PyTree, PyTree], PyTree]


class _Trial:
    """A function between real vectors, with a random direction in each of its two spaces."""

    def __init__(self, function: Bound, x: PyTree, seed: Array) -> None:
        coordinates, self.function = Coordinates.of(x, real_dtype(x)), function
        self.x = coordinates.ravel(x)
        value, transpose = jax.vjp(self.function, self.x)
        first, second = jax.random.split(jax.random.key(seed))
        self.dx = (
            jax.random.normal(first, self.x.shape, self.x.dtype) * coordinates.rescaled(self.x).unit
        )
        self.dy = jax.random.normal(second, value.shape, value.dtype)
        self.by_reverse = matmul(transpose(self.dy)[0], self.dx)
        self.eps = max(epsilon(value), epsilon(self.x))

    def by_forward(self) -> Array:
        return jax.jvp(self.function, (self.x,), (self.dx,))[1]

    def digits(self, a: Array, b: Array) -> Array:
        size = jnp.maximum(jnp.max(jnp.abs(a)), jnp.max(jnp.abs(b)))
        error = jnp.nan_to_num(jnp.max(jnp.abs(a - b)) / positive_or(size, 1), nan=1)
        return jnp.abs(jnp.log10(jnp.clip(error, self.eps, 1)))


def _adjoint_digits(*inputs: Any) -> Array:
    trial = _Trial(*inputs)
    return trial.digits(matmul(trial.by_forward(), trial.dy), trial.by_reverse)


def _gradient_digits(*inputs: Any) -> Array:
    trial = _Trial(*inputs)
    forward = trial.by_forward() if has_forward_mode(trial.function, trial.x) else None

    def agreement(step: Array) -> Array:
        ahead, behind = (
            trial.function(trial.x + step * trial.dx),
            trial.function(trial.x - step * trial.dx),
        )
        slope = (ahead - behind) / (2 * step)
        digits = trial.digits(matmul(slope, trial.dy), trial.by_reverse)
        return digits if forward is None else jnp.minimum(digits, trial.digits(slope, forward))

    steps = 10.0 ** -np.arange(1, 1 - 0.6 * np.log10(trial.eps))
    return jnp.max(jax.lax.map(agreement, steps.astype(trial.x.dtype)))


@compiled
def _run(test: Callable[..., Array], *inputs: Any) -> Array:
    return without_derivatives(test, "A count of digits", *inputs)


def _check(test: Callable[..., Array], fn: Function, x: PyTree, args: PyTree, seed: int) -> Array:
    require_callable(fn, "fn", "fn(x, args)")
    x = as_floats(x)
    coordinates = Coordinates.of(x, real_dtype(x))

    def between_vectors(given: Any, v: Array) -> Array:
        fn, args = given
        return as_real_vector(
            jax.tree.map(jnp.asarray, as_floats(fn(coordinates.unravel(v), args)))
        )

    function = trace_with(between_vectors, (as_function(fn), as_args(args)), coordinates.unit)
    return _run(test, function, eqx.filter(x, is_numeric), as_seed(seed))


def check_adjoint(fn: Function, x: PyTree, args: PyTree = None, seed: int = 0) -> Array:
    """The dot-product test: to how many digits ⟨J dx, dy⟩ = ⟨dx, Jᴴ dy⟩ for random dx and dy.

    J is the derivative of `fn(x, args)` at x. A right transpose gives 12 or more in float64 and 4
    or more in float32. The count is not differentiable.

    >>> double = lambda x, _: 2 * x
    >>> wrong = vp.external(double, lambda x, dx, _: 2 * dx, lambda x, dy, _: dy, jnp.ones(3))
    >>> [round(float(vp.check_adjoint(fn, jnp.ones(3)))) for fn in (double, wrong)]
    [16, 0]
    """
    return _check(_adjoint_digits, fn, x, args, seed)


def check_gradient(fn: Function, x: PyTree, args: PyTree = None, seed: int = 0) -> Array:
    """The Taylor test: to how many digits J dx = [fn(x + h dx) − fn(x − h dx)] / 2h, at the best h.

    `fn(x, args)` may return a scalar or arrays. Forward and reverse mode are both tested, and the
    worse counts. A right derivative gives about 8 or more in float64 and 3 or more in float32.
    Choose an x where the derivative is not zero. The count is not differentiable.

    >>> bool(vp.check_gradient(lambda x, _: jnp.sin(x).sum(), [1.0, 2.0]) > 8)
    True
    """
    return _check(_gradient_digits, fn, x, args, seed)
