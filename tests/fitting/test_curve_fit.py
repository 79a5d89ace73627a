import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import varpro_jax as vp
from benchmarks.nist_problems import FORMULAS, NistProblem
from tests.common import T, close, differences, near, noise


def decay(t, size, rate, floor):
    return size * jnp.exp(-rate * t) + floor


def np_decay(t, size, rate, floor):
    return size * np.exp(-rate * t) + floor


SIGMA = 0.02 + 0.02 * T
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.arange(40) - np.arange(40)[:, None])
Y = np_decay(T, 3, 1.3, 0.5) + SIGMA * noise(40)


def scipys(t=T, y=Y, **options):
    return scipy.optimize.curve_fit(np_decay, t, y, [3, 1, 0.2], xtol=1e-14, ftol=1e-14, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": SIGMA},
        {"sigma": COVARIANCE},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"absolute_sigma": True}, marks=pytest.mark.slow),
        pytest.param({"sigma": SIGMA, "absolute_sigma": True}, marks=pytest.mark.slow),
        pytest.param({"sigma": COVARIANCE, "absolute_sigma": True}, marks=pytest.mark.slow),
    ],
)
def test_agrees_with_scipy_whatever_the_linear_starts(options):
    popt, pcov, info, _, _ = vp.curve_fit(decay, T, Y, [-1e9, 1, 1e9], full_output=True, **options)
    expected = scipys(full_output=True, **options)
    close(popt, expected[0]), close(pcov, expected[1], 1e-4)
    near(info["fvec"], expected[2]["fvec"])
    assert type(popt) is np.ndarray


def test_bounds_on_linear_and_nonlinear_parameters():
    bounds = ([0, 0, 0], [np.inf, 1.1, 0.3])
    close(vp.curve_fit(decay, T, Y, bounds=bounds)[0], scipys(bounds=bounds)[0], 1e-5)


@pytest.mark.slow
def test_nan_is_refused_or_omitted():
    t, y = np.where(np.arange(40) == 3, np.nan, T), np.where(np.arange(40) == 9, np.nan, Y)
    with pytest.raises(ValueError, match="xdata is NaN"):
        vp.curve_fit(decay, t, y)
    options = {"nan_policy": "omit", "sigma": SIGMA}
    close(vp.curve_fit(decay, t, y, **options)[0], scipys(t, y, **options)[0])


@pytest.mark.slow
def test_a_failure_raises_eagerly_and_is_nan_when_compiled():
    with pytest.raises(RuntimeError, match=r"MAX_STEPS.*maxfev"):
        vp.curve_fit(decay, T, Y, [1, 9, 1], maxfev=1)
    assert np.isnan(jax.jit(lambda y: vp.curve_fit(decay, T, y, [1, 9, 1], maxfev=1)[0])(Y)).all()


@pytest.mark.slow
def test_is_differentiable():
    slope = jax.jit(jax.grad(lambda bump: vp.curve_fit(decay, T, Y + bump * T)[0][1]))(0.0)
    close(slope, differences(lambda bump: scipys(y=Y + bump * T)[0][1], [0.0], 1e-3)[0], 1e-3)


@pytest.mark.slow
def test_robust_noise_and_a_model_that_is_all_linear():
    y = 2 * T + 1 + 0.01 * noise(40) + 50 * (np.arange(40) == 30)
    popt, _ = vp.curve_fit(lambda t, a, b: a * t + b, list(T), tuple(y), noise=vp.StudentT())
    close(popt, [2, 1], 0.01)


@pytest.mark.parametrize(
    "option", [{"jac": "3-point"}, {"method": "trf"}, {"ftol": 1e-3}, {"diag": 1}]
)
def test_options_that_cannot_move_the_minimum_are_accepted(option):
    close(vp.curve_fit(decay, T, Y, **option)[0], scipys()[0])


def test_an_unknown_option_is_refused_by_name():
    with pytest.raises(TypeError, match="option tolerance"):
        vp.curve_fit(decay, T, Y, tolerance=1)


def _quartic_root(z):
    return np.stack([4 * ((1 + z) ** 0.25 - 1), (1 + z) ** -0.75, -0.75 * (1 + z) ** -1.75])


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan", _quartic_root])
@pytest.mark.parametrize("f", [decay, np_decay])
def test_losses_are_scipys(f, loss):
    y = Y + 3 * (np.arange(40) % 13 == 5)
    options = dict(method="trf", loss=loss, f_scale=2.0, sigma=SIGMA)
    popt, pcov = vp.curve_fit(f, T, y, [3, 1, 0.2], **options)
    expected = scipys(y=y, gtol=1e-14, **options)
    close(popt, expected[0]), close(pcov, expected[1], 1e-4)


def test_full_output_holds_the_factors_of_the_jacobian():
    found = vp.curve_fit(np_decay, T, Y, [3, 1, 0.2], SIGMA, full_output=True)[2]
    expected = scipys(sigma=SIGMA, full_output=True)[2]
    assert found.keys() == expected.keys() and np.array_equal(found["ipvt"], expected["ipvt"])
    close(*(np.abs(np.triu(own["fjac"].T[:3])) for own in (found, expected)), 1e-5)


def test_the_users_jacobian_serves_a_black_box():
    calls = []

    def jac(t, size, rate, floor):
        calls.append(rate)
        return np.stack([np.exp(-rate * t), -size * t * np.exp(-rate * t), t**0], axis=1)

    popt, pcov = vp.curve_fit(np_decay, T, Y, [3, 1, 0.2], jac=jac)
    close(popt, scipys()[0]), close(pcov, scipys()[1], 1e-4)
    close(calls[-1], popt[1])
    with pytest.raises(ValueError, match=r"jac returned shape \(3, 40\)"):
        vp.curve_fit(np_decay, T, Y, jac=lambda *a: jac(*a).T)


def test_an_eager_call_is_in_float64_and_leaves_the_setting(float32):
    popt, _ = vp.curve_fit(decay, T, Y)
    close(popt, scipys()[0], 1e-7)
    assert popt.dtype == np.float64 and not jax.enable_x64.value


@pytest.mark.parametrize("f", [np_decay, lambda t, a: t * float(a), lambda t, a: t if a else -t])
def test_under_jit_a_model_that_is_not_jax_is_told_so(f):
    with pytest.raises(TypeError, match=r"jax\.numpy.*vp\.external"):
        jax.jit(lambda y: vp.curve_fit(f, T, y))(Y)


@pytest.mark.parametrize(
    ("f", "linear"),
    [
        (lambda a, b, c, t: a * jnp.exp(-b * t) + c, "ac"),
        (lambda a, b, c, t: abs(a) * t + b + c**2, "b"),
        (lambda a, b, c, t: a * b * t + c, "c"),
        (lambda a, b, c, t: a * a * t + b / t + t / c, "b"),
        (lambda a, b, c, t: jnp.where(a > 0, a, 0) * t + jnp.where(t > 1, b, c), "bc"),
        (lambda a, b, c, t: a * jnp.exp(-a * t) + b * t + b * t**2, "b"),
        (lambda a, b, c, t: (a + b * t) / (1 + c * t), "ab"),
        (lambda a, b, c, t: a * b * t / (1 + b * t) + jnp.maximum(c, t), "a"),
        (lambda a, b, c, t: a.astype(int) * t + jax.lax.stop_gradient(b) + jnp.floor(c), ""),
        (lambda a, b, c, t: jax.nn.relu(a * t) + jnp.cumsum(b * t) + t[c.astype(int)], "b"),
        (lambda a, b, c, t: jnp.stack([a, b]) @ jnp.stack([t, t * c]), ""),
        (lambda a, b, c, t: jax.lax.fori_loop(0, 2, lambda _, v: v * a, t) + jnp.prod(b + t), ""),
    ],
)
@pytest.mark.parametrize("container", [tuple, np.array])
def test_linearity(f, linear, container):
    def model(x, t):
        return f(x[0], x[1], x[2], t)

    found = np.array(vp.separate(model, container([0.0, 1.0, 1.0]), T + 1).linear)
    assert "".join(np.array(list("abc"))[found]) == linear


@pytest.mark.usefixtures("public_data")
@pytest.mark.parametrize("name", FORMULAS)
def test_nist_from_the_plain_formula(name):
    problem = NistProblem(name)
    for start in problem.starts:
        assert problem.digits(vp.curve_fit(problem.in_numpy, problem.x, problem.y, start)[0]) >= 6
        popt, pcov = vp.curve_fit(problem.spread, problem.x, problem.y, start)
        assert problem.digits(popt) >= 9
    if name != "Lanczos1":  # whose residual is round-off
        close(np.sqrt(np.diagonal(pcov))[problem.order(popt)], problem.certified_sd, 1e-6)


@pytest.mark.parametrize("f", [decay, np_decay])
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": SIGMA * (-1) ** np.arange(40)},
        {"sigma": COVARIANCE, "loss": "soft_l1", "method": "trf", "gtol": 1e-14},
    ],
)
def test_a_negative_sigma_and_a_covariance_with_a_loss_are_scipys(f, options):
    popt, pcov, info, _, _ = vp.curve_fit(f, T, Y, [3, 1, 0.2], full_output=True, **options)
    expected = scipys(full_output=True, **options)
    close(popt, expected[0]), near(info["fvec"], expected[2]["fvec"])
    if "loss" not in options:
        close(pcov, expected[1], 1e-4)


@pytest.mark.parametrize("f", [decay, np_decay])
def test_fewer_points_than_parameters_need_bounds(f):
    with pytest.raises(TypeError, match="must not exceed"):
        vp.curve_fit(f, T[:2], Y[:2])
    with pytest.warns(scipy.optimize.OptimizeWarning):
        popt, pcov = vp.curve_fit(f, T[:2], Y[:2], bounds=(0, 10))
    close(np_decay(T[:2], *popt), Y[:2])
    assert np.isinf(pcov).all()


@pytest.mark.parametrize("xp", [jnp, np])
def test_errors_use_the_names_of_f(xp):
    def f(t, size, onset):
        return size * xp.sqrt(onset - t)

    with pytest.raises(ValueError, match=r"f\(xdata, \*p0\)\[30\].*another p0"):
        vp.curve_fit(f, T, Y, [1, 3])
    with pytest.raises(ValueError, match="bounds on onset"):
        vp.curve_fit(f, T, Y, bounds=([0, 9], [1, 8]))


def test_an_infinite_slope_is_named_as_f_names_it():
    def f(t, slope, onset):
        return slope * t + jnp.sqrt(onset - t) + jnp.where(onset > 4, np.nan, 0)

    with pytest.raises(ValueError, match=r"derivative by onset at point \[39"):
        vp.curve_fit(f, T, Y, [1, 4])


def test_bad_points_are_named():
    with pytest.raises(ValueError, match=r"sigma\[7\] is zero.*vp\.Poisson"):
        vp.curve_fit(decay, T, Y, sigma=SIGMA * (np.arange(40) != 7))
    with pytest.raises(ValueError, match="positive definite"):
        vp.curve_fit(decay, T, Y, sigma=-COVARIANCE)
    masked = np.ma.masked_array(Y, np.arange(40) == 5)
    with pytest.raises(ValueError, match=r"ydata is masked at \[5\].*omit"):
        vp.curve_fit(decay, T, masked)
    expected = scipys(np.delete(T, 5), np.delete(Y, 5))[0]
    close(vp.curve_fit(decay, T, masked, nan_policy="omit")[0], expected)
