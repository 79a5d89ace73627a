"""Peaks, the step, decays and oscillations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from tests.common import close, differences, near
from varpro_jax import shapes

OFFSETS = np.array([-1e4, -30, -12.1, -6, -1.3, 0.1, 0.9, 3.1, 6.9, 7.1, 9, 11.9, 20, 45, 1e3])


def np_decay(u, rate, sigma):
    x = (rate * sigma - u / sigma) / np.sqrt(2)
    with np.errstate(all="ignore"):
        early = np.exp(-0.5 * (u / sigma) ** 2) * special.erfcx(x)
        late = np.exp(-rate * u + (rate * sigma) ** 2 / 2) * special.erfc(x)
    return np.where(x > 0, early, late) / 2


def np_periodic(u, rate, sigma, period):
    first = -np.round(u / period) - 4
    return sum(np_decay(u + (first + m) * period, rate, sigma) for m in range(200))


def np_pseudo_voigt(u, fwhm, fraction):
    normal = stats.norm.pdf(u, 0, fwhm / 2.3548200450309493)
    return fraction * stats.cauchy.pdf(u, 0, fwhm / 2) + (1 - fraction) * normal


# A function of (u, *parameters), its reference, and the values that each parameter takes.
CASES = {
    "gaussian": (
        lambda u, s: shapes.gaussian(u, 0, s),
        lambda u, s: stats.norm.pdf(u, 0, s),
        [[1.1, 300]],
    ),
    "lorentzian": (
        lambda u, g: shapes.lorentzian(u, 0, g),
        lambda u, g: stats.cauchy.pdf(u, 0, g),
        [[1e-6, 1, 300]],
    ),
    "voigt": (
        lambda u, s, g: shapes.voigt(u, 0, s, g),
        special.voigt_profile,
        [[1e-6, 1], [1e-20, 1e-5, 0.3, 2, 6.5, 11, 1e3]],
    ),
    "pseudo_voigt": (
        lambda u, w, f: shapes.pseudo_voigt(u, 0, w, f),
        np_pseudo_voigt,
        [[2.5], [0.01, 0.6]],
    ),
    "step": (lambda u, s: shapes.step(u, 0, s), lambda u, s: special.ndtr(u / s), [[1.1, 300]]),
    "decay": (
        lambda u, k, s: shapes.decay(u, k, 0, s),
        np_decay,
        [[-0.01, 1e-5, 0.3, 3, 40, 1e6], [1e-9, 1.1]],
    ),
    "periodic": (
        lambda u, k, s, period: shapes.decay(u, k, 0, s, period),
        np_periodic,
        [[0.03, 1, 200], [0.5, 1.3], [8.25]],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_two_derivatives_far_into_the_tails_in_both_precisions(name):
    function, reference, values = CASES[name]
    offsets = OFFSETS[np.abs(OFFSETS) < 50] if name == "periodic" else OFFSETS
    points = np.array(list(itertools.product(offsets, *values)), np.float32)

    @jax.jit
    @jax.vmap
    def everything(p):
        def first(p):
            value, gradient = jax.value_and_grad(lambda p: function(*p))(p)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(p)
        # Derivatives for relative changes all have the units of the value.
        return value[None], gradient * p, p[:, None] * hessian * p

    p = points.astype(float)
    value, gradient, hessian = double = [np.asarray(part) for part in everything(p)]
    close(value[:, 0], reference(*p.T), 1e-11, 1e-300)

    def agree(found, expected, tolerance, floor):
        size = np.abs(expected).reshape(len(p), -1).max(1) + np.abs(value[:, 0]) + floor
        error = np.abs(found - expected).reshape(len(p), -1).max(1)
        close(error / size, 0, atol=tolerance)

    zero = np.zeros(p.shape[1])
    agree(gradient, differences(lambda e: reference(*(p * (1 + e)).T), zero, 1e-6), 1e-5, 1e-290)
    slopes = differences(lambda e: everything(p * (1 + e))[1] / (1 + e), zero, 1e-6)
    agree(hessian, slopes, 1e-5, 1e-290)
    for found, expected in zip(everything(points), double, strict=True):
        assert found.dtype == np.float32
        agree(np.asarray(found), expected, 2e-4, 1e-25)


def test_voigt_matches_scipy_at_random_points():
    rng = np.random.default_rng(0)
    t, gamma = rng.uniform(-40, 40, 300), 10 ** rng.uniform(-16, 2, 200)
    close(shapes.voigt(t, 0, 1, gamma), special.voigt_profile(t[:, None], 1, gamma), 1e-12)


def test_voigt_and_its_derivatives_with_either_width_zero():
    t = np.array([0, 0.5, 4, 13, 30, 1e5])
    function = jax.jit(lambda widths: shapes.voigt(t, 0, *widths))
    slopes = jax.jit(jax.jacrev(function))
    close(function(np.array([1.0, 0])), stats.norm.pdf(t), 1e-12)
    close(function(np.array([0, 1.0])), stats.cauchy.pdf(t), 1e-14)
    close(slopes(np.array([1.0, 0]))[:, 1], _slope(t), 1e-5)
    close(slopes(np.array([0, 1.0])), np.c_[0 * t, (t**2 - 1) / (np.pi * (t**2 + 1) ** 2)], 1e-13)


def _slope(t):
    """∂V/∂γ at γ = 0 and σ = 1, from Dawson's integral."""
    return (np.sqrt(2) * t * special.dawsn(t / np.sqrt(2)) - 1) / np.pi


@pytest.mark.parametrize("rate", [0, 0.7, 60])
def test_decay_is_the_convolution_of_an_exponential_with_the_pulse(rate):
    t = np.array([-1, 0.4, 0.5, 2])
    integrand = lambda age: np.exp(-rate * age) * stats.norm.pdf(t - age, 0.5, 0.3)
    expected = integrate.quad_vec(integrand, 0, 6, epsrel=1e-12)[0]
    close(shapes.decay(t, rate, 0.5, 0.3), expected, 1e-9)


def test_decay_without_a_width_is_a_plain_exponential_whether_traced_or_not():
    t = np.array([-1e4, -1, 0, 2])
    expected = [0, 0, 1, np.exp(-6)]
    close(shapes.decay(t, 3), expected, 1e-14)
    total = jax.jit(jax.value_and_grad(lambda x: shapes.decay(t, x[0], 0, x[1]).sum()))
    value, gradient = total(np.array([3.0, 0]))
    close(value, sum(expected), 1e-14)
    close(gradient, [-2 * np.exp(-6), 0], 1e-14)
    close(shapes.decay(t, 0.1, period=3), np.exp(-0.1 * (t % 3)) / -np.expm1(-0.3), 1e-13)
    close(shapes.step(t, 0, 0), [0, 0, 1, 1])


def test_float32_curvature_in_extreme_units(float32):
    t = np.array([-50, -1, 0.2, 3, 200])

    def total(x, unit):
        peak = unit * shapes.voigt(unit * t, 0, unit * x[0], unit * x[1])
        return (peak + shapes.decay(unit * t, x[1] / unit, 0, unit * x[0])).sum()

    reference = lambda x: (special.voigt_profile(t, *x) + np_decay(t, x[1], x[0])).sum()
    expected = differences(lambda x: differences(reference, x, 1e-4), [0.8, 0.4], 1e-4)
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(total)))
    for unit in (1e-13, 1e13):
        near(curvature(jnp.array([0.8, 0.4]), unit), expected, 1e-4)


def test_integers_beyond_int32(float32):
    for t in ([0, 10**10], np.array([0, 10**10])):
        close(shapes.step(t, 0, 10**10), special.ndtr([0, 1]))


def test_oscillation_solves_its_differential_equation():
    t, pole = np.linspace(0, 3, 20), 2j * np.pi * 1.5 - 0.8
    solution = integrate.solve_ivp(
        lambda _, z: pole * z, (0, 3), [np.exp(0.4j)], "DOP853", t, rtol=1e-11, atol=1e-13
    )
    near(shapes.oscillation(t, 1.5, 0.8, 0.4), solution.y[0], 1e-9)
    t = np.array([-1e4, 0.3, 1e4])
    curvature = jax.jit(jax.hessian(lambda k: shapes.oscillation(t, 1.5, k).real))(0.8)
    close(curvature, [0, 0.09 * np.exp(0.3 * pole).real, 0], 1e-13)


def test_broadcasting_gives_columns():
    t, center, sigma = np.arange(5), np.array([[1], [2], [3]]), [1, -2]
    expected = stats.norm.pdf(t[:, None], center[:, None], [1, 2])
    assert expected.shape == (3, 5, 2)
    for found, part in [
        (shapes.gaussian(t, center, sigma), expected),
        (shapes.gaussian(t - center, 0, sigma), expected),
        (shapes.gaussian(t - center, 0, 1), expected[..., 0]),
        (shapes.gaussian(list(t), 1, sigma), expected[0]),
        (shapes.gaussian(t, 1, 1), expected[0, :, 0]),
        (shapes.gaussian(4, center, sigma), expected[:, 4]),
    ]:
        assert found.shape == part.shape
        close(found, part, 1e-14)
    periodic = np_periodic(t[:, None] - center[:, None], np.array([1, 2]), 0.5, 4)
    close(shapes.decay(t, [1, 2], center, 0.5, 4), periodic, 1e-12)


def test_nan_is_passed_on():
    t = np.array([np.nan, 1.0])
    for found in (shapes.step(t, 0, 1), shapes.decay(t, 1), shapes.decay(1, 1, 0, t)):
        assert np.isnan(found).tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: shapes.gaussian([0], [1, 2], [1, 2, 3]), ValueError, r"center \(2,\), sigma \(3,"),
        (lambda: shapes.gaussian(np.ones((3, 4)), [[1], [2]], 1), ValueError, "do not broadcast"),
        (lambda: shapes.gaussian([[0], [1]], [1, 2], 1), ValueError, "Pass t and not"),
        (lambda: shapes.gaussian([0], 1j, 1), TypeError, "center must be real"),
        (lambda: shapes.gaussian([0], ["left"], 1), TypeError, "center must be a number"),
        (lambda: shapes.gaussian([0], 0, None), TypeError, "sigma must be a number"),
        (lambda: shapes.lorentzian([0], 0, [1, 0]), ValueError, "gamma must be nonzero"),
        (lambda: shapes.voigt([0], 0, 0, 0), ValueError, "sigma or gamma"),
        (lambda: shapes.decay([0], 1, period=0), ValueError, "period must be positive"),
        (lambda: shapes.decay([0], 0, period=1), ValueError, "rate must be positive"),
        (lambda: shapes.decay([0], 1, 0, 1, period=2), ValueError, "at most period / 4"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
