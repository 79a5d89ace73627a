"""Second derivatives inside `scan`, where JAX drops custom rules unless they are guarded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import START, T, Y, close, decays


def second_derivative(function, y):
    """Of a function of a number that is constant in the loop, and of data that are not."""
    looped = lambda a: jax.lax.map(lambda y: function(a, y), y[None])[0]
    return jax.jit(jax.hessian(looped))(1.1)


def test_a_minimum():
    def root(a, y):
        return vp.minimize(lambda x, _: jnp.exp(x) - (a + y) * x, 0.0, solver=vp.Newton()).x

    close(second_derivative(root, np.array(2.0)), -1 / 3.1**2)


def test_a_reduced_objective():
    def reduced(a, y):
        return vp.reduce(lambda a, theta, y: jnp.exp(theta) - (a + y) * theta, 0.0)(a, y)

    close(second_derivative(reduced, np.array(2.0)), -1 / 3.1)


def _misfit(model, noise=None):
    return lambda a, y: vp.objective(model, y, T, noise)(a * START)


def _circle(a, y):
    points = jnp.stack([y, T], axis=1)
    return vp.objective(vp.Implicit(lambda r, p, _: p @ p - r**2), points)(4 * a)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        pytest.param(_misfit(vp.Separable(decays, penalty=0.1)), id="coefficients"),
        pytest.param(_misfit(vp.Separable(decays), vp.StudentT()), id="t"),
        pytest.param(_circle, id="implicit"),
        pytest.param(
            lambda a, y: vp.fit_many(vp.Separable(decays), START, y[None], a * T).x[0, 0],
            id="many",
            marks=pytest.mark.long,
        ),
    ],
)
def test_agrees_with_differences(function):
    values = np.array(jax.jit(jax.vmap(function, (0, None)))(1.1 + 3e-4 * np.arange(-1, 2), Y))
    close(second_derivative(function, Y), np.diff(values, 2)[0] / 3e-4**2, 1e-3)
