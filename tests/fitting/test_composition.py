"""Each model with each noise model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import (
    AMPLITUDES,
    CLEAN,
    START,
    T,
    check_derivatives,
    close,
    decays,
    differences,
    near,
)

GROUPS = np.arange(2)[None]
DATA = CLEAN[:, None] * [1, 2] + [0.02, 0.05] * np.random.default_rng(1).standard_t(3, (40, 2))


def curve(x, t):
    return (decays(x, t) @ AMPLITUDES)[:, None] * jnp.ones(2)


class Logistic(vp.Noise):
    def start(self, residual):
        return jnp.log(jnp.std(residual))

    def negative_log_density(self, residual, theta):
        return -jax.scipy.stats.logistic.logpdf(residual, scale=jnp.exp(theta))


MODELS = {
    "separable": (vp.Separable, decays),
    "calibrated": (lambda F: vp.Calibrated(F, GROUPS), curve),
}
NOISES = [vp.Gaussian(groups=GROUPS), vp.Correlated(), vp.StudentT(), vp.Laplace(), Logistic()]


def joint_misfit(name, noise_model, x, coef):
    """The same likelihood with the coefficients as ordinary parameters."""
    model = (
        (lambda p, t: decays(p[0], t) @ p[1])
        if name == "separable"
        else (lambda p, t: curve(p[0], t) * p[1])
    )
    return vp.objective(model, DATA, T, noise_model)((x, coef))


@pytest.mark.parametrize("noise_model", NOISES, ids=lambda n: type(n).__name__)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_projection_finds_the_joint_optimum_with_one_model_run_per_evaluation(name, noise_model):
    make, function = MODELS[name]
    runs = []

    def counted(x, t):
        jax.debug.callback(lambda x: runs.append(x), jax.lax.stop_gradient(x))
        return function(x, t)

    fit = vp.fit(make(counted), START, DATA, T, noise_model)
    jax.effects_barrier()
    # Two runs check the trace. The start takes one, and the results at the end up to two.
    assert fit.steps < len(runs) <= fit.steps + 5

    value, slopes = jax.jit(jax.value_and_grad(lambda p: joint_misfit(name, noise_model, *p)))(
        (fit.x, fit.coef)
    )
    close(value, -fit.log_likelihood, 1e-10)
    for slope, error in zip(slopes, fit.stderr(), strict=True):
        close(slope * error, 0, atol=2e-3 if isinstance(noise_model, vp.Laplace) else 1e-6)


@pytest.mark.parametrize(
    "name, noise_model",
    [
        ("separable", NOISES[2]),
        ("calibrated", NOISES[1]),
        ("calibrated", NOISES[3]),
        ("separable", NOISES[4]),
    ],
    ids=lambda n: n if isinstance(n, str) else type(n).__name__,
)
@pytest.mark.slow
def test_derivative_in_the_data(name, noise_model):
    make, function = MODELS[name]

    def outputs(shift):
        fit = vp.fit(make(function), START, DATA + shift * np.sin(5 * T)[:, None], T, noise_model)
        return jnp.concatenate([fit.x, fit.coef.ravel(), fit.log_likelihood[None] / 100])

    near(jax.jit(jax.jacrev(outputs))(0.0), differences(outputs, 0.0, 1e-6), 1e-4)


@pytest.mark.slow
def test_second_derivative_through_an_alternating_inner_solve():
    def outputs(p):
        fit = vp.fit(
            vp.Calibrated(curve), START, DATA / np.array([1, 2]) + p[0] * T[:, None], T, NOISES[0]
        )
        return jnp.concatenate([fit.x, fit.coef[None], fit.noise.sigma])

    check_derivatives(outputs, [0.001])


@pytest.mark.parametrize("noise_model", NOISES[:4], ids=lambda n: type(n).__name__)
@pytest.mark.slow
def test_float32_agrees_with_float64(noise_model):
    double = vp.fit(vp.Separable(decays), START, DATA, T, noise_model)
    with jax.enable_x64(False):
        single = vp.fit(
            vp.Separable(decays), *(a.astype(np.float32) for a in (START, DATA, T)), noise_model
        )
    assert single.x.dtype == np.float32
    assert double.steps < 30 or isinstance(noise_model, vp.Laplace)
    close(single.x, double.x, 3e-3 if isinstance(noise_model, vp.Laplace) else 1e-4)
