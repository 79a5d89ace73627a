"""NumPy and XLA run the same algorithms, so they must reach the same answer, status and errors."""

import jax
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import AMPLITUDES, START, T, close, decays, near, noise, np_decays, two_decays
from varpro_jax._jax.running import forced

GROUPS = np.arange(40) % 2
MODELS = {
    "plain": (two_decays, np.r_[START, 1, 4]),
    "separable": (vp.Separable(decays), START),
    "bounded": (vp.Separable(decays, lower=0, upper=5, penalty=1e-3), START),
    "calibrated": (vp.Calibrated(lambda k, t: decays(k, t) @ AMPLITUDES, GROUPS), START),
}
NOISES = {
    "unknown": None,
    "known": vp.Gaussian(0.02),
    "grouped": vp.Gaussian(groups=GROUPS),
    "covariance": vp.Gaussian(cov=4e-4 * 0.5 ** np.abs(np.arange(40) - np.arange(40)[:, None])),
    "t": vp.StudentT(),
}
CONSTRAINTS = {"free": None, "box": vp.Box(0.0, 2.9), "ball": vp.Ellipsoid(2.9)}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "noise_model", "constraint"),
    [
        ("plain", "unknown", "free"),
        pytest.param("separable", "t", "box", marks=SLOW),
        ("bounded", "known", "free"),
        pytest.param("plain", "t", "box", marks=SLOW),
        pytest.param("separable", "covariance", "free", marks=SLOW),
        pytest.param("separable", "unknown", "ball", marks=SLOW),
        pytest.param("bounded", "grouped", "box", marks=SLOW),
        pytest.param("calibrated", "grouped", "free", marks=SLOW),
        pytest.param("calibrated", "covariance", "box", marks=SLOW),
    ],
)
@pytest.mark.filterwarnings("ignore::varpro_jax.ConvergenceWarning")
def test_seeded_fits(model, noise_model, constraint):
    model, start = MODELS[model]
    statuses = set()
    for seed in range(6):
        rng = np.random.default_rng(seed)
        y = np_decays(rng.uniform([0.5, 2.5], [0.7, 3.5])) @ AMPLITUDES + 0.02 * rng.standard_t(
            4, 40
        )
        x0 = start * rng.uniform(0.8, 1.2, len(start))
        kind = vp.ProjectedQuasiNewton if constraint == "ball" else vp.LevenbergMarquardt
        options = NOISES[noise_model], rng.uniform(0.5, 2, 40), None, CONSTRAINTS[constraint]
        found = []
        for way in ("host", "xla"):
            with forced(way):
                fit = vp.fit(model, x0, y, T, *options, kind(max_steps=1000 if seed else 1))
                found.append((fit.status, fit.x, fit.coef, fit.log_likelihood, fit.stderr()))
        statuses.add(int(fit.status))
        for a, b in zip(*map(jax.tree.leaves, found), strict=True):
            np.testing.assert_allclose(a, b, 1e-7, 1e-12, equal_nan=not fit.success)
    assert statuses == {vp.Status.CONVERGED, vp.Status.MAX_STEPS}


def test_float32_stays_float32_on_the_host():
    y, t = np.float32(np_decays(START * 1.3) @ AMPLITUDES + 0.02 * noise(40)), np.float32(T)
    for name in ("unknown", "grouped", "t"):
        fit = vp.fit(vp.Separable(decays, lower=0), np.float32(START), y, t, NOISES[name])
        results = (
            fit.x,
            fit.coef,
            fit.rss,
            fit.log_likelihood,
            fit.stderr(),
            fit.band(),
            fit.profile(),
        )
        assert {leaf.dtype.name for leaf in jax.tree.leaves(results)} == {"float32"}
        double = vp.fit(vp.Separable(decays), START, np.float64(y), T, NOISES[name])
        close(fit.x, double.x, 1e-4), near(fit.stderr().x, double.stderr().x, 1e-3)
