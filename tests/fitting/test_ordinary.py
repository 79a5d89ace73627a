"""Ordinary fits that need care, each with its value from SciPy or a closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special

import varpro_jax as vp
from tests.common import close, least_squares

X = np.linspace(0, 4, 30)
T20, U = np.linspace(0, 5, 20), np.linspace(0, 100, 1001)
DOSES = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])


def wiggle(n):
    return np.cos(7 * np.arange(n))


NAN_SLOPES = {
    "zero dose": (lambda xp, d, a, m, h: a / (1 + (d / m) ** h), DOSES, (100, 2, 0.7), 1),
    "inverse dose": (lambda xp, d, a, m, h: a / (1 + (m / d) ** h), DOSES, (100, 2, 0.7), 1),
    "stretched": (lambda xp, t, a, tau, b: a * xp.exp(-((t / tau) ** b)), T20, (2, 1.5, 0.6), 0.01),
    "critical": (lambda xp, t, a, c, b: a * xp.maximum(c - t, 0) ** b, T20, (2, 3, 0.5), 0.01),
    "steep": (lambda xp, u, a, k, m: a / (1 + xp.exp(-k * (u - m))), U, (3, 10, 80), 0.01),
    "diffusion": (lambda xp, t, a, D, c: xp.exp(-xp.sqrt(D * t)) * a + c, T20, (2, 1.5, 1), 0.01),
    "gompertz": (lambda xp, u, a, k, m: a * xp.exp(-xp.exp(k * (m - u))), U, (3, 10, 80), 0.01),
}


def _reference(name):
    formula, t, truth, size = NAN_SLOPES[name]
    with np.errstate(all="ignore"):
        y = formula(np, t, *truth) + size * wiggle(len(t))
        found = least_squares(lambda p: formula(np, t, *p) - y, truth)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / (len(t) - 3)
    return (lambda p, t: formula(jnp, t, *p)), t, y, np.array(truth, float), found.x, covariance


@pytest.mark.parametrize("name", NAN_SLOPES)
def test_a_nan_derivative_of_a_finite_model_is_repaired(name):
    model, t, y, start, expected, covariance = _reference(name)
    fit = vp.fit(model, start, y, t)
    close(fit.x, expected), close(fit.stderr().x, np.sqrt(np.diag(covariance)), 1e-5)
    popt, pcov = vp.curve_fit(lambda t, *p: model(p, t), t, y, start)
    close(popt, expected), close(np.diag(pcov), np.diag(covariance), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero dose", "gompertz"])
def test_the_repair_works_in_a_compiled_batch(name):
    model, t, y, start, expected, covariance = _reference(name)
    fits = jax.jit(lambda ys: vp.fit_many(model, start, ys, t))(np.stack([y, y]))
    close(fits.x[1], expected), close(fits[1].stderr().x, np.sqrt(np.diag(covariance)), 1e-5)


def test_the_repair_finds_a_slope_that_is_not_zero():
    def model(k, t):  # k t + k, whose automatic derivative is NaN at t = 0
        return jnp.sqrt(k * t) ** 2 + k

    y = 2 * (X + 1) + 0.1 * wiggle(30)
    fit = vp.fit(model, 1.0, y, X, vp.Gaussian(0.1))
    close(
        [fit.x, fit.stderr().x], [y @ (X + 1) / np.sum((X + 1) ** 2), 0.1 / np.linalg.norm(X + 1)]
    )


def test_a_slope_that_is_infinite_is_named():
    def model(x, t):  # which is NaN for any other c
        return x["a"] * t + jnp.sqrt(x["c"] - t) + jnp.where(x["c"] > 3, np.nan, 0)

    t = np.arange(4.0)
    with pytest.raises(ValueError, match=r"derivative by x\['c'\] at point \[3\] is infinite"):
        vp.fit(model, {"a": 1, "c": 3}, t, t)


def test_bounds_without_a_start_begin_in_the_middle():
    w, truth = np.linspace(400, 700, 100), (5, 560, 12, 1)
    line = lambda w, a, m, g, c: a / (1 + ((w - m) / g) ** 2) + c
    close(
        vp.curve_fit(line, w, line(w, *truth), bounds=((0, 400, 1, 0), (10, 700, 50, 5)))[0], truth
    )


def test_narrow_predictors_are_widened():
    v = np.arange(25)
    cubic = lambda x, a, b, c, d: a * x**3 + b * x**2 + c * x + d
    y = 0.001 * v**3 + 0.01 * wiggle(25)
    close(vp.curve_fit(cubic, np.float32(2000 + v), y)[0][0], np.polyfit(v, y, 3)[0], 1e-5)
    x = np.arange(0, 100000, 5000, dtype=np.int32)
    for power in (lambda x: x**2, lambda x: np.square(x)):
        close(vp.fit(lambda a, x, power=power: a * power(x), 1.0, 3.0 * x * x, x).x, 3)


@pytest.mark.parametrize("xp", [jnp, np])
def test_indices_and_masks_stay_as_they_are(xp):
    args = {"x": np.arange(0, 100000, 5000, dtype=np.int32), "label": np.arange(20) % 2}
    args["mask"] = np.arange(20) > 2

    def model(a, args):
        return xp.where(args["mask"], a[args["label"]] * xp.square(args["x"]), 0)

    y = args["mask"] * np.array([3.0, 5.0])[args["label"]] * args["x"] * args["x"]
    close(vp.fit(model, [1, 1], y, args).x, [3, 5])


@pytest.mark.parametrize("offset", [1e5, 1e7, 1.7e9, 1e12])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_ill_conditioned_fit_is_right_or_has_infinite_errors(offset):
    e = np.arange(0, 600, 10.0)
    y = 1 + 2e-3 * e - 3e-6 * e**2 + 1e-3 * wiggle(60)
    quadratic = lambda x, a, b, c: a * x**2 + b * x + c
    popt, pcov = vp.curve_fit(quadratic, offset + e, y, [0, 0, 1])
    plain = vp.fit(lambda p, x: quadratic(x, *p), [0, 0, 1], y, offset + e)
    expected = np.polyfit(e, y, 2)[0]
    assert abs(popt[0] - expected) <= 0.5 * np.sqrt(pcov[0, 0])
    if plain.success:
        assert abs(plain.x[0] - expected) <= 0.5 * plain.stderr().x[0]
    else:
        assert offset >= 1e7 and np.isnan(plain.stderr().x[0])
    assert np.isfinite(pcov[0, 0]) or offset > 1e7
    assert np.isfinite(plain.stderr().x[0]) or "centre it" in plain.summary() or not plain.success


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_minimum_on_a_kink(xp):
    k = np.arange(11.0)
    y = np.maximum(k - 5, 0) - 0.5 * (k == 5)
    hinge = lambda k, a, b, c: a + b * xp.maximum(k - c, 0)
    expected = [*np.polyfit(np.maximum(k - 5, 0), y, 1)[::-1], 5]
    close(vp.curve_fit(hinge, k, y, (0, 1, 4.3))[0], expected)
    close(vp.fit(lambda p, k: hinge(k, *p), [0, 1, 4.3], y, k).x, expected)

    # Here the kink, top = 5 slope, lies along neither parameter.
    y = np.minimum(k, 5) + 0.5 * (k == 5)
    slope = y @ np.minimum(k, 5) / np.sum(np.minimum(k, 5) ** 2)
    close(vp.fit(lambda p, k: xp.minimum(p[0] * k, p[1]), [1.2, 4], y, k).x, [slope, 5 * slope])


@pytest.mark.slow
def test_a_kink_under_jit_is_found_and_has_no_derivative():
    k = np.arange(11.0)
    y = np.maximum(k - 5, 0) - 0.5 * (k == 5)
    model = vp.Separable(lambda c, k: jnp.stack([k**0, jnp.maximum(k - c, 0)], -1))
    corner, change = jax.jit(lambda y: jax.jvp(lambda y: vp.fit(model, 4.3, y, k).x, (y,), (k,)))(y)
    close(corner, 5)
    assert np.isnan(change)


@pytest.mark.parametrize("times", [jnp.multiply, np.multiply])
def test_an_unused_parameter_is_reported(times):
    y = 2 * X + 0.1 * wiggle(30)
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"parameters at \[1\]"):
        popt, pcov = vp.curve_fit(lambda x, a, b: times(a, x), X, y)
    close(popt, [y @ X / (X @ X), 1])
    assert np.isfinite(pcov[0, 0]) and pcov[1, 1] == np.inf


def test_an_infinite_sigma_deletes_its_point():
    options = dict(sigma=(1, 1, np.inf), absolute_sigma=True)
    popt, pcov = vp.curve_fit(lambda x, a: a * x, (1, 2, 3), (2, 4, 99), **options)
    close([popt[0], pcov[0, 0]], [2, 1 / 5])


def _by_ode(t, a, k):
    return scipy.integrate.solve_ivp(lambda _, y: -k * y, (0, 4), [a], t_eval=t, rtol=1e-8).y[0]


def _in_place(t, a, k):
    values = np.empty(len(t))
    for i, time in enumerate(t):
        values[i] = a * math.exp(-k * time) if time > 0 else a
    return values


@pytest.mark.parametrize(
    "f",
    [
        lambda t, a, k: a * np.exp(-k * t),
        lambda t, a, k: a * scipy.special.gammaincc(1, k * t),
        lambda t, a, k: [a * math.exp(-k * time) for time in t],
        _in_place,
        _by_ode,
    ],
)
def test_a_black_box_gives_what_the_traced_model_does(f):
    y = 2 * np.exp(-X / 2) + 0.01 * wiggle(30)
    traced = vp.fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), [1, 1], y, X)
    popt, pcov = vp.curve_fit(f, X, y, [1, 1])
    close(popt, traced.x, 1e-5), close(pcov, traced.covariance(), 1e-3)
    if f is _by_ode:
        return
    fit = vp.fit(lambda p, t: np.asarray(f(t, *p)), [1, 1], y, X)
    for method in ("stderr", "profile"):
        close(getattr(fit, method)()[0], getattr(traced, method)()[0])
    close(fit.band(X[:7] + 0.1), traced.band(X[:7] + 0.1))
    assert "finite differences" in fit.summary() and "differences" not in traced.summary()


def test_a_black_box_basis_in_a_batch_stays_within_its_bounds():
    def basis(k, t):
        assert 0.5 <= k <= 2
        return np.exp(-k * t)[:, None]

    ys = 3 * np.exp(-np.array([[0.3], [1.0], [np.nan]]) * X) + 0.01 * wiggle(30)
    with pytest.warns(vp.ConvergenceWarning, match="1 INVALID_INPUT"):
        fits = vp.fit_many(vp.Separable(basis), 1.5, ys, X, constraint=vp.Box(0.5, 2))
    traced = vp.fit(vp.Separable(lambda k, t: jnp.exp(-k * t)[:, None]), 1.5, ys[1], X)
    close(fits.x[:2], [0.5, traced.x]), close(fits.stderr().coef[1], traced.stderr().coef)
    close(fits[1].bootstrap(5).x, traced.bootstrap(5).x)


def test_differences_suit_a_narrow_peak_at_a_large_offset():
    t = 1e9 + np.linspace(-5, 5, 50)
    peak = lambda t, a, m, w, xp=np: a * xp.exp(-(((t - m) / w) ** 2))
    y, start = peak(t, 2, 1e9 + 0.3, 1.2) + 0.01 * wiggle(50), [1, 1e9, 1]
    exact = vp.curve_fit(lambda t, *p: peak(t, *p, jnp), t, y, start)
    popt, pcov = vp.curve_fit(peak, t, y, start)
    close(popt, exact[0]), close(np.diag(pcov), np.diag(exact[1]), 1e-5)


def test_linearity_that_fails_at_the_solution_is_given_up():
    def f(t, a, k):  # linear in a, unless the decay is fast
        return np.exp(-k * t) * (a if k < 1.5 else a + 0.1 * (k - 1.5) * a**2)

    close(vp.curve_fit(f, X, f(X, 2, 3), [1, 1])[0], [2, 3])


def test_errors_of_a_black_box():
    def broken(t, a):
        np.exp(a)
        raise KeyError("calibration")

    with pytest.raises(KeyError, match="calibration"):
        vp.curve_fit(broken, X, X)
    with pytest.raises(KeyError, match="calibration"):
        vp.fit(lambda a, t: broken(t, a), 1.0, X, X)
    with pytest.raises(TypeError, match=r"jax\.numpy.*vp\.external"):
        jax.jit(lambda y: vp.fit(lambda k, t: np.exp(k * t), 1.0, y, X).x)(X)


def test_big_endian_arrays_and_frames():
    y, frame = np.exp(-X), pd.DataFrame({"t": X, "when": pd.date_range("2020", periods=30)})
    close(vp.fit(lambda k, t: jnp.exp(-k * t), 2.0, y.astype(">f8"), X.astype(">f4")).x, 1)
    for xp in (jnp, np):
        close(vp.curve_fit(lambda d, k, xp=xp: xp.exp(-k * d.t), frame, y, [2])[0], [1])
        with pytest.raises(TypeError, match="timedelta64"):
            vp.curve_fit(lambda t, k, xp=xp: xp.exp(-k * t), frame.when, y)
        with pytest.raises(TypeError, match="timedelta64"):
            vp.fit(lambda k, t, xp=xp: xp.exp(-k * t), 1.0, y, frame.when - frame.when[0])


def test_a_pandas_column_in_a_users_noise():
    class Known(vp.Noise):
        sigma: jax.Array

        def negative_log_density(self, residual, theta):
            return -jax.scipy.stats.norm.logpdf(residual, scale=self.sigma)

    fit = vp.fit(lambda m, _: jnp.full(30, m), 0.0, X, noise=Known(pd.Series(1 + X)))
    close(fit.x, np.average(X, weights=(1 + X) ** -2))


def test_a_box_may_leave_keys_out():
    model, y = lambda x, t: x["a"] * jnp.exp(-x["k"] * t), -2 * np.exp(0.1 * X)
    fit = vp.fit(model, {"a": 1, "k": 1}, y, X, constraint=vp.Box({"k": 0}))
    close([fit.x["a"], fit.x["k"]], [y.mean(), 0])
    with pytest.raises(ValueError, match="key 'rate'"):
        vp.fit(model, {"a": 1, "k": 1}, y, X, constraint=vp.Box({"rate": 0}))


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pd.Categorical])
def test_groups_may_have_names(kind):
    x, names = np.linspace(0, 4, 30), ["west", "east", "north"] * 10
    codes = np.array([2, 0, 1] * 10)
    y = np.exp(-x) * (1 + codes) + 0.01 * (1 + codes) * np.cos(7 * np.arange(30))

    def fitted(groups):
        model = vp.Calibrated(lambda k, x: jnp.exp(-k * x), groups)
        return vp.fit(model, 2.0, y, x, vp.Gaussian(groups=groups))

    named, numbered = fitted(kind(names)), fitted(codes)
    close(named.coef, [1, 2, 3], 0.02)
    close(named.noise.sigma, numbered.noise.sigma, 1e-12)
    assert named.noise.groups.names == ("east", "north", "west")
    summary = named.summary()
    assert "coef['west']" in summary and f"north: {named.noise.sigma[1]:.4g}" in summary


def test_categories_keep_their_order_and_none_may_be_missing():
    groups = pd.Categorical(["low", "high"], categories=["low", "high"])
    assert vp.StudentT(groups=groups).groups.names == ("low", "high")
    with pytest.raises(ValueError, match="name of a group"):
        vp.Gaussian(groups=pd.Categorical(["low", None]))


@pytest.mark.parametrize("noise", [None, vp.Gaussian(groups=[0, 1]), vp.Correlated()])
def test_a_separated_model_takes_y_in_its_own_shape(noise):
    x = np.linspace(0, 4, 30)
    y = np.outer(np.exp(-x), (2, 3)) + 0.01 * np.cos(7 * np.arange(60) ** 2).reshape(30, 2)

    def model(p, x):
        return jnp.exp(-p["k"] * x)[:, None] * p["a"]

    start = {"k": 2.0, "a": np.ones(2)}
    parts, joint = vp.separate(model, start, x), vp.fit(model, start, y, x, noise)
    fit = vp.fit(parts.model, parts.x0, y, x, noise)
    close(parts.merge(fit.x, fit.coef)["k"], joint.x["k"], 1e-8)
    close(fit.stderr().coef, joint.stderr().x["a"], 1e-6)
    close(fit.band(x[:5])[0], joint.band(x[:5])[0], 1e-6)
    if noise is None:
        close(vp.fit(parts.model, parts.x0, y.ravel(), x).x, fit.x, 1e-10)


def test_so_does_one_with_nothing_linear():
    x = np.linspace(0, 4, 30)
    parts = vp.separate(lambda k, x: jnp.exp(-x[:, None] * k), [2.0, 3.0], x)
    close(vp.fit(parts.model, parts.x0, np.exp(-x[:, None] * [1, 2]), x).x, [1, 2], 1e-9)


def test_probing_keeps_a_nonlinear_parameter_moderate():
    rates = []

    def f(t, a, k):
        rates.append(float(k))
        return a * np.exp(-k * t)

    close(vp.curve_fit(f, X, 2e9 * np.exp(-X / 2), [1, 1])[0], [2e9, 0.5], 1e-8)
    assert np.abs(rates).max() < 100


def test_a_numpy_model_in_a_ball_is_refused_with_advice_that_works():
    t = np.linspace(0, 2, 20)
    with pytest.raises(TypeError, match=r"at most a vp\.Box"):
        vp.fit(lambda k, t: np.exp(-k * t), 1.0, np.exp(-t), t, constraint=vp.L1Ball(10))


@pytest.mark.filterwarnings("ignore:float64 input")
@pytest.mark.parametrize("kind", [np.array, list])
def test_time_stamps_beyond_int32_do_not_wrap_around(kind, float32):
    stamps, y = kind([i * 10**9 for i in range(12)]), np.arange(12, dtype=np.float32)
    close(vp.fit(lambda slope, t: slope * (t * 1e-9), 0.5, y, stamps).x, 1, 1e-5)
