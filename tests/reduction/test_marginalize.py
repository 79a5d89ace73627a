import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pytest
import scipy.special
import scipy.stats

import varpro_jax as vp
from tests.common import close, noise

logpdf = jax.scipy.stats.norm.logpdf


def gamma_integrand(x, theta, _):
    """∫ exp(x θ − exp θ) dθ is Γ(x), and Laplace's method gives Stirling's formula."""
    return jnp.exp(theta) - x * theta


def stirling(x):
    return x - (x - 0.5) * jnp.log(x) - 0.5 * np.log(2 * np.pi)


def test_stirlings_formula_and_its_derivatives():
    marginal = vp.marginalize(gamma_integrand, 0.0)
    close(marginal(5.0), stirling(5.0), 1e-10)
    close(marginal.theta(5.0), np.log(5))
    both = lambda f: jax.jit(lambda x: (jax.grad(f)(x), jax.hessian(f)(x)))(5.0)
    close(both(marginal), both(stirling), 1e-9)


def test_it_is_exact_for_a_quadratic_in_any_units():
    design, y, units = noise(6, 3), noise(6, seed=1), np.array([1e-4, 1.0, 1e5])

    def g(x, theta, y):
        coef = jnp.r_[theta["a"], theta["b"]]
        return -logpdf(y, design @ (coef / units), x).sum() - logpdf(coef, 0, units).sum()

    marginal = vp.marginalize(g, {"a": 1e-4, "b": units[1:]})
    spread = design @ design.T + 0.49 * np.eye(6)
    close(marginal(0.7, y), -scipy.stats.multivariate_normal(cov=spread).logpdf(y), 1e-10)


@pytest.mark.parametrize("g", [lambda x, t, _: x * t, lambda x, t, _: x - t**2, lambda x, t, _: x])
def test_without_a_minimum_it_is_nan(g):
    with pytest.warns(vp.ConvergenceWarning):
        assert np.isnan(vp.marginalize(g, 0.0)(1.0))


Y = 2 + 3 * noise(12, 1) + noise(12, 4, seed=1)
BEST = [Y.mean(), 0.5 * np.log(Y.mean(axis=1).var() - 1 / 4)]
ONE_GROUP = vp.marginalize(
    lambda x, theta, y: -logpdf(y, theta).sum() - logpdf(theta, x[0], jnp.exp(x[1])), 0.0
)


def all_groups(x, y=Y):
    return jax.vmap(ONE_GROUP, (None, 0))(x, y).sum()


@pytest.mark.slow
def test_independent_groups_under_vmap_and_two_solvers():
    close(vp.minimize(all_groups, np.zeros(2), Y).x, BEST)
    close(jaxopt.ScipyMinimize(fun=all_groups, method="BFGS").run(np.zeros(2)).params, BEST, 1e-5)


def test_as_the_objective_of_minimize():
    def g(x, theta, y):
        return -logpdf(y, theta[:, None]).sum() - logpdf(theta, x[0], jnp.exp(x[1])).sum()

    found = vp.minimize(vp.marginalize(g, np.zeros(12)), np.zeros(2), Y)
    close(found.x, BEST)


def test_float32(float32):
    value = vp.marginalize(gamma_integrand, 0.0)(5.0)
    assert value.dtype == np.float32
    close(value, stirling(5.0), 1e-5)
