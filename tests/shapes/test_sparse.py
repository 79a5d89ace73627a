"""What each direction of a Jacobian costs, counted in the operations that have an axis for it."""

import jax
import numpy as np
import pytest

from benchmarks import sparse_shapes
from tests.common import near
from varpro_jax import shapes
from varpro_jax._jax.jaxprs import inner_jaxprs


def results_of_shape(jaxpr, shape):
    own = sum(v.aval.shape == shape for equation in jaxpr.eqns for v in equation.outvars)
    inner = [body for equation in jaxpr.eqns for body in inner_jaxprs(equation)]
    return own + sum(results_of_shape(body, shape) for body in inner)


def test_a_direction_takes_a_few_products_through_voigt_peaks():
    t, x = np.linspace(0, 1, 11), np.ones(3 * 7)
    jaxpr = jax.make_jaxpr(jax.jacfwd(lambda x: shapes.voigt(t, *x.reshape(3, 7))))(x)
    assert 0 < results_of_shape(jaxpr, (21, 11, 7)) < 10


@pytest.mark.slow
def test_kinetics_with_many_centres_are_batemans_cascade():
    (t, wavelengths), _, start = sparse_shapes.streak_image()
    x, axes = {name: np.array(value) for name, value in start.items()}, (t[::9], wavelengths[::20])
    found, expected = (
        jax.jit(lambda x, basis=basis: jax.jvp(lambda x: basis(x, axes), (x,), (x,)))(x)
        for basis in (sparse_shapes._by_kinetics, sparse_shapes._written_out)
    )
    near(found[0], expected[0], 1e-13), near(found[1], expected[1], 1e-12)
