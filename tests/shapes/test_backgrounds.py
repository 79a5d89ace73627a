import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy.interpolate import BSpline

from tests.common import close, near, noise
from varpro_jax import shapes

DOMAIN = (400, 700)
T = np.r_[380, 400, np.random.default_rng(0).uniform(*DOMAIN, 20), 700, 720]


def with_two_derivatives(function, t):
    slope = jax.jacfwd(function)
    each = lambda t: (function(t), slope(t), jax.jacfwd(slope)(t))
    return jax.jit(jax.vmap(each))(t)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_columns_and_two_derivatives_match_numpy_and_scipy(dtype, tolerance):
    t = T.astype(dtype)
    polynomials = with_two_derivatives(lambda t: shapes.chebyshev(t, 6, DOMAIN), t)
    splines = with_two_derivatives(lambda t: shapes.bspline(t, 9, DOMAIN), t)
    spline = BSpline(400 + 50 * np.arange(-3, 10), np.eye(9), 3)
    for order in range(3):
        assert polynomials[order].dtype == splines[order].dtype == dtype
        expected = [Chebyshev.basis(j, DOMAIN).deriv(order)(t.astype(float)) for j in range(7)]
        near(polynomials[order], np.transpose(expected), tolerance)
        near(splines[order], spline(t, order), tolerance)


@pytest.mark.parametrize("degree", [0, 5])
def test_splines_of_other_degrees(degree):
    spline = BSpline(400 + 75 * np.arange(-degree, 5 + degree), np.eye(4 + degree), degree)
    near(shapes.bspline(T, 4 + degree, DOMAIN, degree), spline(T), 1e-13)


def test_polynomials_are_well_conditioned_on_an_offset_axis():
    t = np.linspace(1e6, 1e6 + 1, 200)
    assert np.linalg.cond(shapes.chebyshev(t, 20, (t[0], t[-1]))) < 6


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_the_penalty_is_the_sum_of_squared_differences(order):
    c = noise(8)
    close(c @ np.asarray(shapes.difference_penalty(8, order)) @ c, np.sum(np.diff(c, order) ** 2))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: shapes.chebyshev(T, 2.5, DOMAIN), TypeError, "degree must be an integer"),
        (lambda: shapes.chebyshev(T, -1, DOMAIN), ValueError, "degree must be at least 0"),
        (lambda: shapes.chebyshev(T, 2, (1, 1)), ValueError, "lower < upper"),
        (lambda: shapes.chebyshev(T, 2, T), ValueError, "must be a pair"),
        (lambda: shapes.bspline(T, 3, DOMAIN), ValueError, "for degree 3, must be at least 4"),
        (lambda: shapes.difference_penalty(2), ValueError, "for order 2, must be at least 3"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
