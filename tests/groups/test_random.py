import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import varpro_jax as vp
from benchmarks.datasets import DATA
from tests.common import check_derivatives, close, differences, near, noise
from tests.groups.problems import theophylline

T = np.linspace(-1, 2, 5)
DESIGN = np.c_[np.ones(5), T]
LINE_START = vp.Random(np.array([0.5, 0.5]))
LINES = DESIGN @ ([[1], [2]] + [[1, 0], [0.4, 0.5]] @ noise(2, 15)) + 0.3 * noise(5, 15, seed=1)


def line(x, t):
    return x[0] + x[1] * t


def level(x, t):
    return x["level"] + x["slope"] * t


def covariance(s0, s1, correlation):
    return np.array([[s0**2, correlation * s0 * s1], [correlation * s0 * s1, s1**2]])


def dense_misfit(p, y=LINES):
    """The marginal density of each column is Gaussian."""
    spread = DESIGN @ covariance(*p[2:5]) @ DESIGN.T + p[5] ** 2 * np.eye(5)
    return -scipy.stats.multivariate_normal(DESIGN @ p[:2], spread).logpdf(y.T).sum()


def errors_from(misfit, at):
    hessian = differences(lambda p: differences(misfit, p, 1e-4), at, 1e-4)
    return np.sqrt(np.diag(np.linalg.inv(hessian)))


@functools.cache
def lines():
    return vp.fit(line, LINE_START, LINES, T)


def closed_form():
    """With the same design in each group, the maximum has one."""
    own, rss = np.linalg.lstsq(DESIGN, LINES)[:2]
    variance = rss.sum() / (15 * 3)
    cov = np.cov(own, ddof=0) - variance * np.linalg.inv(DESIGN.T @ DESIGN)
    sigma = np.sqrt(np.diag(cov))
    return np.r_[own.mean(axis=1), sigma, cov[0, 1] / sigma.prod(), variance**0.5]


def test_a_correlated_intercept_and_slope():
    fit, best = lines(), closed_form()
    close(fit.x, best[:2])
    close(fit.random.cov, covariance(*best[2:5]))
    close(fit.log_likelihood, -dense_misfit(best), 1e-10)
    close(fit.aic(), 12 + 2 * dense_misfit(best))
    frame = fit.to_frame()
    close(frame["estimate"], best)
    close(frame["stderr"], errors_from(dense_misfit, best), 1e-4)
    close(fit.stderr().random.sigma, frame["stderr"][2:4])
    assert all(name in fit.summary() for name in frame.index)


def test_effects_and_curves():
    fit, best = lines(), closed_form()
    cov = covariance(*best[2:5])
    spread = DESIGN @ cov @ DESIGN.T + best[5] ** 2 * np.eye(5)
    effects = (cov @ DESIGN.T @ np.linalg.solve(spread, LINES - (DESIGN @ best[:2])[:, None])).T
    near(fit.random.effects, effects)
    near(fit.prediction, DESIGN @ (best[:2] + effects).T)
    t = np.array([0.0, 3.0])
    close(fit.predict(t), line(best, t))
    close(fit.predict(t, groups=4), line(best[:2] + effects[4], t))
    lower, upper = fit.band(t)
    close((upper - lower)[0] / 2, scipy.stats.t.ppf(0.975, 14) * fit.stderr().x[0])
    lower, upper = fit.band(t, groups=4)
    given_z = np.linalg.inv(np.linalg.inv(cov) + DESIGN.T @ DESIGN / best[5] ** 2)[0, 0] ** 0.5
    assert 1 < (upper - lower)[0] / 2 / scipy.stats.t.ppf(0.975, 14) / given_z < 1.03


def test_pickling():
    again = pickle.loads(pickle.dumps(lines()))
    close(again.stderr().random.sigma, lines().stderr().random.sigma)


def test_theophylline(public_data):
    table = pd.read_csv(DATA / "theophylline.csv")
    start = {"lKe": -2.5, "lKa": vp.Random(0.5), "lCl": vp.Random(-3.0)}
    fit = vp.fit(theophylline, start, table["conc"], table, groups=table["Subject"])
    close([fit.x[name] for name in start], [-2.45888, 0.47906, -3.22668], 0, 1e-5)
    sigmas = fit.random["lKa"].sigma, fit.random["lCl"].sigma, fit.noise.sigma
    close(sigmas, [0.65393, 0.16736, 0.70798], 0, 1e-5)
    close(fit.log_likelihood, -177.8702, 0, 1e-4)
    assert fit.random["lKe"] is None


@pytest.mark.slow
def test_orange_trees(public_data):
    table = pd.read_csv(DATA / "orange.csv")
    growth = lambda x, age: x["A"] / (1 + jnp.exp((x["m"] - age) / x["s"]))
    start = {"A": vp.Random(150.0), "m": 700.0, "s": 300.0}
    fit = vp.fit(growth, start, table["circumference"], table["age"], groups=table["Tree"])
    close([fit.x[name] for name in start], [192.053, 727.90, 348.07], 2e-5)
    close([fit.random["A"].sigma, fit.noise.sigma], [31.646, 7.8430], 5e-5)
    close(fit.log_likelihood, -131.57188, 0, 1e-5)
    close(fit.random["A"].effects[fit.groups.names.index(3)], -37.193, 1e-4)


def test_epilepsy_counts(public_data):
    def mean(x, rows):
        return jnp.exp(x["a"] + x["b"] * jnp.log(rows["base"] / 4) + x["c"] * rows["treated"])

    table = pd.read_csv(DATA / "epilepsy.csv")
    table["treated"] = table["trt"] == "progabide"
    start = {"a": vp.Random(0.0), "b": 0.0, "c": 0.0}
    fit = vp.fit(mean, start, table["y"], table, vp.Poisson(), groups=table["subject"])
    close([*fit.x.values(), fit.random["a"].sigma], [0.01657, 1.01059, -0.33437, 0.52316], 0, 5e-5)
    close(list(fit.stderr().x.values()), [0.2112, 0.1009, 0.1513], 1e-3)
    close(fit.log_likelihood, -671.71248, 0, 2e-5)


@pytest.mark.slow
def test_ovary_with_serial_noise(public_data):
    def cycle(x, t):
        return x["a"] + x["b"] * jnp.sin(2 * np.pi * t) + x["c"] * jnp.cos(2 * np.pi * t)

    table = pd.read_csv(DATA / "ovary.csv")
    start, serial = {"a": vp.Random(10.0), "b": 0.0, "c": 0.0}, vp.Autoregressive()
    fit = vp.fit(cycle, start, table["follicles"], table["Time"], serial, groups=table["Mare"])
    close(list(fit.x.values()), [12.189628, -2.958619, -0.879885], 1e-5)
    found = fit.noise.phi[0], fit.noise.sigma, fit.random["a"].sigma
    close(found, [0.597466, 3.616763, 2.66373], 2e-5)
    close(fit.log_likelihood, -776.51731, 0, 1e-5)


LEVELS = {"level": vp.Random(0.5), "slope": 1.0}


def levels(y, **options):
    return vp.fit(level, options.pop("start", LEVELS), y, T, **options)


def test_a_spread_of_zero_is_a_success_on_its_bound():
    scatter = 0.3 * noise(5, 15)
    y = 1 + 2 * T[:, None] + scatter - 0.9 * scatter.mean(axis=0)
    fit, pooled = levels(y), vp.fit(lambda x, t: line(x, t)[:, None] + 0 * y, [0, 0], y, T)
    assert fit.success and fit.random["level"].sigma == 0
    assert fit.at_bound().random["level"].sigma and "bound" in fit.summary()
    close(fit.log_likelihood, pooled.log_likelihood, 1e-10)
    close(fit.stderr().x["level"], pooled.stderr().x[0] * (73 / 75) ** 0.5, 1e-4)


@pytest.mark.slow
def test_a_correlation_of_one_is_on_its_bound():
    scatter = 0.3 * noise(5, 15, seed=1)
    scatter -= 0.9 * DESIGN @ np.linalg.lstsq(DESIGN, scatter)[0]
    fit = vp.fit(line, LINE_START, np.outer(1 + T, 2 + noise(15)) + scatter, T)
    cov = fit.random.cov
    assert fit.success and np.isfinite(fit.stderr().x).all() and "bound" in fit.summary()
    close(cov[0, 1] ** 2, cov[0, 0] * cov[1, 1])


@pytest.mark.slow
def test_weights_gaps_and_a_known_spread_in_a_ragged_table():
    keep = np.random.default_rng(0).permutation(75)[:60]
    y, t, labels = LINES.ravel()[keep], np.repeat(T, 15)[keep], np.tile(np.arange(15), 5)[keep]
    y[3], weights = np.nan, 2 + t
    start = {"level": vp.Random(0.5, sigma=0.8), "slope": 1.0}
    fit = vp.fit(level, start, y, t, weights=weights, nan_policy="omit", groups=labels)
    y, t, labels, weights = (np.delete(own, 3) for own in (y, t, labels, weights))

    def misfit(p):
        spread = 0.64 * (labels == labels[:, None]) + np.diag((p[2] / weights) ** 2)
        return -scipy.stats.multivariate_normal(line(p, t), spread).logpdf(y)

    best = scipy.optimize.minimize(misfit, [1, 2, 1], jac="3-point", tol=1e-10)
    close([*fit.x.values(), fit.noise.sigma], best.x)
    close(fit.log_likelihood, -best.fun, 1e-10)
    close(fit.random["level"].sigma, 0.8)


@pytest.mark.slow
@pytest.mark.parametrize("separable", [False, True])
def test_a_local_slope_beside_a_random_level(separable):
    def misfit(p):
        spread = p[1] ** 2 + p[2] ** 2 * np.eye(5)
        residual = LINES - p[0] - np.outer(T, p[3:])
        return -scipy.stats.multivariate_normal(cov=spread).logpdf(residual.T).sum()

    best = scipy.optimize.minimize(misfit, np.ones(18), jac="3-point", tol=1e-10)
    if separable:
        model = vp.Separable(lambda _, t: t[:, None], offset=lambda x, t: jnp.full_like(t, x))
        fit = vp.fit(model, vp.Random(0.5), LINES, T)
        found = fit.x, fit.random.sigma, fit.noise.sigma, *fit.coef[0]
    else:
        fit = levels(LINES, start=LEVELS | {"slope": vp.Local(1.0)})
        found = fit.x["level"], fit.random["level"].sigma, fit.noise.sigma, *fit.x["slope"]
    close(found, best.x, 1e-5)
    close(fit.log_likelihood, -best.fun, 1e-10)


@pytest.mark.slow
def test_students_t_against_laplaces_method_written_out():
    y = 1 + 2 * T[:, None] + noise(15) + 0.2 * np.random.default_rng(3).standard_t(4, (5, 15))

    def misfit(p):
        total = 0
        for column in y.T:
            residual = column - line(p, T)
            joint = lambda b, r=residual: (
                -scipy.stats.t.logpdf(r - b, 4, scale=p[3]).sum()
                - scipy.stats.norm.logpdf(b, 0, p[2])
            )
            slope = lambda b, r=residual: (
                b / p[2] ** 2 - np.sum(5 * (r - b) / (4 * p[3] ** 2 + (r - b) ** 2))
            )
            mode = scipy.optimize.newton(slope, np.median(residual), tol=1e-14)
            total += joint(mode) + 0.5 * np.log(differences(slope, mode) / (2 * np.pi))
        return total

    fit = levels(y, noise=vp.StudentT(4.0))
    found = np.array([*fit.x.values(), fit.random["level"].sigma, fit.noise.scale])
    close(fit.log_likelihood, -misfit(found), 1e-8)
    close(differences(misfit, found, 1e-4), np.zeros(4), 0, 1e-3)


def test_a_failed_inner_solve_is_a_failed_status():
    def model(x, t):  # its value says nothing of the slope that the rule gives
        return x["slope"] * t + x["level"] - 2 * jax.lax.stop_gradient(x["level"])

    with pytest.warns(vp.ConvergenceWarning, match="INNER_FAILED"):
        fit = vp.fit(model, LEVELS, LINES, T)
    assert np.isnan([fit.stderr().x["slope"], fit.log_likelihood]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(y=LINES[:, 0]), "nothing to group by"),
        (dict(y=LINES[:, 0], groups=["a"] * 5), "from one group"),
        (dict(x0=LEVELS | {"level": vp.Random(0.0, -1.0)}), "sigma of x..level.. must"),
        (dict(model=lambda x, t: np.exp(x["level"] * t)), "jax.numpy"),
        (dict(noise=vp.Laplace()), "vp.Laplace"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vp.fit(**dict(model=level, x0=LEVELS, y=LINES, args=T) | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:float64 input")
def test_float32(float32):
    fit, best = vp.fit(line, LINE_START, LINES, T), closed_form()
    close([*fit.x, *fit.random.sigma], best[:4], 1e-3)
    close(fit.stderr().x, errors_from(dense_misfit, best)[:2], 0.02)


def one_way(y):
    """The mean, the spread and the noise level of balanced groups."""
    variance = y.var(axis=0, ddof=1).mean()
    return jnp.array([y.mean(), (y.mean(axis=0).var() - variance / len(y)) ** 0.5, variance**0.5])


def one_way_fit(y, mark=vp.Random):
    return vp.fit(lambda x, _: jnp.full(len(y), x), mark(0.5), y)


@pytest.mark.slow
def test_derivatives_with_respect_to_the_data():
    def moved(p):
        return LINES + p[0] * noise(5, 15, seed=2) + p[1] * noise(15, seed=3)

    def estimates(p):
        fit = one_way_fit(moved(p))
        return jnp.array([fit.x, fit.random.sigma, fit.noise.sigma])

    value, jacobian = check_derivatives(estimates, [0.1, 3.0])
    close(value, one_way(moved([0.1, 3.0])))
    near(jacobian, jax.jacfwd(lambda p: one_way(moved(p)))(np.array([0.1, 3.0])))


@pytest.mark.slow
def test_the_objective_and_the_profile():
    y = 3 * noise(15) + noise(4, 15, seed=1)
    fit, objective = one_way_fit(y), vp.objective(lambda x, _: jnp.full(4, x), y)
    close(objective(vp.Random(y.mean())), -fit.log_likelihood)
    # With all else fitted again, the deviance is G log(1 + d² / the variance of the groups' means).
    rise = scipy.stats.t.ppf(0.975, 14) ** 2
    half = y.mean(axis=0).std() * np.expm1(rise / 15) ** 0.5
    close(fit.profile(), y.mean() + np.array([-half, half]), 1e-4)


@pytest.mark.slow
def test_intervals_cover_and_the_noise_level_is_unbiased():
    t, count, random = np.array([0.0, 0.5, 1.0, 2.0]), 1000, np.random.default_rng(0)
    rates = np.exp(0.3 * random.normal(size=(count, 1, 30)))
    ys = 5 * np.exp(-t[:, None] * rates) + 0.2 * random.normal(size=(count, 4, 30))

    def model(x, t):
        return x["height"] * jnp.exp(-jnp.exp(x["log_rate"]) * t)

    def results(mark, ys):
        def one(y):
            fit = vp.fit(model, {"height": 4.0, "log_rate": mark(0.2)}, y, t)
            lower, upper = (end.x["log_rate"] for end in fit.interval())
            return fit.success, (lower < 0) & (upper > 0), fit.noise.sigma

        return jax.jit(lambda ys: jax.lax.map(one, ys))(ys)

    success, covers, sigma = results(vp.Random, ys)
    assert success.all() and 0.93 < covers.mean() < 0.97
    close(sigma.mean(), 0.2, 0.015)
    local = [vp.fit(model, {"height": 4.0, "log_rate": vp.Local(0.2)}, y, t) for y in ys[:30]]
    assert np.mean([fit.noise.sigma for fit in local]) < 0.18
