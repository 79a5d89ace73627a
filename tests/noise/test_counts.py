"""Poisson noise, and a user's noise that depends on the prediction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from jax.scipy.special import gammaln

import varpro_jax as vp
from benchmarks.measured_models import atto550, atto550_basis
from tests.common import check_derivatives, close, differences, minimize, near
from varpro_jax import shapes
from varpro_jax._jax.running import forced

T = np.linspace(0, 8, 80)
POISSON = vp.Poisson()


def basis(rate, t):
    return jnp.stack([jnp.exp(-rate * t), jnp.ones_like(t)], axis=1)


def plain(p, t):
    return basis(p[0], t) @ p[1:]


def mean(p, t=T):
    return p[1] * np.exp(-p[0] * t) + p[2]


def counts(amplitude, background, shape=T.shape, seed=0):
    return np.random.default_rng(seed).poisson(mean([1, amplitude, background]), shape) * 1.0


def misfit(y, mu):
    return np.sum(mu - scipy.special.xlogy(y, mu) + scipy.special.gammaln(y + 1))


def estimates(fit):
    return np.append(fit.x, fit.coef)


DECAY, Y = vp.Separable(basis), counts(40, 2)


def test_the_estimate_its_errors_and_its_deviance():
    best = minimize(lambda p: misfit(Y, mean(p)), [1, 40, 2])
    jacobian, mu = differences(mean, best.x), mean(best.x)
    covariance = np.linalg.inv(jacobian.T @ (jacobian / mu[:, None]))
    fit = vp.fit(DECAY, 0.3, Y, T, POISSON)
    close(estimates(fit), best.x)
    close(fit.log_likelihood, scipy.stats.poisson.logpmf(Y, mu).sum(), 1e-10)
    close(POISSON.negative_log_likelihood(Y, mu, None).sum(), best.fun, 1e-12)
    close(fit.covariance(joint=True), covariance, 1e-5)
    close(fit.deviance, 2 * (best.fun - misfit(Y, Y)), 1e-9)
    assert f"deviance {fit.deviance:.7g} on 77 degrees of freedom" in fit.summary()

    for rate in fit.profile():
        held = minimize(lambda c, rate=float(rate): misfit(Y, mean([rate, *c])), best.x[1:])
        close(2 * (held.fun - best.fun), scipy.stats.chi2.ppf(0.95, 1), 1e-5)
    new = np.array([0.5, 20.0])
    slopes = differences(lambda p: mean(p, new), best.x)
    variance = np.diag(slopes @ covariance @ slopes.T) + mean(best.x, new)
    close(fit.band(new, kind="prediction").upper, mean(best.x, new) + 1.959964 * variance**0.5)


@pytest.mark.parametrize("start", [[0.5, 30, -5], [0.5, -30, -1], [2.0, 0, 0]])
def test_a_start_that_predicts_no_counts_or_negative_ones(start):
    fit = vp.fit(plain, start, Y, T, POISSON)
    close(fit.x, estimates(vp.fit(DECAY, 0.3, Y, T, POISSON)))


@pytest.mark.parametrize("seed", range(4))
def test_mostly_empty_bins_on_a_background_of_zero(seed):
    y = counts(4, 0, seed=seed)
    assert np.mean(y == 0) > 0.5

    def best(**limits):
        def objective(p):
            return misfit(y, np.where(y > 0, np.maximum(mean(p), 1e-12), mean(p)))

        start = [1, 4, 0.01]
        return scipy.optimize.minimize(objective, start, method="SLSQP", tol=1e-13, **limits)

    bounded = vp.fit(vp.Separable(basis, lower=0), 0.5, y, T, POISSON)
    close(estimates(bounded), best(bounds=[(0, None)] * 3).x, 1e-4, 1e-6)
    free = vp.fit(DECAY, 0.5, y, T, POISSON)
    close(estimates(free), best(constraints={"type": "ineq", "fun": mean}).x, 1e-3, 1e-4)
    assert free.prediction.min() > -1e-4 and not free.noise_at_floor
    assert np.isfinite(free.stderr().x) and np.isfinite(bounded.stderr().x)


def test_no_counts_at_all():
    fit = vp.fit(vp.Separable(lambda _, t: basis(1.0, t), lower=0), (), 0 * T, T, POISSON)
    assert fit.success and not fit.coef.any() and fit.log_likelihood == 0


def test_a_count_that_the_model_cannot_explain_is_reported():
    y = np.array([5.0, 7.0, 1.0])
    fit = vp.fit(lambda a, _: a * jnp.array([1.0, 1.0, 0.0]), 1.0, y, noise=POISSON)
    assert fit.noise_at_floor and "Add a background" in fit.summary()


BINS = 0.025 + 0.05 * np.arange(40)


def peak(p, x):
    return jnp.exp(-0.5 * ((x - p[0]) / p[1]) ** 2)


@pytest.mark.parametrize("width", [0.1, 0.02])
def test_a_count_far_out_in_a_tail_has_its_full_effect(width):
    y = np.zeros(40)
    y[5:15], y[37] = [1, 3, 16, 17, 14, 18, 18, 7, 5, 1], 1
    best = [0.5069982, 0.1677471, 12.024627]  # where the far count has a mean of 4e-14
    whole = vp.fit(lambda p, x: p[2] * peak(p, x), [0.5, width, 10], y, BINS, POISSON)
    fit = vp.fit(vp.Separable(lambda p, x: peak(p, x)[:, None]), [0.5, width], y, BINS, POISSON)
    close([whole.x, estimates(fit)], [best, best])
    close(fit.log_likelihood, scipy.stats.poisson.logpmf(y, fit.prediction).sum(), 1e-12)
    assert not fit.noise_at_floor

    # The tails are no background, so the errors are Fisher's.
    mu = np.asarray(fit.prediction)
    slopes = differences(lambda p: np.log(p[2] * peak(p, BINS)), best)
    near(fit.covariance(joint=True), np.linalg.inv(slopes.T @ (slopes * mu[:, None])), 1e-5)


def test_a_mean_of_1e_minus_200_has_its_likelihood_and_curvature():
    y, powers = np.array([4.0, 1.0]), np.array([0.0, 460.0])
    reduced = vp.objective(lambda k, _: 4 * jnp.exp(-(k**2) * powers), y, noise=POISSON)
    close(reduced(1.0), misfit(y, 4 * np.exp(-powers)), 1e-12)
    close(jax.hessian(reduced)(1.0), 920)


def test_the_gradient_keeps_its_digits_in_reverse_mode():
    p, y = np.array([0.9, 30.0, 0.3]), counts(40, 0.1)
    slopes = np.stack([-T * p[1] * np.exp(-p[0] * T), np.exp(-p[0] * T), np.ones(80)])
    gradient = jax.jit(jax.grad(vp.objective(plain, y, T, POISSON)))(p)
    close(gradient, slopes @ (1 - y / mean(p)), 1e-12)


def test_gains_weights_and_mixed_noise():
    y = np.stack([counts(40, 0), counts(9, 0, seed=1)], axis=1)
    shape = lambda k, t: jnp.exp(-k * t)[:, None] * jnp.ones(2)
    fit = vp.fit(vp.Calibrated(shape, [0, 1]), 0.5, y, T, POISSON)
    close(fit.coef, y.sum(axis=0) / np.exp(-fit.x * T).sum())
    close(fit.x, vp.fit(vp.Separable(lambda k, t: basis(k, t)[:, :1]), 0.5, y, T, POISSON).x)

    kept = np.arange(80) % 3 > 0
    deleted = vp.fit(DECAY, 0.5, np.where(kept, Y, -1), T, POISSON, weights=kept * 1.0)
    fewer = vp.fit(DECAY, 0.5, Y[kept], T[kept], POISSON)
    rates = vp.fit(DECAY, 0.5, Y[kept] / 4, T[kept], POISSON, weights=4.0)
    for other in (deleted, rates):
        close([other.x, other.log_likelihood], [fewer.x, fewer.log_likelihood])
        close(other.stderr().x, fewer.stderr().x)

    analog = mean([1, 3, 1]) + np.random.default_rng(0).normal(0, 0.1, 80)
    both = vp.fit(DECAY, 0.5, [Y, analog], T, [POISSON, vp.Gaussian()])

    def joint(p):
        return misfit(Y, mean(p)) + 40 * np.log(np.sum((analog - mean(p[[0, 3, 4]])) ** 2))

    close(np.hstack([both.x, *both.coef]), minimize(joint, [1, 40, 2, 3, 1]).x, 1e-5)


def test_bad_counts_are_refused():
    with pytest.raises(ValueError, match=r"y\[3\] is negative"):
        vp.fit(DECAY, 0.5, np.where(np.arange(80) == 3, -1, Y), T, POISSON)
    with pytest.raises(TypeError, match="complex"):
        vp.fit(DECAY, 0.5, Y + 0j, T, POISSON)
    with pytest.raises(ValueError, match="does not make"):
        vp.fit(vp.Implicit(lambda x, d, _: d[1] - x * d[0]), 1.0, np.c_[T, Y], noise=POISSON)


def test_the_bootstrap_draws_counts():
    y = np.array([0.0, 0, 0, 1, 0, 2, 0, 0])
    constant = vp.Separable(lambda _, __: jnp.ones((8, 1)), lower=0)
    with forced("host"):
        totals = 8 * vp.fit(constant, (), y, noise=POISSON).bootstrap(150).coef[:, 0]
    close(totals, np.round(totals), 0, 1e-8)
    close([totals.mean(), totals.var()], [3, 3], 0.3)


def test_float32(float32):
    y, t = counts(4, 0.05).astype(np.float32), T.astype(np.float32)
    fit = vp.fit(vp.Separable(basis, lower=0), 0.5, y, t, POISSON)
    assert fit.success and fit.coef.dtype == fit.stderr().x.dtype == np.float32
    close(estimates(fit), minimize(lambda p: misfit(y, mean(np.abs(p))), [1, 4, 0.05]).x, 1e-3)


@pytest.mark.slow
@pytest.mark.measured
def test_atto550(public_data):
    response, y = atto550()
    fit = vp.fit(vp.Separable(atto550_basis), [1.0, 5.0, 2.0], y, response, POISSON)
    close(fit.x, [1.633320, 4.258107, 4.039392], 1e-6)
    close(fit.coef, [5083.71, 7359.80, 7.2857], 1e-5)
    close([fit.deviance, fit.log_likelihood], [3900.909, -9426.2895], 2e-7)


@pytest.mark.slow
def test_intervals_cover_and_the_bias_of_weighted_least_squares_is_gone():
    truth, ys = np.array([1, 30, 1.5]), counts(30, 1.5, (6000, 80))
    fits = vp.fit_many(DECAY, 0.7, ys, T, POISSON)
    assert fits.success.all()
    close(fits[5].x, vp.fit(DECAY, 0.7, ys[5], T, POISSON).x, 1e-8)
    lower, upper = (np.c_[end.x, end.coef] for end in fits.interval())
    coverage = np.mean((lower < truth) & (truth < upper), axis=0)
    assert np.all((coverage > 0.94) & (coverage < 0.96)), coverage
    close(np.c_[fits.x, fits.coef].mean(axis=0), truth, 0.01)

    weighted = [vp.fit(DECAY, 0.7, y, T, weights=np.maximum(y, 1) ** -0.5) for y in ys[:30]]
    assert np.mean([fit.coef[1] for fit in weighted]) < 0.75 * truth[2]


def pulse(rate, t):
    return jnp.stack([shapes.decay(t, rate, 5.0), jnp.ones_like(t)], axis=1)


def pulse_counts(background, shape):
    t = np.arange(100.0)
    return t, np.random.default_rng(0).poisson(
        10 * np.exp(-0.03 * (t - 5)) * (t >= 5) + background, shape
    )


def test_a_background_of_zero_is_on_a_bound_and_keeps_an_error():
    t, y = pulse_counts(0.2, 100)
    fit = vp.fit(vp.Separable(pulse), 0.03, y, t, POISSON)
    assert abs(fit.coef[1]) < 1e-5 and fit.at_bound().coef.tolist() == [False, True]
    # At 1.96 errors the deviance has risen by about 1.96².
    end = 1.96 * float(fit.stderr().coef[1])
    held = minimize(lambda p: misfit(y, np.asarray(pulse(p[0], t)) @ [p[1], end]), [0.03, 10])
    assert 3 < 2 * (held.fun + fit.log_likelihood) < 5


@pytest.mark.slow
@pytest.mark.parametrize("background", [0.05, 0.2, 0.6, 1.0, 2.0])
def test_intervals_for_a_small_background_cover(background):
    t, ys = pulse_counts(background, (2000, 100))
    fits = vp.fit_many(vp.Separable(pulse), 0.03, ys, t, POISSON)
    lower, upper = (end.coef[:, 1] for end in fits.interval())
    assert fits.success.all() and np.mean((lower < background) & (background < upper)) > 0.92


@pytest.mark.slow
def test_derivatives():
    def function(p):
        fit = vp.fit(DECAY, 0.7, Y * p[0], T ** p[1], POISSON)
        return jnp.array([fit.x, *fit.coef, fit.log_likelihood / 100])

    check_derivatives(function, [1.2, 1.0])


class PowerOfMean(vp.Noise):
    theta: jax.Array | None = None

    def start(self, residual):
        return jnp.array([jnp.log(jnp.std(residual)), 0.0])

    def negative_log_likelihood(self, y, prediction, theta):
        return -jax.scipy.stats.norm.logpdf(
            y, prediction, jnp.exp(theta[0]) * prediction ** theta[1]
        )

    def fitted(self, theta):
        return PowerOfMean(theta)


class NegativeBinomial(vp.Noise):
    size: jax.Array | None = None

    def start(self, residual):
        return 0.0

    def negative_log_likelihood(self, y, mu, theta):
        k = jnp.exp(theta)
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return (k + y) * jnp.log(k + mu) - k * theta - y * jnp.log(mu) - ways

    def fitted(self, theta):
        return NegativeBinomial(jnp.exp(theta))


@pytest.mark.slow
def test_a_deviation_that_is_a_power_of_the_mean():
    def sd(p):
        return np.exp(p[3]) * mean(p) ** p[4]

    truth = np.array([1, 40, 2, -1.0, 0.9])
    y = np.random.default_rng(0).normal(mean(truth), sd(truth))
    best = minimize(lambda p: -scipy.stats.norm.logpdf(y, mean(p), sd(p)).sum(), truth)
    fit = vp.fit(DECAY, 0.7, y, T, PowerOfMean())
    close([*estimates(fit), *fit.noise.theta], best.x, 1e-5)
    close(fit.log_likelihood, -best.fun, 1e-10)

    rows = np.r_[differences(mean, best.x), 2**0.5 * differences(sd, best.x)]
    rows = rows / np.tile(sd(best.x), 2)[:, None]
    near(fit.covariance(joint=True), np.linalg.inv(rows.T @ rows)[:3, :3], 1e-3)
    confidence, prediction = (
        fit.band(kind=k).upper - fit.prediction for k in ("confidence", "prediction")
    )
    close(prediction, np.hypot(confidence, 1.959964 * sd(best.x)), 1e-3)


@pytest.mark.slow
def test_negative_binomial_counts():
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(3, 3 / (3 + mean([1, 200, 0.7]))) * 1.0
    weights = (np.arange(80) != 7) * 1.0

    def objective(p):
        return -weights @ scipy.stats.nbinom.logpmf(y, p[3], p[3] / (p[3] + mean(p)))

    best = minimize(objective, [1, 200, 0.7, 3])
    assert vp.objective(DECAY, y, T).theta(0.5).coef[1] < 0  # least squares starts out of range
    fit = vp.fit(DECAY, 0.5, y, T, NegativeBinomial(), weights)
    close([*estimates(fit), fit.noise.size], best.x, 1e-5)
    mu, jacobian = mean(best.x), differences(mean, best.x[:3])
    information = jacobian.T @ (jacobian * (weights / (mu + mu**2 / best.x[3]))[:, None])
    errors = np.diag(np.linalg.inv(information)) ** 0.5
    close(np.append(*fit.stderr()), errors, 0.01)
    saturated = scipy.stats.nbinom.logpmf(y, best.x[3], best.x[3] / (best.x[3] + y))
    close(fit.deviance, 2 * (best.fun + weights @ saturated), 1e-5)
    with forced("xla"):
        samples = fit.bootstrap(200)
    assert samples.success.mean() > 0.97
    close(np.nanstd(np.c_[samples.x, samples.coef], axis=0), errors, 0.2)


def test_the_formula_of_poisson_serves_a_subclass():
    class Counts(vp.Poisson):
        def negative_log_likelihood(self, y, prediction, theta):
            return super().negative_log_likelihood(y, prediction, theta)

    own, built_in = (vp.fit(DECAY, 0.5, Y, T, noise) for noise in (Counts(), POISSON))
    close(estimates(own), estimates(built_in), 1e-8)
    close(own.stderr().coef, built_in.stderr().coef, 2e-3)


@pytest.mark.slow
def test_your_own_noise_in_a_batch_and_its_derivative():
    ys = np.random.default_rng(0).negative_binomial(3, 3 / (3 + mean([1, 200, 5])), (2, 80)) * 1.0

    def rates(power):
        return vp.fit_many(DECAY, 0.7, ys, T**power, NegativeBinomial()).x

    def eager(power):
        return np.array([vp.fit(DECAY, 0.7, y, T**power, NegativeBinomial()).x for y in ys])

    found, slopes = jax.jit(lambda power: jax.jvp(rates, (power,), (1.0,)))(1.0)
    close(found, eager(1.0))
    close(slopes, differences(eager, 1.0, 1e-4), 1e-4)


def test_the_log_likelihood_of_any_count_keeps_its_digits():
    for y in (0, 1e-200, 0.3, 1, 2, 7, 150):
        fit = vp.fit(lambda mean, _: jnp.stack([mean, mean]), 1.0, [y, y + 2], noise=vp.Poisson())
        terms = scipy.special.xlogy([y, y + 2], y + 1) - scipy.special.gammaln([y + 1, y + 3])
        close(fit.log_likelihood, terms.sum() - 2 * (y + 1), 1e-12)
    # So many counts are Gaussian, and the formula above would be lost in rounding.
    fit = vp.fit(lambda mean, _: mean[None], 1e15, [1e15], noise=vp.Poisson())
    close(fit.log_likelihood, -0.5 * np.log(2 * np.pi * 1e15), 1e-12)


def test_the_slope_keeps_its_digits_in_reverse_mode():
    y = np.array([3.0, 7, 5, 0])
    objective = vp.objective(lambda mean, _: jnp.full(4, mean), y, noise=vp.Poisson())
    close(jax.grad(objective)(2.7), 4 - y.sum() / 2.7, 1e-13)
