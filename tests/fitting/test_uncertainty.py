import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import varpro_jax as vp
from tests.common import (
    AMPLITUDES,
    RATES,
    START,
    T,
    Y,
    close,
    covariance_of,
    decays,
    differences,
    joint_fit,
    least_squares,
    near,
    noise,
    np_decays,
    two_decays,
)
from varpro_jax import shapes

MODEL = vp.Separable(decays)
T95 = scipy.stats.t.ppf(0.975, 36)


@pytest.fixture(scope="module")
def fit():
    return vp.fit(MODEL, START, Y, T)


def test_many_columns_match_the_joint_covariance():
    y, weights = (
        np_decays(RATES) @ (1 + noise(2, 5)) + 0.02 * noise(40, 5, seed=1),
        np.arange(1.0, 6),
    )
    fit = vp.fit(MODEL, START, y, T, weights=weights)
    residual = lambda p: (weights * (y - np_decays(p[:2]) @ p[2:].reshape(2, 5))).ravel()
    expected = covariance_of(least_squares(residual, np.r_[fit.x, fit.coef.ravel()]), 200 - 12)
    near(fit.covariance(joint=True), expected)
    close(fit.covariance(), expected[:2, :2])
    close(fit.stderr().coef.ravel(), np.sqrt(np.diag(expected))[2:])


def test_complex_coefficients_count_twice_and_an_offset_moves_with_x():
    def offset(x, t):
        return 0.1 * x[0] * t

    def residual(p):
        r = np_decays(p[:2]) @ (p[2:4] + 1j * p[4:]) + offset(p, T) - y
        return np.r_[r.real, r.imag]

    y = Y + offset(RATES, T) + 1j * (np_decays(RATES) @ [1, -3] + 0.02 * noise(40, seed=1))
    fit = vp.fit(vp.Separable(decays, offset), START, y, T)
    joint = least_squares(residual, [*RATES, *AMPLITUDES, 1, -3])
    assert fit.effective_parameters == 6
    near(fit.covariance(joint=True), covariance_of(joint, 80 - 6))


def test_a_prior_keeps_its_width_when_the_noise_level_is_estimated():
    design, y = np_decays(RATES, T[::8]), Y[::8]
    prior = vp.Prior(AMPLITUDES, sigma=0.02)
    fit = vp.fit(lambda x, _: design @ x, [0, 0], y, prior=prior)

    def covariance(variance):
        return np.linalg.inv(design.T @ design / variance + np.eye(2) / 0.02**2)

    rss = np.sum((y - design @ fit.x) ** 2)
    leverage = np.trace(design @ covariance(rss / 5) @ design.T) / (rss / 5)
    assert 0.5 < leverage < 1.9  # so the data and the prior both matter
    close(fit.effective_parameters, leverage)
    close(fit.covariance(), covariance(rss / (5 - leverage)))


def test_intervals_and_bands(fit):
    joint, t = joint_fit(), np.array([0.05, 1.0, 6.0])
    covariance = covariance_of(joint, 36)
    close(np.concatenate(fit.interval().upper) - joint.x, T95 * np.sqrt(np.diag(covariance)), 1e-5)
    rows = differences(lambda p: np_decays(p[:2], t) @ p[2:], joint.x)
    variance = np.einsum("ij,jk,ik->i", rows, covariance, rows)
    close(fit.band(t).upper - fit.predict(t), T95 * np.sqrt(variance), 1e-5)
    close(
        fit.predict(t) - fit.band(t, kind="prediction").lower,
        T95 * np.sqrt(variance + fit.rss / 36),
        1e-5,
    )


def test_prediction_band_asks_for_noise_that_it_cannot_know():
    fit = vp.fit(MODEL, START, Y, T, vp.Gaussian(0.01 * (1 + T)))
    with pytest.raises(ValueError, match="Pass sigma"):
        fit.band(T + 1, kind="prediction")
    close(fit.band(T, kind="prediction", sigma=0.01 * (1 + T)), fit.band(kind="prediction"))


def test_profile_ends_are_where_the_f_statistic_is_critical(fit):
    for end in fit.profile():
        for i in (0, 1):
            rates = lambda other, i=i, end=end: np.insert(other, i, end[i])
            refit = least_squares(
                lambda p, rates=rates: np_decays(rates(p[:1])) @ p[1:] - Y, [RATES[1 - i], 2, 5]
            )
            close((2 * refit.cost - fit.rss) / (fit.rss / 36), T95**2, 1e-5)


def test_profile_stops_at_a_bound_or_is_infinite():
    t, y = np.arange(1.0, 6), np.array([0.05, -0.1, 0.1, -0.05, 0.02])
    model = lambda x, t: jnp.exp(-x[0] * t) + x[1]
    fit = vp.fit(model, [2, 0], y, t, constraint=vp.Box([0, -0.02]))
    lower, upper = fit.profile()
    assert upper[0] == np.inf and lower[1] == -0.02
    rest = y - np.exp(-lower[0] * t)
    rss = np.sum((rest - max(rest.mean(), -0.02)) ** 2)
    close((rss - fit.rss) / (fit.rss / 3), scipy.stats.t.ppf(0.975, 3) ** 2, 1e-5)


@pytest.mark.slow
def test_bootstrap_is_seeded_and_agrees_with_the_standard_errors(fit):
    samples = fit.bootstrap(500, seed=1)
    assert np.all(samples.success)
    close(np.std(np.c_[samples.x, samples.coef], axis=0), np.concatenate(fit.stderr()), 0.12)
    assert np.array_equal(samples.x, fit.bootstrap(500, seed=1).x)
    assert not np.array_equal(samples.x, fit.bootstrap(500, seed=2).x)


def test_the_bootstrap_restores_the_variance_that_the_fit_took():
    # The residuals ±1 of a mean of two points stand for errors of ±√2.
    means = vp.fit(lambda mean, _: jnp.full(2, mean), 0.0, [4.0, 6.0]).bootstrap(30).x
    close(np.unique(np.round(means, 7)), 5 + 2**0.5 * np.array([-1, 0, 1]))


@pytest.mark.slow
def test_unidentifiable_parameters_are_infinite_and_named():
    def basis(x, t):
        return decays(jnp.stack([x["a"] * x["b"], x["fast"]]), t) * jnp.stack([1.0, x["gain"]])

    fit = vp.fit(vp.Separable(basis), {"a": 1, "b": 0.5, "fast": 2, "gain": 1, "unused": 1}, Y, T)
    errors, expected = fit.stderr(), np.sqrt(np.diag(covariance_of(joint_fit(), 36)))
    assert [name for name, error in errors.x.items() if np.isfinite(error)] == ["fast"]
    close([errors.x["fast"], *errors.coef], [expected[1], expected[2], np.inf], 1e-5)
    assert "do not determine x['a'], x['b'], x['gain'], x['unused'], coef[1]." in fit.summary()
    close(fit.band().upper, vp.fit(MODEL, START, Y, T).band().upper)


def test_repeated_columns_leave_only_their_coefficients_undetermined(fit):
    repeated = vp.fit(vp.Separable(lambda x, t: decays(x[jnp.array([0, 0, 1])], t)), START, Y, T)
    close(
        np.concatenate(repeated.stderr()), [*fit.stderr().x, np.inf, np.inf, fit.stderr().coef[1]]
    )


def test_fixed_and_bounded_parameters_are_marked():
    box = vp.Box([0, 0, 2.0, 0], [9, 2.5, 2.0, 9])
    fit = vp.fit(two_decays, [0.4, 2, 2, 1], Y, T, constraint=box)
    rest = least_squares(lambda p: np_decays([p[0], 2.5]) @ [2, p[1]] - Y, [0.5, 5])
    first, last = np.sqrt(np.diag(covariance_of(rest, 38)))
    close(fit.stderr().x, [first, 0, 0, last])
    assert fit.at_bound().x.tolist() == [False, True, True, False]
    lines = fit.summary().splitlines()
    assert lines[4].endswith("at bound") and lines[5].endswith("fixed")


def test_no_residual_degrees_of_freedom_gives_infinite_errors():
    assert np.all(np.isinf(vp.fit(lambda x, t: x[0] + x[1] * t, [0, 0], Y[:2], T[:2]).stderr().x))


@pytest.mark.slow
def test_standard_errors_are_differentiable():
    def errors(p):
        return jnp.concatenate(
            vp.fit(vp.Separable(decays, penalty=p[1]), START, Y, T * p[0]).stderr()
        )

    at = np.array([1.0, 1e-3])
    close(jax.jit(jax.jacrev(errors))(at), differences(errors, at, 1e-6), 1e-4, 1e-8)


def test_summary(fit):
    text = fit.summary()
    for part in (
        "CONVERGED",
        f"{fit.x[1]:.7g}",
        f"{fit.stderr().coef[0]:.3g}",
        f"sigma = {fit.noise.sigma:.4g}",
    ):
        assert part in text
    assert f"AIC {10 - 2 * fit.log_likelihood:.7g}" in text and "x[0] with coef[0] (+0.9" in text
    with pytest.warns(vp.ConvergenceWarning):
        failed = vp.fit(MODEL, START, Y, T, solver=vp.LevenbergMarquardt(max_steps=1))
    assert "Raise max_steps" in failed.summary() and np.all(np.isnan(failed.stderr().x))


@pytest.mark.parametrize("kind", ["gaussian", "grouped", "student t"])
@pytest.mark.slow
def test_intervals_cover_95_percent_of_2000_fits(kind):
    t, labels, rng = np.linspace(0, 4, 200), np.arange(200) % 3, np.random.default_rng(0)
    noise_model, errors = {
        "gaussian": (vp.Gaussian(), rng.normal(size=(2000, 200))),
        "grouped": (
            vp.Gaussian(groups=labels),
            rng.normal(size=(2000, 200)) * np.array([0.3, 1, 3])[labels],
        ),
        "student t": (vp.StudentT(), rng.standard_t(3, (2000, 200))),
    }[kind]

    def covers(y):
        lower, upper = map(jnp.concatenate, vp.fit(MODEL, START, y, t, noise_model).interval())
        return (lower < np.r_[RATES, AMPLITUDES]) & (upper > np.r_[RATES, AMPLITUDES])

    optimised = {"xla_backend_optimization_level": 3}  # here running costs more than compiling
    simulate = jax.jit(lambda ys: jax.lax.map(covers, ys), compiler_options=optimised)
    coverage = np.mean(simulate(np_decays(RATES, t) @ AMPLITUDES + 0.02 * errors), axis=0)
    assert np.all((coverage > 0.93) & (coverage < 0.97)), coverage


WITH_OFFSET = vp.Separable(lambda k, t: jnp.stack([jnp.exp(-k * t), jnp.ones_like(t)], axis=-1))


@pytest.mark.parametrize("level", [3.0, 0.7, 0.0])
def test_constant_data_do_not_determine_a_rate(level):
    y = np.full(40, level)
    for model in (vp.Gaussian(), vp.Gaussian(0.1)):
        rate, coef = vp.fit(WITH_OFFSET, 1.0, y, T, model).stderr()
        assert rate == np.inf and np.all(coef < 0.1)
    for library in (jnp, np):
        plain = vp.fit(lambda p, t, xp=library: p[0] * xp.exp(-p[1] * t) + p[2], [1, 1, 1], y, T)
        assert plain.stderr().x[1] == np.inf
    assert plain.derived(lambda p, _: 1 / p[1]).stderr == np.inf


def test_exact_data_determine_only_the_terms_that_they_hold():
    errors = vp.fit(MODEL, [0.5, 3.0], 2 * np.exp(-0.7 * T), T).stderr().x
    assert errors[0] < 1e-12 and errors[1] == np.inf
    peak = lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]
    errors = vp.fit(peak, [1, 1002, 0.3, 1], np.full(40, 2.0), 1000 + T).stderr().x
    assert np.isinf(errors).tolist() == [False, True, True, False]
    # A term that is faint but there, and an offset that is exactly zero, are determined.
    assert vp.fit(WITH_OFFSET, 1.0, 1 + 1e-8 * np.exp(-0.7 * T), T).stderr().x < 1e-6
    decay = lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2]
    assert np.all(vp.fit(decay, [1, 1, 0], 2 * np.exp(-0.7 * T), T).stderr().x < 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_constant_row_of_a_batch_has_an_infinite_error(x64):
    ys = np.stack([Y, np.full(40, 3.0), np.full(40, 0.7)])
    with jax.enable_x64(x64):
        errors = vp.fit_many(WITH_OFFSET, 1.0, ys, T).stderr().x
    assert errors[0] < 0.1 and np.all(np.asarray(errors)[1:] == np.inf)


def test_a_mean_of_zero_counts_is_a_bound():
    t = np.arange(100.0)
    y = np.random.default_rng(0).poisson(10 * np.exp(-0.03 * (t - 5)) * (t >= 5) + 0.2)
    late = vp.Separable(lambda k, t: jnp.stack([shapes.decay(t, k, 5.0), jnp.ones_like(t)], -1))
    fit = vp.fit(late, 0.03, y, t, vp.Poisson())
    held = fit.at_bound()
    assert not held.x and held.coef.tolist() == [False, True]
    assert 0.05 < fit.stderr().coef[1] < 0.3  # the deviance has risen by 1 at 0.106
    text = fit.summary()
    assert text.splitlines()[5].endswith("at bound") and "predicts zero counts" in text

    # A falling line that ends at zero holds only a combination of its two parameters.
    line = vp.fit(lambda p, t: p[0] + p[1] * t, [9, -1], [9, 6, 2, 0, 0], t[:5], vp.Poisson())
    assert not np.any(line.at_bound().x) and "predicts zero counts" in line.summary()
    peak = lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))
    tails = vp.fit(peak, [9, 9, 1], np.pad([2, 9, 4], 8), t[:19], vp.Poisson())
    assert not np.any(tails.at_bound().x) and "zero counts" not in tails.summary()
