"""The library works under settings of JAX that a user may choose, and leaves them to their code."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import START, T, Y, close, joint_fit
from varpro_jax import shapes

SETTINGS = {
    "ranks": lambda: jax.numpy_rank_promotion("raise"),
    "types": lambda: jax.numpy_dtype_promotion("strict"),
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("part",))),
}
MODEL = vp.Separable(lambda rates, t: shapes.decay(t, rates))


@contextlib.contextmanager
def all_settings():
    with SETTINGS["ranks"](), SETTINGS["types"](), SETTINGS["mesh"]():
        yield


def test_fits_and_their_derivatives():
    with all_settings():
        fit = vp.fit(MODEL, START, Y, T)
        assert "CONVERGED" in fit.summary()
        jax.eval_shape(jax.grad(lambda y: vp.fit(MODEL, START, y, T).stderr().x[0]), Y)
        jax.eval_shape(
            jax.jacfwd(lambda x: shapes.voigt(T, x, x, x) + shapes.decay(T, x, 0, x)), START
        )
    close(fit.x, joint_fit().x[:2])


@pytest.mark.slow
def test_a_batch_in_several_chunks():
    with all_settings():
        fits = vp.fit_many(MODEL, START, np.tile(Y, (5, 1)), T, chunk_size=2)
        errors = fits.stderr().x
    close(fits.x, np.tile(joint_fit().x[:2], (5, 1)))
    close(errors[4], vp.fit(MODEL, START, Y, T).stderr().x)


def test_a_model_keeps_the_settings_of_its_user():
    def model(rates, t):
        return jnp.exp(-t[:, None] * rates)

    with SETTINGS["ranks"](), pytest.raises(ValueError, match="rank_promotion"):
        jax.eval_shape(lambda y: vp.fit(vp.Separable(model), START, y, T).x, Y)
