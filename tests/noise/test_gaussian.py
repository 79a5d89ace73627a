import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import varpro_jax as vp
from tests.common import (
    AMPLITUDES,
    CLEAN,
    RATES,
    START,
    T,
    Y,
    close,
    decays,
    differences,
    least_squares,
    minimize,
    near,
    noise,
    np_decays,
    two_decays,
)
from varpro_jax._jax.running import forced

MODEL = vp.Separable(decays)
LABELS = np.arange(40) % 2
UNEVEN = CLEAN + np.where(LABELS, 0.1, 0.01) * noise(40)
COV = np.array([[1, 0.8, 0.2], [0.8, 2, -0.3], [0.2, -0.3, 0.5]]) * 1e-3
AMOUNTS = np.array([[2.0, 1, 3], [5, -2, 1]])
RESPONSES = np_decays(RATES) @ AMOUNTS + noise(40, 3) @ np.linalg.cholesky(COV).T


def test_a_variance_for_each_group_or_dataset():
    def profiled(p):
        residual = UNEVEN - np_decays(p[:2]) @ p[2:]
        return 10 * np.log(np.bincount(LABELS, residual**2) * 2 * np.pi * np.e / 20).sum()

    expected = minimize(profiled, [*RATES, *AMPLITUDES])
    fit = vp.fit(MODEL, START, UNEVEN, T, vp.Gaussian(groups=LABELS))
    close(np.r_[fit.x, fit.coef], expected.x)
    close(fit.log_likelihood, -expected.fun, 1e-10)

    def both(x, t):
        return [two_decays(x, t[0::2]), two_decays(x, t[1::2])]

    split = vp.fit(both, [0.4, 2, 1, 1], [UNEVEN[0::2], UNEVEN[1::2]], T, [vp.Gaussian()] * 2)
    close(split.x, expected.x)
    close([own.sigma for own in split.noise], fit.noise.sigma)
    close(split.stderr().x, np.concatenate(fit.stderr()))

    reused = vp.fit(MODEL, START, UNEVEN, T, fit.noise)
    close(reused.x, fit.x, 1e-9)


def test_the_deviation_of_complex_data_is_that_of_each_part():
    y = UNEVEN + 1j * np.where(LABELS, 0.1, 0.01) * noise(40, seed=1)
    fit = vp.fit(MODEL, START, y, T, vp.Gaussian(groups=LABELS))
    parts = np.array([fit.residual.real, fit.residual.imag])
    sigma = np.sqrt([np.mean(parts[:, group::2] ** 2) for group in (0, 1)])
    close(fit.noise.sigma, sigma)
    close(fit.log_likelihood, scipy.stats.norm.logpdf(parts, scale=sigma[LABELS]).sum())


def test_known_covariance_with_a_deleted_point():
    cov = 1e-3 * scipy.linalg.toeplitz(0.7 ** np.arange(40))
    keep = np.arange(40) != 7
    fit = vp.fit(MODEL, START, Y, T, vp.Gaussian(cov=cov), weights=keep)
    marginal = cov[keep][:, keep]
    whiten = np.linalg.inv(np.linalg.cholesky(marginal))
    expected = least_squares(
        lambda p: whiten @ (np_decays(p[:2]) @ p[2:] - Y)[keep], [*RATES, *AMPLITUDES]
    )
    close(np.r_[fit.x, fit.coef], expected.x)
    close(fit.covariance(joint=True), np.linalg.inv(expected.jac.T @ expected.jac), 1e-5)
    close(
        fit.log_likelihood, scipy.stats.multivariate_normal.logpdf(fit.residual[keep], cov=marginal)
    )


@pytest.mark.parametrize("lower", [None, -1.9])
def test_estimated_covariance_minimises_the_determinant(lower):
    fit = vp.fit(vp.Separable(decays, lower=lower), START, RESPONSES, T, vp.Correlated())
    residual = lambda p: RESPONSES - np_decays(p[:2]) @ p[2:].reshape(2, 3)
    found = np.r_[fit.x, fit.coef.ravel()]
    slope = differences(lambda p: np.linalg.slogdet(residual(p).T @ residual(p))[1], found, 1e-6)
    free = found != lower
    assert np.sum(~free) == (lower is not None) and np.all(slope[~free] > 0)
    close(slope[free], 0, atol=1e-6)
    close(fit.noise.cov, fit.residual.T @ fit.residual / 40, 1e-9)
    close(
        fit.log_likelihood,
        scipy.stats.multivariate_normal.logpdf(fit.residual, cov=fit.noise.cov).sum(),
    )

    whiten = np.linalg.inv(np.linalg.cholesky(fit.noise.cov))
    jacobian = differences(lambda p: (residual(p) @ whiten.T).ravel(), found)[:, free]
    found, asymptotic = (
        fit.covariance(joint=True)[free][:, free],
        np.linalg.inv(jacobian.T @ jacobian),
    )
    inflation = found[0, 0] / asymptotic[0, 0]  # for the degrees of freedom that the fit used
    near(found, inflation * asymptotic)
    assert 40 / 38 < inflation < 40 / (40 - len(asymptotic))


@pytest.mark.slow
def test_covariance_from_a_seeded_subset():
    t = np.linspace(0, 4, 2000)
    y = np_decays(RATES, t) @ AMOUNTS + noise(2000, 3) @ np.linalg.cholesky(COV).T
    whole = vp.fit(MODEL, START, y, t, vp.Correlated())
    with forced("xla"):  # NumPy rounds differently
        first, again, other = (
            vp.fit(MODEL, START, y, t, vp.Correlated(subset=300, seed=s)) for s in (1, 1, 2)
        )
    assert np.array_equal(first.noise.cov, again.noise.cov)
    assert np.max(np.abs(first.noise.cov - other.noise.cov)) > 1e-5
    near(first.noise.cov, COV, 0.25)
    assert np.all(np.abs(first.x - whole.x) < 0.5 * whole.stderr().x)


@pytest.mark.parametrize(
    "y, options, message",
    [
        (RESPONSES, dict(noise=vp.Correlated(subset=3)), "Too few rows"),
        (RESPONSES, dict(weights=(T < 0.25)[:, None]), "Too few rows"),
        (RESPONSES @ [[1, 0, 1], [0, 1, 1], [0, 0, 0]], {}, "linearly dependent"),
        (RESPONSES, dict(weights=np.abs(RESPONSES) > 0.2), "whole rows"),
        (Y, {}, r"\(rows, responses\)"),
        (RESPONSES, dict(noise=vp.Gaussian(cov=-COV)), "positive definite"),
        (Y, dict(noise=vp.Gaussian(groups=LABELS - 1)), r"groups\[0\].* is negative"),
        (Y, dict(noise=vp.Gaussian([1, 2, 3], groups=LABELS)), "each of the 2 groups"),
    ],
)
def test_mistakes_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        vp.fit(MODEL, START, y, T, **{"noise": vp.Correlated(), **options})


def test_a_zero_sigma_and_a_masked_point_are_named():
    y = np.array([4.0, 1, 0, 2])
    with pytest.raises(ValueError, match=r"sigma\[2\] is zero.*vp.Poisson"):
        vp.fit(lambda a, _: a * np.ones(4), 1.0, y, noise=vp.Gaussian(np.sqrt(y)))
    with pytest.raises(ValueError, match=r"y\[2\] is NaN or masked"):
        vp.fit(lambda a, _: a * np.ones(4), 1.0, np.ma.masked_equal(y, 0))
