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
    "option",
    [{"jac": "3-point"}, {"method": "trf"}, {"loss": "huber"}, {"ftol": 1e-3}, {"diag": 1}],
)
def test_other_options_are_refused_by_name(option):
    with pytest.raises(TypeError, match=f"option {next(iter(option))}"):
        vp.curve_fit(decay, T, Y, **option)


@pytest.mark.parametrize("f", [np_decay, lambda t, a: t * float(a), lambda t, a: t if a else -t])
def test_a_model_that_is_not_jax_is_told_so(f):
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        vp.curve_fit(f, T, Y)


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
@pytest.mark.long
def test_nist_from_the_plain_formula(name):
    problem = NistProblem(name)
    for start in problem.starts:
        popt, pcov = vp.curve_fit(problem.spread, problem.x, problem.y, start)
        assert problem.digits(popt) >= 9
    if name != "Lanczos1":  # whose residual is round-off
        close(np.sqrt(np.diagonal(pcov))[problem.order(popt)], problem.certified_sd, 1e-6)
