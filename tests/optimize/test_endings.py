"""How solves end where there is no plain minimum: runaways, redundancy, kinks and open profiles."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

import varpro_jax as vp
from benchmarks.small_fits import MODEL, curve, curves
from tests.common import close
from varpro_jax import shapes


def wiggle(n, k=7):
    return np.cos(k * np.arange(n))


def least_squares(residual, start):
    return scipy.optimize.least_squares(residual, start, xtol=1e-14, ftol=1e-14, gtol=1e-14)


def diverging(name, call, *args, **options):
    with pytest.warns(vp.ConvergenceWarning, match="DIVERGED") as caught:
        found = call(*args, **options)
    assert name in str(caught[0].message)
    assert found.status == vp.Status.DIVERGED and not found.success and found.steps < 100
    return found


# Parameters that run to infinity.

TIMES = 0.05 * np.arange(200)
MEANS = 15 * np.exp(-20 * TIMES) + 20 * np.exp(-0.4 * TIMES) + 0.5
COUNTS = np.random.default_rng(0).poisson(MEANS)


def two_decays(rates, t):
    return jnp.column_stack([shapes.decay(t, rates[0]), shapes.decay(t, rates[1]), t**0])


DECAYS, RATES = vp.Separable(two_decays, lower=0), np.array([1.5, 0.36])


def test_a_rate_that_runs_to_infinity_is_named():
    fit = diverging("x[0] runs to +inf", vp.fit, DECAYS, RATES, COUNTS, TIMES, vp.Poisson())
    mean = np.asarray(fit.prediction)
    close(2 * np.sum(scipy.special.xlogy(COUNTS, COUNTS / mean) - COUNTS + mean), 187.280717, 1e-8)
    assert "x[0] runs to +inf" in fit.summary()
    assert np.isinf(fit.stderr().x[0]) and np.isfinite(fit.stderr().x[1])


@pytest.mark.slow
def test_a_batch_counts_its_runaways():
    with warnings.catch_warnings(action="ignore", category=vp.ConvergenceWarning):
        fits = vp.fit_many(DECAYS, RATES, np.stack([COUNTS, 100 * MEANS]), TIMES, vp.Poisson())
    assert fits.status.tolist() == [vp.Status.DIVERGED, vp.Status.CONVERGED]
    assert "x[0] runs to" in fits.summary() and fits.steps[0] < 80


S = np.linspace(0.5, 5, 30)


@pytest.mark.parametrize(
    ("model", "start", "y", "limit"),
    [
        (lambda p, s: p[0] * s / (p[1] + s), [1, 1], 2 * S + 0.05 * S**2, [S]),
        (lambda p, s: p[0] * (1 - jnp.exp(-s / p[1])), [1, 1], 2 * S + 0.05 * S**2, [S]),
        (lambda p, s: p[0] + jnp.exp(-p[1] * s), [1, 1], 2 - 0.3 * np.exp(-S), [S**0]),
        (lambda p, s: p[0] * jnp.tanh(p[1] * s), [1, 1], 2 + 0.3 * np.exp(-S), [S**0]),
    ],
    ids=["saturation", "rise", "offset", "step"],
)
def test_a_runaway_ends_at_the_limit_of_its_model(model, start, y, limit):
    fit = diverging("x[1] runs to +inf", vp.fit, model, np.array(start, float), y, S)
    close(fit.rss, np.linalg.lstsq(np.transpose(limit), y)[1][0], 1e-3)


def test_a_far_minimum_is_no_runaway():
    y = 2000 * S / (1000 + S) + 1e-5 * wiggle(30)
    fit = vp.fit(lambda p, s: p[0] * s / (p[1] + s), np.ones(2), y, S)
    close(fit.x, least_squares(lambda p: p[0] * S / (p[1] + S) - y, [2000, 1000]).x, 1e-5)


def test_a_leap_that_falls_short_of_a_minimum_is_no_runaway():
    t, ys = curves(200, 128)
    y = ys[181] - 0.7 * 181 / 199  # a rate has almost no effect for a few steps
    fit = vp.fit(vp.Separable(MODEL.basis, lower=0), np.array([0.3, 3.0]), y, t)
    best = least_squares(lambda p: curve(t, *p, 0) - y, [6, 1.3, 0.4, 2.4])
    close(fit.rss, 2 * best.cost, 1e-9)


def test_a_bound_stops_a_runaway():
    model, y = lambda p, s: p[0] * s / (p[1] + s), 2 * S + 0.05 * S**2
    fit = vp.fit(model, np.ones(2), y, S, constraint=vp.Box(upper=np.array([np.inf, 1e3])))
    assert fit.x[1] == 1e3 and fit.at_bound().x[1]


@pytest.mark.parametrize("solver", [vp.Newton(), vp.LBFGS()], ids=["Newton", "LBFGS"])
def test_minimize_names_a_runaway(solver):
    def function(x, _):
        return 1 + jnp.exp(x["a"]) + (x["b"] - 2) ** 2

    found = diverging("['a'] runs to -inf", vp.minimize, function, {"a": -1, "b": 0}, None, solver)
    close(found.x["b"], 2, 1e-6)


# Redundant parameters, and slopes that are noisy.


def test_a_parameter_that_the_coefficients_undo():
    x = np.arange(1.0, 25)
    y = 4 * np.log(2 * x) + 0.1 * wiggle(24)
    with pytest.warns(scipy.optimize.OptimizeWarning):
        found, covariance = vp.curve_fit(lambda x, a, b, c: a * jnp.log(b * x) + c, x, y)
    close([found[0], covariance[0, 0] ** 0.5], [3.9781023, 0.018352], 2e-5)


def test_a_decay_that_has_shrunk_to_one_point_is_no_minimum():
    t = np.arange(1.0, 12)
    model = vp.Separable(lambda k, t: jnp.exp(-k * (t - 0.99))[:, None])
    with pytest.warns(vp.ConvergenceWarning):
        vp.fit(model, 3000.0, np.exp(-0.3 * t), t)


def test_noise_in_differenced_slopes_is_no_reason_to_go_on():
    x = np.linspace(0, 4, 30)
    y = 2 * np.exp(-0.7 * x) + 0.5 + 0.02 * wiggle(30)

    def model(p, x):
        a, k, x0, c = np.asarray(p)
        return a * np.exp(-k * (x - x0)) + c

    fit = vp.fit(model, np.array([2, 0.7, 0, 0.5]), y, x)
    close(np.asarray(fit.x)[[1, 3]], [0.7131471, 0.5115357], 1e-6)


# Minima on a kink, or where a width is zero.


def two_lines(p, t):
    lines = [shapes.voigt(t, p["centre"][i], p["sigma"][i], p["gamma"][i]) for i in range(2)]
    return jnp.column_stack([*lines, t**0])


def fit_lines(**options):
    t = np.linspace(0, 20, 200)
    y = 10 * scipy.stats.norm.pdf(t, 5, 0.5) + 10 * scipy.stats.cauchy.pdf(t, 15, 0.5) + 1
    y = y + np.random.default_rng(2).normal(0, 0.1, 200)
    start = {"centre": np.array([5.0, 15]), "sigma": np.full(2, 0.3), "gamma": np.full(2, 0.3)}
    return vp.fit(vp.Separable(two_lines), start, y, t, **options)


def test_widths_whose_best_value_is_zero():
    fit = fit_lines(solver=vp.LevenbergMarquardt(max_steps=200))
    close(fit.rss, 1.82155426, 1e-8)
    assert fit.steps <= 200 and np.all(np.isfinite(fit.stderr().x["centre"]))


def test_such_widths_end_on_their_bound():
    fit = fit_lines(constraint=vp.Box(0))
    close(fit.rss, 1.82155426, 1e-8)
    held = fit.at_bound().x
    assert held["sigma"].tolist() == [False, True] and held["gamma"].tolist() == [True, False]


def fit_shift(**options):
    t = np.arange(200.0)
    response, sharper = (scipy.stats.norm.pdf(t, 20, width) for width in (2, 1.8))
    y = 100 * np.convolve(np.exp(-0.05 * t), sharper)[:200] + 0.3 * wiggle(200)

    def basis(p, t):
        return shapes.convolve(jnp.exp(-p[0] * t), response, p[1])[:, None]

    fit = vp.fit(vp.Separable(basis), np.array([0.08, 0.4]), y, t, **options)
    return fit, lambda p: p[0] * np.convolve(np.exp(-p[1] * t), response)[:200] - y


def test_a_minimum_at_a_whole_shift_takes_few_steps():
    fit, unshifted = fit_shift()
    close(fit.x, [least_squares(unshifted, [100, 0.05]).x[1], 0], 1e-7, 1e-7)
    assert fit.steps <= 40


def test_max_steps_is_a_limit_in_every_phase():
    def fit_decays(solver):
        return vp.fit(DECAYS, RATES, COUNTS, TIMES, vp.Poisson(), solver=solver)

    for fit in (fit_decays, lambda solver: fit_shift(solver=solver)[0]):
        with warnings.catch_warnings(action="ignore", category=vp.ConvergenceWarning):
            needed = int(fit(None).steps)
            for limit in (0, needed // 2, needed - 3, needed - 1):
                found = fit(vp.LevenbergMarquardt(max_steps=limit))
                assert found.steps == limit and not found.success


# Profiles.


def test_a_profile_along_an_open_valley_is_infinite():
    def logistic(p, t):
        return p[0] / (1 + jnp.exp(-p[1] * (t - p[2])))

    t, truth = np.arange(10.0), np.array([100, 0.5, 12])
    lower, upper = vp.fit(logistic, truth, logistic(truth, t) + 0.5 * wiggle(10), t).profile()
    close(lower, [33.014, 0.457855, 8.667923], 2e-6)
    close(upper, [np.inf, 0.703048, np.inf], 2e-6)


def test_a_profile_under_correlated_noise():
    t, phi = np.linspace(0, 1, 40), 0.6
    design, y = np.column_stack([t**0, t]), 1 + 2 * t + 0.1 * wiggle(40, 0.9)
    fit = vp.fit(lambda p, t: p[0] + p[1] * t, np.zeros(2), y, t, vp.Autoregressive(1, phi, 0.1))
    precision = np.linalg.inv(0.01 * phi ** np.abs(np.arange(40) - np.arange(40)[:, None]))
    covariance = np.linalg.inv(design.T @ precision @ design)
    best, reach = covariance @ design.T @ precision @ y, 1.959964 * np.sqrt(np.diag(covariance))
    close(np.array(fit.profile()), [best - reach, best + reach], 1e-6)


def test_a_profile_of_groups_leaves_out_the_local_entries():
    t = np.linspace(0, 1, 8)
    y = 2 * t[:, None] + np.arange(3) + 0.1 * wiggle(24).reshape(8, 3)
    start = {"offset": vp.Local(0.0), "slope": 1.0}
    lower, upper = vp.fit(lambda x, t: x["offset"] + x["slope"] * t, start, y, t).profile()
    design = np.column_stack([np.repeat(t, 3), np.tile(np.eye(3), (8, 1))])
    best, (rss,), *_ = np.linalg.lstsq(design, y.ravel())
    reach = scipy.stats.t.ppf(0.975, 20) * np.sqrt(
        rss / 20 * np.linalg.inv(design.T @ design)[0, 0]
    )
    assert lower["offset"] is None and upper["offset"] is None
    close([lower["slope"], upper["slope"]], [best[0] - reach, best[0] + reach], 1e-6)
