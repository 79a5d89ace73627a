import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import (
    RATES,
    T,
    close,
    least_squares,
    near,
    noise,
)

GROUPS = np.arange(3)[None]
GAINS = np.array([2, -1j, 0.5 + 0.5j])


def wave(x, t):
    return jnp.exp((1j * x[1] - x[0]) * t[:, None] * jnp.array([1, 1.2, 1.5]))


DATA = GAINS * np.asarray(wave(RATES, T)) + 0.03 * (noise(40, 3) + 1j * noise(40, 3, seed=1))


def test_gaussian_gains_match_the_joint_fit():
    def residual(p):
        r = (DATA - (p[2:5] + 1j * p[5:]) * wave(p, T)).ravel()
        return np.r_[r.real, r.imag]

    expected = least_squares(residual, np.r_[RATES, GAINS.real, GAINS.imag])
    fit = vp.fit(vp.Calibrated(wave, GROUPS), [0.5, 2.8], DATA, T)
    near(np.r_[fit.x, fit.coef.real, fit.coef.imag], expected.x, 1e-8)
    near(
        fit.covariance(joint=True),
        np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / (240 - 8),
    )


@pytest.mark.parametrize(
    "noise_model",
    [
        vp.Gaussian(groups=GROUPS),
        vp.StudentT(groups=GROUPS),
        vp.Laplace(groups=GROUPS),
        vp.Correlated(),
    ],
    ids=lambda n: type(n).__name__,
)
@pytest.mark.slow
def test_scaling_each_group_leaves_x_unchanged(noise_model):
    factors = np.array([1e9j, -3 + 4j, 1e-9])
    first, scaled = (
        vp.fit(vp.Calibrated(wave, GROUPS), [0.5, 2.8], y, T, noise_model)
        for y in (DATA, DATA * factors)
    )
    close(first.x, RATES, 0.03)
    close(scaled.x, first.x, 1e-8)
    close(scaled.coef, first.coef * factors, 1e-7)


def test_a_label_is_one_gain_across_datasets():
    model = vp.Calibrated(lambda k, t: [k**t, k ** (2 * t), k ** t[:9]], [0, 1, 0])
    fit = vp.fit(model, 0.7, [2 * 0.5**T, 3 * 0.25**T, 2 * 0.5 ** T[:9]], T)
    close([fit.x, *fit.coef], [0.5, 2, 3])
