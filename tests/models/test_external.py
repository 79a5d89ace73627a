import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import varpro_jax as vp
from tests.common import (
    close,
    near,
    noise,
)

A = scipy.sparse.diags_array([1.0, 3.0, 0.5], offsets=[-1, 0, 1], shape=(130, 120)).tocsr()
TRUTH = 0.3 * noise(120)
DATA = A @ np.exp(TRUTH) + 0.01 * noise(130, seed=1)


def simulator(
    linearized=lambda x, dx, s: s * A @ (np.exp(x) * dx),
    transposed=lambda x, dy, s: s * np.exp(x) * (A.T @ dy),
):
    return vp.external(lambda x, s: s * A @ np.exp(x), linearized, transposed, DATA)


def test_a_sparse_operator_is_fitted_under_jit_and_the_fit_differentiated():
    model = simulator()

    @jax.jit
    def estimate(y):
        return vp.fit(model, np.zeros(120), y, 1.0, solver=vp.GaussNewtonCG()).x

    inverse = np.linalg.pinv(A.toarray())
    near(estimate(DATA), np.log(inverse @ DATA), 1e-9)
    near(jax.grad(lambda y: estimate(y)[5])(DATA), inverse[5] / (inverse @ DATA)[5], 1e-7)


def test_every_transformation_matches_jax_on_complex_data_and_a_pytree():
    rates = np.array([-1 + 2j, -0.3 - 1j, 0.5j])

    def forward(x, _, xp=np):
        return x["a"] * xp.exp(rates * x["k"])

    def linearized(x, dx, _):
        return forward(x, None) * (dx["a"] / x["a"] + rates * dx["k"])

    def transposed(x, dy, _):
        return {
            "a": np.vdot(forward(x, None) / x["a"], dy),
            "k": np.vdot(forward(x, None) * rates, dy),
        }

    def derivatives(model):
        def misfit(p):
            return jnp.sum(jnp.abs(model({"a": p[0] + 1j * p[1], "k": p[2]}, None) - 1) ** 2)

        each = (
            jax.grad(misfit),
            jax.jacfwd(misfit),
            jax.hessian(misfit),
            jax.jacrev(jax.jacrev(misfit)),
            jax.jacrev(jax.jacfwd(misfit)),
        )
        return jax.jit(jax.vmap(lambda p: [f(p) for f in each]))(noise(2, 3))

    outside = derivatives(vp.external(forward, linearized, transposed, rates))
    for found, expected in zip(
        outside, derivatives(lambda x, _: forward(x, None, jnp)), strict=True
    ):
        near(found, expected, 1e-8)


def test_the_users_exception_and_a_wrong_shape_reach_the_user():
    def broken(x, dx, _):
        raise RuntimeError("the mesh has folded")

    for linearized, message in [
        (broken, "the mesh has folded"),
        (lambda x, dx, _: dx, r"shape \(120,\), not \(130,\)"),
    ]:
        with pytest.raises(Exception, match=message):
            vp.fit(simulator(linearized), np.zeros(120), DATA, 1.0)


def test_a_derivative_in_args_is_refused():
    with pytest.raises(TypeError, match="no derivative in args"):
        jax.grad(lambda s: simulator()(TRUTH, s).sum())(1.0)


def test_checks_pass_right_derivatives_and_catch_wrong_ones():
    def digits(model):
        return vp.check_adjoint(model, TRUTH, 1.0), vp.check_gradient(model, TRUTH, 1.0)

    adjoint, gradient = digits(simulator())
    assert adjoint > 13 and gradient > 8
    adjoint, gradient = digits(
        simulator(transposed=lambda x, dy, s: np.exp(x) * (A @ dy[:120])[:120])
    )
    assert adjoint < 3 and gradient < 3
    adjoint, gradient = digits(simulator(lambda x, dx, s: A @ dx, lambda x, dy, s: A.T @ dy))
    assert adjoint > 13 and gradient < 2  # a consistent pair, but not the derivative


def test_taylor_test_counts_digits_of_a_reverse_only_function():
    @jax.custom_vjp
    def sine(x):
        return jnp.sin(x)

    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (1.0001 * g * jnp.cos(x),))
    close(vp.check_gradient(lambda x, _: sine(x).sum(), TRUTH), 4, 0.01)
