"""Models whose values or differences are far noisier than float64, and other hard black boxes."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special

import varpro_jax as vp
from tests.common import close


def wiggle(n):
    return np.cos(7 * np.arange(n))


def errors(pcov):
    return np.sqrt(np.diagonal(pcov))


def decay(t, a, k):
    return a * np.exp(-k * t)


T = np.linspace(0, 10, 50)
Y = decay(T, 2, 0.5) + 0.05 * wiggle(50)
BEST, BEST_COVARIANCE = scipy.optimize.curve_fit(decay, T, Y, xtol=1e-14, ftol=1e-14)


def jitter(t, a, k):
    random = np.random.default_rng(abs(hash((float(a), float(k)))))
    return decay(t, a, k) + 1e-6 * random.normal(size=len(t))


# Each with the error that its noise allows, as a share of the standard error.
IMPRECISE = {
    "float32": (lambda t, a, k: np.float32(decay(t, a, k)), 1e-3),
    "float32 in JAX": (lambda t, a, k: jnp.float32(a * jnp.exp(-k * t)), 1e-3),
    "float32 inside": (lambda t, a, k: a * np.float64(np.exp(np.float32(-k * t))), 1e-3),
    "six decimals": (lambda t, a, k: decay(t, a, k).round(6), 1e-2),
    "four decimals": (lambda t, a, k: decay(t, a, k).round(4), 0.1),
    "printed": (lambda t, a, k: np.array([float(f"{v:.6g}") for v in decay(t, a, k)]), 1e-2),
    "simulated": (jitter, 1e-2),
}


@pytest.mark.parametrize("name", IMPRECISE)
def test_the_noise_of_a_model_is_allowed_for(name):
    f, allowed = IMPRECISE[name]
    fit = vp.fit(lambda p, t: f(t, *p), [1, 1], Y, T)
    found = [(fit.x, fit.covariance())]
    found += [vp.curve_fit(f, T, Y, [1, 1], epsfcn=epsfcn) for epsfcn in (None, 1e-7)]
    for popt, pcov in found:
        assert np.all(np.abs(popt - BEST) < allowed * errors(BEST_COVARIANCE))
        close(errors(pcov), errors(BEST_COVARIANCE), 0.01)


def test_rounding_is_measured_again_where_the_values_are_larger():
    popt, pcov = vp.curve_fit(lambda t, a, k: decay(t, a, k).round(3), T, 1e4 * Y, [1, 1])
    close(popt / [1e4, 1], BEST, 1e-4)
    close(errors(pcov) / [1e4, 1], errors(BEST_COVARIANCE), 1e-3)


def test_epsfcn_gives_steps_to_a_model_that_reads_its_parameter_coarsely():
    popt, pcov = vp.curve_fit(lambda t, a, k: decay(t, a, round(k, 4)), T, Y, [1, 1], epsfcn=1e-4)
    close(popt, BEST, 1e-3), close(errors(pcov), errors(BEST_COVARIANCE), 0.02)


def test_a_large_epsfcn_costs_a_smooth_model_no_digits():
    popt, pcov = vp.curve_fit(decay, T, Y, [1, 1], epsfcn=1e-2)
    close(popt, BEST, 1e-7), close(pcov, BEST_COVARIANCE, 1e-5)


@pytest.mark.parametrize("xp", [np, jnp])
def test_one_parameter_too_many_leaves_the_others_their_errors(xp):
    def f(x, a, k, onset, c):
        return a * xp.exp(-k * (x - onset)) + c

    x, start = np.linspace(0, 4, 30), [2, 0.7, 0, 0.5]
    y = 2 * np.exp(-0.7 * x) + 0.5 + 0.02 * wiggle(30)
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"at \[0, 2\]: a, onset\."):
        popt, pcov = vp.curve_fit(f, x, y, start)
    fit = vp.fit(lambda p, x: f(x, *p), start, y, x)
    for values, stderr in ((popt, errors(pcov)), (fit.x, fit.stderr().x)):
        close(values[1::2], [0.7131471, 0.5115357])
        close(stderr, [np.inf, 0.011028, np.inf, 0.010144], 1e-4)


def test_a_parameter_without_effect_gets_no_slope_from_far_away():
    fit = vp.fit(lambda p, t: decay(t, p[0], p[1]) + p[2], [1, 1, 1], np.full(50, 3.0), T / 2.5)
    assert not fit.stderr().x[1] < 1


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
def test_real_data_and_a_model_of_complex_type():
    def diode(v, current, ideality, resistance):
        a = 0.02585 * ideality
        growth = 1e-9 * current * resistance / a * np.exp(v / a)
        return a / resistance * scipy.special.lambertw(growth)

    v, start = np.linspace(0.3, 0.8, 20), [1, 1.5, 2]
    y = diode(v, *start).real + 1e-4 * wiggle(20)
    expected = [0.166879, 0.0156443, 0.0163726]
    close(errors(vp.curve_fit(diode, v, y, start)[1]), expected, 1e-4)
    close(vp.fit(lambda p, v: diode(v, *p), start, y, v).stderr().x, expected, 1e-4)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_search_does_not_return_to_a_start_that_was_refused(xp):
    def weibull(x, a, k, s):
        return a * k / s * (x / s) ** (k - 1) * xp.exp(-((x / s) ** k))

    x = np.linspace(0, 10, 41)
    y = np.asarray(weibull(x, 5, 1.8, 3)) + 0.02 * wiggle(41)
    close(vp.curve_fit(weibull, x, y)[0], [4.9944985, 1.8034422, 3.0015866])


def test_a_fit_that_explains_nearly_everything_is_not_searched_unasked():
    calls = []

    def f(t, a, b):
        calls.append(1)
        return scipy.integrate.odeint(lambda u, _: [u[1], a * u[0] + b * u[1]], [5e-4, 0.2], t)[
            :, 0
        ]

    t = np.linspace(0, 10, 100)
    close(vp.curve_fit(f, t, f(t, 2, 0.1) + 0.1 * wiggle(100))[0], [2.0000089, 0.0999944], 2e-6)
    assert len(calls) < 1500
