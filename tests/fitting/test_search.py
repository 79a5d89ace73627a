"""Fits that are given no start, or a bad one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import varpro_jax as vp
from benchmarks import search as benchmark
from tests.common import close
from varpro_jax._fit import fit as fitting
from varpro_jax._jax.running import forced

T = np.linspace(600, 610, 120)
NOISE = 0.02 * np.random.default_rng(0).normal(size=T.size)
TRUTH = np.array([3.0, 606.5, 0.4, 1.0])


def peak(t, height, centre, width, floor, *, exp=jnp.exp):
    return height * exp(-(((t - centre) / width) ** 2)) + floor


def numpy_peak(t, height, centre, width, floor):
    return peak(np.asarray(t), height, centre, width, floor, exp=np.exp)


def basis(x, t):
    return jnp.stack([peak(t, 1, x[0], x[1], 0), jnp.ones_like(t)], axis=-1)


Y = numpy_peak(T, *TRUTH) + NOISE
BEST = scipy.optimize.curve_fit(numpy_peak, T, Y, TRUTH, xtol=1e-14, ftol=1e-14)[0]
PEAK, ONES = vp.Separable(basis), np.ones(2)


@pytest.mark.parametrize("case", benchmark.curves(1, seed=2), ids=lambda case: case.f.__name__)
@pytest.mark.parametrize("is_black_box", [False, True])
@pytest.mark.slow
def test_a_generated_curve_needs_no_start(case, is_black_box):
    assert case.is_solved_by(benchmark.ours(case, is_black_box))


@pytest.mark.parametrize(
    "name",
    [
        "Eckerle4",
        "ENSO",
        pytest.param("Gauss3", marks=pytest.mark.slow),
        "MGH10",
        "Nelson",
        "Thurber",
    ],
)
def test_nist_needs_no_start(name, public_data):
    case = benchmark.nist(name)
    assert case.is_solved_by(benchmark.ours(case))


@pytest.mark.slow
def test_measured_data_from_all_ones(public_data):
    assert benchmark.osborne_rss() == pytest.approx(4.013774e-2, rel=1e-6)
    assert benchmark.deuterium_rss() == pytest.approx(2.6011911e-3, rel=1e-6)


def test_only_a_doubtful_fit_with_no_start_is_searched(monkeypatch):
    calls, search = [], fitting.search
    monkeypatch.setattr(fitting, "search", lambda *a: calls.append(1) or search(*a))
    t = T - 600
    vp.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, 2 * np.exp(-0.7 * t) + NOISE)
    for options in ({"p0": np.ones(4)}, {"search": False}):
        with pytest.raises(RuntimeError, match="Optimal parameters not found"):
            vp.curve_fit(peak, T, Y, **options)
    assert not calls
    close(vp.curve_fit(peak, T, Y)[0], BEST, rtol=1e-6)
    assert calls


def test_the_given_start_wins_a_tie():
    start = [1, 606, -0.5, 0]
    found = vp.curve_fit(peak, T, Y, start, search=True)[0]
    close(found, BEST * [1, 1, -1, 1], rtol=1e-6)
    fit = vp.fit(PEAK, [606, -0.5], Y, T, search=True)
    close(fit.x, BEST[1:3] * [1, -1], rtol=1e-6)
    assert "The given start did." in fit.summary()


@pytest.mark.slow
def test_the_same_call_gives_the_same_minimum():
    case = benchmark.curves(1, seed=3)[2]  # two peaks, which may swap
    found = [benchmark.ours(case) for _ in range(3)]
    with forced("xla"):
        found.append(benchmark.ours(case))
    close(found[1:], [found[0]] * 3, rtol=1e-7)


def test_a_frequency_is_not_an_alias():
    t = np.arange(120.0)
    y = np.sin(2.1 * t + 0.5) + NOISE
    found = vp.curve_fit(lambda t, a, w, phase: a * jnp.sin(w * t + phase), t, y)[0]
    close(found, [1, 2.1, 0.5], rtol=1e-7, atol=0.02)


def test_bounds_are_kept_at_every_call():
    y, seen = Y + numpy_peak(T, -5, 602, 0.3, 0) + numpy_peak(T, 6, 609, 0.3, 0), []

    def f(t, *parameters):
        found = numpy_peak(t, *parameters)
        seen.append(parameters)
        return found

    bounds = [0, 600, 0.1, -np.inf], [np.inf, 607.5, 1, np.inf]
    found = vp.curve_fit(f, T, y, [1, 601, 0.5, 0], bounds=bounds, search=True)[0]
    assert found[1] == pytest.approx(606.5, abs=0.02)
    assert np.all((np.array(seen) >= bounds[0]) & (np.array(seen) <= bounds[1]))


def test_a_model_that_refuses_the_start_and_other_values():
    def f(t, size, onset):
        return np.array([size * math.log(onset - own) for own in t])

    close(vp.curve_fit(f, T, f(T, 2, 613))[0], [2, 613], rtol=1e-7)


@pytest.mark.parametrize("exp", [jnp.exp, np.exp])
@pytest.mark.slow
def test_a_plain_model_that_captures_its_predictor(exp):
    def model(x, _):
        return peak(T, x["height"], x["centre"], x["width"], x["floor"], exp=exp)

    names = "height", "centre", "width", "floor"
    fit = vp.fit(model, dict.fromkeys(names, 1.0), Y, search=True)
    close([fit.x[name] for name in names], BEST, rtol=1e-6)


@pytest.mark.slow
def test_outliers_weights_and_missing_points():
    y, weights = Y.copy(), np.ones(T.size)
    y[[10, 40, 41]], y[100], y[20:25], weights[20:25] = [30, -25, -25], np.nan, 50, 0
    options = {"noise": vp.StudentT(), "weights": weights, "nan_policy": "omit"}
    fit = vp.fit(PEAK, ONES, y, T, search=True, **options)
    close(fit.x, vp.fit(PEAK, TRUTH[1:3], y, T, **options).x, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": vp.Prior(np.array([605.0, 1.0]), sigma=np.array([5.0, 1.0]))},
        {"constraint": vp.Ellipsoid(20.0, center=np.array([600.0, 0.0]))},
        {"noise": vp.Gaussian(cov=0.5 ** np.abs(np.subtract.outer(*[np.arange(T.size)] * 2)))},
        {"model": vp.Separable(basis, penalty=0.1)},
        {"model": vp.Separable(basis, penalty=vp.Penalty(np.eye(2)))},
        {"model": vp.Separable(basis, shared=True), "y": [Y, Y - 2 * NOISE]},
        {"noise": vp.Poisson(), "y": np.random.default_rng(1).poisson(5 * (Y - 0.9))},
        {"y": np.outer(Y, [1, -2, 3])},
        {"y": [Y, 2 - Y]},
    ],
    ids=[
        "prior",
        "ellipsoid",
        "correlated",
        "penalty",
        "weight",
        "shared",
        "counts",
        "columns",
        "datasets",
    ],
)
def test_it_reaches_what_a_good_start_does(options):
    options = {"model": PEAK, "y": Y, "args": T} | options
    fit, good = vp.fit(x0=ONES, search=True, **options), vp.fit(x0=TRUTH[1:3], **options)
    close(np.abs(fit.x), good.x, rtol=1e-6)


@pytest.mark.slow
def test_an_implicit_model():
    angles = np.linspace(0, 6, 30)
    points = np.column_stack([500 + 3 * np.cos(angles), -20 + 3 * np.sin(angles)])
    circle = vp.Implicit(lambda x, row, _: jnp.sum((row - x[:2]) ** 2) - x[2] ** 2)
    fit = vp.fit(circle, np.ones(3), points + NOISE[:60].reshape(30, 2), search=True)
    close(fit.x, [500, -20, 3], rtol=1e-7, atol=0.03)


def test_two_predictors():
    def spot(xy, height, u, v, width):
        return height * jnp.exp(-((xy[0] - u) ** 2 + (xy[1] - v) ** 2) / width**2)

    xy = np.reshape(np.meshgrid(np.linspace(100, 120, 12), np.linspace(-70, -50, 10)), (2, -1))
    found = vp.curve_fit(spot, xy, spot(xy, 4, 113, -64, 3) + NOISE)[0]
    close(found, [4, 113, -64, 3], rtol=1e-7, atol=0.05)


@pytest.mark.parametrize("smoothing", [1, 9])
@pytest.mark.slow
def test_long_data_whether_or_not_the_model_acts_point_by_point(smoothing):
    def f(t, height, centre, width, floor):
        window = np.ones(smoothing) / smoothing
        return np.convolve(numpy_peak(t, height, centre, width, 0), window, "same") + floor

    t = np.linspace(600, 610, 5000)
    close(np.abs(vp.curve_fit(f, t, f(t, *TRUTH))[0]), TRUTH, rtol=1e-6)


def test_the_summary_names_a_minimum_that_fits_nearly_as_well():
    y = numpy_peak(T, 1, 602.5, 0.3, 0) + numpy_peak(T, 0.995, 607.5, 0.3, 0)
    fit = vp.fit(PEAK, ONES, y, T, search=True)
    assert fit.x[0] == pytest.approx(602.5, abs=0.01)
    assert "A search ran" in fit.summary() and "x[0] = 607.5" in fit.summary()
    assert "Another minimum" not in vp.fit(PEAK, ONES, Y, T, search=True).summary()
    assert "search" not in vp.fit(PEAK, TRUTH[1:3], Y, T).summary()


def test_float32(float32):
    fit = vp.fit(PEAK, *(np.float32(own) for own in (ONES, Y, T)), search=True)
    assert fit.success and fit.x.dtype == np.float32
    close(fit.x, BEST[1:3], rtol=1e-3)


def test_a_linear_model_has_nothing_to_search():
    found = vp.curve_fit(lambda t, a, b: a * t + b, T, Y, search=True)[0]
    close(found, np.polyfit(T, Y, 1), rtol=1e-8)


def test_bad_input():
    with pytest.raises(TypeError, match="search must be True or False"):
        vp.fit(PEAK, ONES, Y, T, search="yes")
    with pytest.raises(ValueError, match=r"y\[3\] is NaN"):
        vp.fit(PEAK, ONES, np.where(np.arange(T.size) == 3, np.nan, Y), T, search=True)
    with pytest.raises(ValueError, match="at most 100 nonlinear"):
        vp.fit(lambda x, _: jnp.exp(x), np.ones(T.size), Y, search=True)


@pytest.mark.slow
def test_under_jit_the_derivative_is_that_of_the_local_fit():
    def centre(y):
        return vp.curve_fit(peak, T, y, search=True)[0][1]

    value, slope = jax.jit(lambda y: jax.jvp(centre, (y,), (NOISE,)))(Y)
    ahead, behind = (vp.curve_fit(peak, T, Y + h * NOISE, TRUTH)[0][1] for h in (0.01, -0.01))
    close(value, BEST[1], rtol=1e-8)
    close(slope, (ahead - behind) / 0.02, rtol=1e-4)


@pytest.mark.slow
def test_under_vmap_and_grad_with_unknown_weights():
    def centre(y, x0, search):
        noise = vp.Gaussian(groups=np.arange(T.size) % 2)
        return vp.fit(PEAK, x0, y, T, noise, search=search).x[0]

    ys = np.stack([Y, Y[::-1]])
    values, slopes = jax.vmap(jax.value_and_grad(lambda y: centre(y, ONES, True)))(ys)
    ahead, behind = (centre(Y + h * NOISE**2, TRUTH[1:3], False) for h in (0.1, -0.1))
    close(values, [606.5, 603.5], rtol=1e-7, atol=0.01)
    close(slopes[0] @ NOISE**2, (ahead - behind) / 0.2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["eager", "numpy", "jit"])
def test_a_batch_searches_for_the_fits_that_failed(way):
    def in_numpy(x, t):
        return np.stack([numpy_peak(t, 1, x[0], x[1], 0), np.ones_like(t)], axis=-1)

    def fit_all(ys):
        model = vp.Separable(in_numpy) if way == "numpy" else PEAK
        return vp.fit_many(model, np.array([TRUTH[1:3], ONES]), ys, T, batched="x0", search=True)

    fits = (jax.jit(fit_all) if way == "jit" else fit_all)(np.stack([Y, Y]))
    close(fits.x, [BEST[1:3]] * 2, rtol=1e-6)
    close(fits[1].stderr().x, fits[0].stderr().x, rtol=1e-5)
    assert ["A search ran" in fits[i].summary() for i in (0, 1)] == [False, True]
