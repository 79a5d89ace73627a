"""Noise that is correlated from row to row, against dense Gaussian likelihoods and R's nlme."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import varpro_jax as vp
from benchmarks.datasets import DATA
from tests.common import check_derivatives, close, differences, minimize, near

N = 48
T = np.linspace(0, 6, N)
UNEVEN = np.random.default_rng(1).uniform(0, N, N)
LABELS = np.random.default_rng(2).integers(0, 3, N)
GAPS = np.where(np.isin(np.arange(N), [0, 7, 8, 9, 20, 22, 47]), 0, 1 + T / 6)
AR = vp.Autoregressive


def basis(rate, t):
    return jnp.stack([jnp.exp(-rate * t), jnp.ones_like(t)], axis=1)


def plain(p, t):
    return basis(p[0], t) @ p[1:]


def mean(p):
    return p[1] * np.exp(-p[0] * T) + p[2]


def serial(phi, shape, seed=0):
    """Stationary noise along the first axis, with innovations of deviation 1."""
    white = np.random.default_rng(seed).normal(size=(shape[0] + 300, *shape[1:]))
    return scipy.signal.lfilter([1], np.r_[1, -np.atleast_1d(phi)], white, axis=0)[300:]


def correlation(phi, times=None, series=None, n=N):
    series = np.zeros(n, int) if series is None else series
    same = series == series[:, None]
    if times is not None:
        return same * phi[0] ** np.abs(times - times[:, None])
    response = scipy.signal.lfilter([1], np.r_[1, -np.asarray(phi)], np.eye(1, 1500)[0])
    lagged = np.array([response[k:] @ response[: 1500 - k] for k in range(n)])
    place = np.tril(same).sum(axis=1)
    return same * lagged[np.abs(place - place[:, None])] / lagged[0]


def dense(residual, phi, sigma, weights=1.0, **layout):
    """−log L of one column, and the inverse of its covariance."""
    weights = np.broadcast_to(weights, residual.shape)
    kept = weights > 0
    scale = (sigma / np.where(kept, weights, 1))[kept]
    cov = correlation(phi, n=len(kept), **layout)[np.ix_(kept, kept)] * np.outer(scale, scale)
    precision, r = np.zeros(2 * kept.shape), residual[kept]
    precision[np.ix_(kept, kept)] = np.linalg.inv(cov)
    return 0.5 * (r @ np.linalg.solve(cov, r) + np.linalg.slogdet(2 * np.pi * cov)[1]), precision


def require_minimum(objective, found, value, tolerance=1e-5):
    close(objective(found), value, 1e-9)
    close(differences(objective, found, 1e-6), 0, 0, tolerance)


DECAY, Y = vp.Separable(basis), mean([1, 8, 2]) + 0.2 * serial([0.7], [N])
CASES = {
    "first": (1, {}, None),
    "third": (3, {}, None),
    "gaps": (1, {"series": LABELS}, GAPS),
    "times": (1, {"times": UNEVEN, "series": LABELS}, GAPS),
    "second with gaps": (2, {"series": LABELS}, GAPS),
}


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (CASES[c][0] > 1)) for c in CASES]
)
def test_the_estimate_and_its_errors_against_a_dense_likelihood(case):
    order, layout, weights = CASES[case]
    root = np.linalg.cholesky(correlation([0.7], **layout))
    y = mean([1, 8, 2]) + 0.3 * root @ np.random.default_rng(0).normal(size=N)

    def objective(p):
        return dense(y - mean(p), p[4:], p[3], 1.0 if weights is None else weights, **layout)

    fit = vp.fit(DECAY, 0.5, y, T, AR(order, **layout), weights)
    found = np.hstack([fit.x, fit.coef, fit.noise.sigma, fit.noise.phi])
    assert fit.success and fit.noise.phi.shape == (order,)
    require_minimum(lambda p: objective(p)[0], found, -fit.log_likelihood)
    jacobian, points = differences(mean, found[:3]), N if weights is None else np.sum(weights > 0)
    covariance = np.linalg.inv(jacobian.T @ objective(found)[1] @ jacobian) * points / (points - 3)
    near(fit.covariance(joint=True), covariance)
    close(vp.fit(plain, [0.5, 5, 1], y, T, AR(order, **layout), weights).x, found[:3])


@pytest.mark.parametrize("phi, sigma", [([-0.6], None), (None, 0.2 + T / 9), ([0.5, 0.3], 0.3)])
def test_known_parameters(phi, sigma):
    fit = vp.fit(DECAY, 0.5, Y, T, AR(len(phi or [0]), phi, sigma))
    unknown = [*([] if phi else fit.noise.phi), *([fit.noise.sigma] if sigma is None else [])]

    def objective(p):
        return dense(Y - mean(p), phi or p[3:], p[3] if sigma is None else sigma)[0]

    require_minimum(objective, np.hstack([fit.x, fit.coef, unknown]), -fit.log_likelihood)


@pytest.mark.parametrize(
    "order, has_gaps", [(1, False), (1, True), pytest.param(2, True, marks=pytest.mark.slow)]
)
def test_columns_and_datasets_are_independent_series(order, has_gaps):
    y = np.c_[mean([1, 8, 2]), mean([1, -3, 1])] + 0.2 * serial([0.6], [N, 2])
    weights = np.c_[GAPS, GAPS[::-1]] if has_gaps else None
    fit = vp.fit(DECAY, 0.5, y, T, AR(order), weights)

    def objective(p):
        columns = [y[:, i] - mean(p[[0, 1 + i, 3 + i]]) for i in range(2)]
        own = weights.T if has_gaps else [1, 1]
        return sum(dense(r, p[6:], p[5], w)[0] for r, w in zip(columns, own, strict=True))

    found = np.hstack([fit.x, fit.coef.ravel(), fit.noise.sigma, fit.noise.phi])
    require_minimum(objective, found, -fit.log_likelihood)
    apart = vp.fit(DECAY, 0.5, list(y.T), T, AR(order), list(weights.T) if has_gaps else None)
    close(
        [apart.x, apart.log_likelihood, apart.stderr().x],
        [fit.x, fit.log_likelihood, fit.stderr().x],
    )


@pytest.mark.slow
def test_many_columns_share_one_basis():
    y = mean([1, 8, 2])[:, None] + 0.2 * serial([0.6], [N, 20_000])  # a joint basis: 300 GB
    fit = vp.fit(DECAY, 0.9, y, T, AR(phi=0.6))
    assert abs(fit.x - 1) < 4 * fit.stderr().x < 0.005


def test_complex_noise_is_two_real_series():
    y = Y + 1j * (mean([1, -3, 1]) + 0.2 * serial([0.7], [N], seed=1))
    fit, parts = (vp.fit(DECAY, 0.5, data, T, AR()) for data in (y, np.c_[y.real, y.imag]))
    close(
        [fit.x, fit.log_likelihood, *fit.noise.phi],
        [parts.x, parts.log_likelihood, *parts.noise.phi],
    )


@pytest.mark.measured
def test_ovary(public_data):
    data = np.genfromtxt(DATA / "ovary.csv", delimiter=",", names=True)
    time, mare = data["Time"], data["Mare"].astype(int)
    waves = np.c_[np.ones_like(time), np.sin(2 * np.pi * time), np.cos(2 * np.pi * time)]
    model = vp.Separable(lambda _, waves: waves)
    fit = vp.fit(model, (), data["follicles"], waves, AR(series=mare))
    close(fit.coef, [12.216218, -2.785224, -0.898173], 0, 2e-6)
    close(
        [*fit.noise.phi, fit.noise.sigma, fit.log_likelihood],
        [0.743804, 4.522809, -782.19339],
        2e-6,
    )
    close(fit.stderr().coef, [0.644, 0.637, 0.686], 0, 6e-4)
    fit = vp.fit(model, (), data["follicles"], waves, AR(times=time, series=mare))
    close(fit.coef, [12.180516, -2.792736, -0.891790], 0, 2e-6)
    close([fit.noise.sigma, fit.log_likelihood], [4.509190, -783.20381], 2e-6)
    close(fit.noise.phi, [0.00175538], 1e-4)


def test_a_random_walk_and_exact_data_stay_stationary():
    walk = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=N)))
    fit = vp.fit(lambda level, t: level + 0 * t, 0.0, walk, T, AR(3))
    assert fit.success and np.abs(np.roots([1, *-fit.noise.phi])).max() < 1
    fit = vp.fit(DECAY, 0.5, mean([1, 8, 2]), T, AR())
    assert fit.success and fit.noise_at_floor and abs(fit.noise.phi[0]) < 1
    close([fit.x, *fit.coef], [1, 8, 2])


def test_profiles_bands_and_pickles_allow_for_the_correlation():
    fit = vp.fit(DECAY, 0.5, Y, T, AR())
    found = np.hstack([fit.x, fit.coef, fit.noise.sigma, np.arctanh(fit.noise.phi)])
    critical, rate = scipy.stats.t.ppf(0.975, N - 3), float(fit.profile().upper)
    held = minimize(lambda p: dense(Y - mean([rate, *p]), np.tanh(p[3:]), p[2])[0], found[1:])
    close(2 * (held.fun + fit.log_likelihood), critical**2 * N / (N - 3), 1e-4)
    jacobian = differences(mean, found[:3])
    variance = np.diag(jacobian @ fit.covariance(joint=True) @ jacobian.T)
    total = variance + fit.noise.sigma**2 * N / (N - 3)
    close(fit.band(kind="prediction").upper - fit.prediction, critical * np.sqrt(total))
    close(pickle.loads(pickle.dumps(fit)).stderr().x, fit.stderr().x)

    def in_numpy(t, *p):
        return p[1] * np.exp(-p[0] * t) + p[2]

    estimate, covariance = vp.curve_fit(in_numpy, T, Y, [0.5, 5, 1], noise=AR())
    close(estimate, found[:3], 1e-5)
    near(covariance, fit.covariance(joint=True), 1e-4)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: AR(times=np.r_[T[:-1], T[5]]), r"y\[47\] has the same time"),
        (lambda: AR(2, series=np.arange(N) // 46), r"starts at y\[46\] is too short"),
        (lambda: AR(N), "too short"),
        (lambda: AR(2, times=T), "times needs order 1"),
        (lambda: AR(times=T[1:]), "one entry for each of the 48 rows"),
        (lambda: AR(times=np.r_[np.nan, T[1:]]), r"times\[0\] is not finite"),
        (lambda: AR(2, [0.7, 0.4]), "not stationary"),
        (lambda: AR(phi=-0.5, times=T), "at least 0"),
        (lambda: AR(phi=[0.1, 0.2]), "one real entry for each order"),
        (lambda: AR(0.5), "whole number"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        vp.fit(DECAY, 0.5, Y, T, make())


@pytest.mark.slow
def test_float32(float32):
    y, t = Y.astype(np.float32), T.astype(np.float32)
    fit = vp.fit(DECAY, 0.5, y, t, AR(), weights=(GAPS > 0) * np.float32(1))
    assert fit.success and fit.noise.phi.dtype == fit.stderr().x.dtype == np.float32
    found = np.hstack([fit.x, fit.coef, fit.noise.sigma, fit.noise.phi]).astype(float)
    best = minimize(lambda p: dense(Y - mean(p), p[4:], p[3], GAPS > 0)[0], found)
    close(found, best.x, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_bootstrap_keeps_the_correlation(order):
    y = 3 + serial([0.8], [300])
    y[::7] = np.nan
    level = vp.Separable(lambda _, __: jnp.ones((300, 1)))
    fit = vp.fit(level, (), y, noise=AR(order, [0.8, 0][:order]), nan_policy="omit")
    close(fit.bootstrap(200).coef.std(), fit.stderr().coef[0], 0.15)


@pytest.mark.slow
def test_intervals_cover():
    t, truth = np.linspace(0, 6, 400), np.array([1, 8, 2])
    ys = np.asarray(plain(truth, t)) + 0.1 * serial([0.74], [400, 3000]).T
    fits = vp.fit_many(DECAY, 0.7, ys, t, AR())
    assert fits.success.all()
    close(fits.noise.phi[5], vp.fit(DECAY, 0.7, ys[5], t, AR()).noise.phi, 1e-7)
    lower, upper = (np.c_[end.x, end.coef] for end in fits.interval())
    coverage = np.mean((lower < truth) & (truth < upper), axis=0)
    assert np.all((coverage > 0.92) & (coverage < 0.96)), coverage


@pytest.mark.slow
def test_derivatives():
    def function(p):
        fit = vp.fit(plain, [1, 8, 2], Y + p[0] * np.cos(T), T ** p[1], AR())
        return jnp.array([*fit.x, *fit.noise.phi, fit.noise.sigma, fit.log_likelihood / 100])

    check_derivatives(function, [0.1, 1.0])
