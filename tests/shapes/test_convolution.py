import jax
import numpy as np
import pytest

from tests.common import check_derivatives, close, near, noise
from varpro_jax import shapes

N = 53
RESPONSE = np.abs(noise(12))


def reference(column, shift, response=RESPONSE):
    rows = np.arange(-1, len(response) + 1)
    shifted = np.interp(np.arange(N) - shift, rows, np.pad(response, 1))
    return np.convolve(shifted, column)[:N]


@pytest.mark.parametrize("size", [12, 80])
def test_a_column_matches_numpy_for_any_shift(size):
    column, response = noise(N, seed=1), noise(size)
    for shift in [0.0, 3.0, 2.3, -4.6, 1e3]:
        found = shapes.convolve(column, response, shift)
        close(found, reference(column, shift, response), 0, 1e-13)


def test_complex_columns_with_a_shift_for_each_response():
    columns, shifts = noise(N, 2, seed=1) + 1j * noise(N, 2, seed=2), [0.5, -1.2, 4]
    expected = np.array([[reference(c, shift) for c in columns.T] for shift in shifts]).mT
    near(shapes.convolve(columns, RESPONSE, np.c_[shifts]), expected, 1e-14)


def test_float32_keeps_the_tail(float32):
    column = np.exp(-np.arange(N))
    close(shapes.convolve(column, RESPONSE, 1.25), reference(column, 1.25), 1e-6)


def test_derivatives_in_the_rate_and_the_shift():
    model = lambda x: shapes.convolve(shapes.decay(np.arange(N), x[0]), RESPONSE, x[1])
    check_derivatives(model, [0.2, 1.4])
    at_zero = jax.jit(jax.jacfwd(model))(np.array([0.2, 0]))[:, 1]
    column = np.exp(-0.2 * np.arange(N))
    near(at_zero, reference(column, 1) - reference(column, 0), 1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0, RESPONSE), "columns must have shape"),
        ((np.ones(4), np.ones((4, 2))), "response must have shape"),
        ((np.ones((4, 2)), RESPONSE, [1, 2, 3]), r"shift \(3,\)"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        shapes.convolve(*arguments)
