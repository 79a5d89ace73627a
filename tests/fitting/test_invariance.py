"""What must not change a fit, on seeded random problems."""

import numpy as np
import pytest

import varpro_jax as vp
from tests.common import CLEAN, START, T, close, decays

MODEL = vp.Separable(decays)


def _whole(x, ts):
    return [decays(x[:2], t) @ x[2:] for t in ts]


NOISES = [None, pytest.param(vp.StudentT(dof=4.0), marks=pytest.mark.slow, id="t")]


@pytest.mark.parametrize("noise", NOISES)
def test_units_and_order(noise):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y, order = CLEAN + 0.02 * rng.standard_t(4, 40), rng.permutation(40)
        seconds, volts = 10.0 ** rng.uniform(-9, 9, 2)
        plain = vp.fit(MODEL, START, y, T, noise)
        other = vp.fit(MODEL, START / seconds, volts * y[order], seconds * T[order], noise)
        close(other.x * seconds, plain.x, 1e-8), close(other.coef / volts, plain.coef, 1e-8)
        close(other.log_likelihood + 40 * np.log(volts), plain.log_likelihood, 1e-9)


@pytest.mark.parametrize("noise", NOISES)
def test_splitting_a_dataset(noise):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y, parts = CLEAN + 0.02 * rng.standard_t(4, 40), np.split(rng.permutation(40), [13])
        whole = vp.fit(MODEL, START, y, T, noise)
        split = vp.fit(_whole, [*START, 1, 4], [y[p] for p in parts], [T[p] for p in parts], noise)
        close(split.x, np.r_[whole.x, whole.coef], 1e-8)
        close(split.log_likelihood, whole.log_likelihood, 1e-9)
