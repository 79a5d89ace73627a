"""Small problems and independent references."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 4, 40)
RATES, AMPLITUDES, START = np.array([0.6, 3.0]), np.array([2.0, 5.0]), np.array([0.4, 2.0])


def decays(rates, t):
    return jnp.exp(-t[:, None] * rates)


def two_decays(x, t):
    return decays(x[:2], t) @ x[2:]


def np_decays(rates, t=T):
    return np.exp(-t[:, None] * rates)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


CLEAN = np_decays(RATES) @ AMPLITUDES
Y = CLEAN + 0.02 * noise(40)


def least_squares(residual, start, **options):
    tight = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15, jac="3-point", x_scale="jac")
    return scipy.optimize.least_squares(residual, start, **{**tight, **options})


def joint_fit(y=Y, weights=1.0):
    return least_squares(lambda p: weights * (np_decays(p[:2]) @ p[2:] - y), [*RATES, *AMPLITUDES])


def covariance_of(result, dof):
    """From a result of `least_squares`, with the noise level estimated."""
    return np.linalg.inv(result.jac.T @ result.jac) * 2 * result.cost / dof


def minimize(function, start, **options):
    """SciPy's minimum of a NumPy function, to about seven digits."""
    found = scipy.optimize.minimize(function, start, method="BFGS", jac="3-point", tol=1e-11)
    return scipy.optimize.minimize(
        function, found.x, method="Nelder-Mead", options=dict(xatol=1e-9, fatol=1e-13), **options
    )


def differences(function, x, step=1e-5):
    """Central differences, with the input's axis last."""
    x = np.asarray(x, float)
    each = [
        (np.asarray(function(x + step * e)) - np.asarray(function(x - step * e))) / (2 * step)
        for e in np.eye(x.size).reshape(-1, *x.shape)
    ]
    return np.stack(each, axis=-1).reshape((*each[0].shape, *x.shape))


def close(found, expected, rtol=1e-6, atol=0.0):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol, equal_nan=False)


def near(found, expected, tolerance=1e-6):
    """Relative to the largest entry."""
    close(found, expected, 0, tolerance * np.max(np.abs(expected)))


def check_derivatives(function, at, tolerance=1e-5):
    """Forward, reverse and second derivatives of a vector function, against differences.

    It returns the value and the Jacobian, for a comparison with something independent.
    """
    at = np.asarray(at, float)

    @jax.jit
    def everything(p):
        def scalar(p):
            value = function(p)
            return value @ np.cos(np.arange(len(value))), value

        def first(p):
            gradient, value = jax.grad(scalar, has_aux=True)(p)
            return jnp.concatenate([gradient, value]), jnp.concatenate([gradient, value])

        return jax.jacfwd(first, has_aux=True)(p)

    forward, values = everything(at)
    hessian, jacobian = np.split(differences(lambda p: everything(p)[1], at), [at.size])
    near(forward[at.size :], jacobian, tolerance)
    near(values[: at.size], np.cos(np.arange(len(jacobian))) @ jacobian, tolerance)
    near(forward[: at.size], hessian, 10 * tolerance)
    return values[at.size :], forward[at.size :]
