import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import varpro_jax as vp
from tests.common import (
    RATES,
    START,
    T,
    Y,
    check_derivatives,
    close,
    decays,
    differences,
    joint_fit,
    least_squares,
    minimize,
    near,
    noise,
    np_decays,
)
from varpro_jax._linalg.coordinates import Coordinates

COLUMNS = np_decays(RATES) @ (1 + noise(2, 6, seed=1)) + 0.02 * noise(40, 6)
SPEEDS = np.linspace(0.8, 1.2, 6)


def own_bases(x, t):
    return jax.vmap(lambda speed: decays(speed * x, t))(SPEEDS)


def ramp(x, t):
    return 0.1 * x[0] * t


def projected_residual(model, x, y, weights):
    """Column by column in NumPy."""
    n, s = y.shape
    bases = np.broadcast_to(model.basis(x, T), (s, n, 2))
    target = y - (0 if model.offset is None else np.reshape(model.offset(x, T), (n, -1)))
    weights = np.broadcast_to(1.0 if weights is None else weights, y.shape)
    each = [
        (w[:, None] * b, w * np.nan_to_num(t))
        for b, t, w in zip(bases, target.T, weights.T, strict=True)
    ]
    coef = [np.linalg.lstsq(*pair)[0] for pair in each]
    residual = np.concatenate([t - b @ c for (b, t), c in zip(each, coef, strict=True)])
    return np.r_[residual.real, residual.imag], np.transpose(coef)


CASES = {
    "shared": (decays, None, COLUMNS, None),
    "row weights and offset": (decays, ramp, COLUMNS, 1 + T[:, None]),
    "column weights": (decays, None, COLUMNS, np.arange(6.0)),
    "missing points": (decays, None, COLUMNS, 1.0 * (noise(40, 6, seed=2) < 1)),
    "own bases and offsets": (own_bases, lambda x, t: ramp(x, t)[:, None] * SPEEDS, COLUMNS, None),
    "complex": (
        lambda x, t: decays(x * (1 + 0.1j), t),
        ramp,
        COLUMNS + 1j * COLUMNS[:, ::-1],
        None,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_fit_and_exact_jacobian_match_numpy(case):
    basis, offset, y, weights = CASES[case]
    model = vp.Separable(basis, offset, jacobian="golub-pereyra")
    residual = lambda x: projected_residual(model, x, y, weights)[0]
    fit = vp.fit(vp.Separable(basis, offset), START, y, T, weights=weights)
    expected = least_squares(residual, START)
    close(fit.x, expected.x)
    close(fit.rss, 2 * expected.cost, 1e-10)
    near(fit.coef, projected_residual(model, np.asarray(fit.x), y, weights)[1], 1e-9)

    @jax.jit
    def curvature(x):
        problem = vp.objective(model, y, T, weights=weights).problem(Coordinates.of(x, float), None)
        return problem.with_curvature(x, problem.cold_start()).curvature * problem.value_unit

    jacobian = differences(residual, START)
    near(curvature(START), jacobian.T @ jacobian, 1e-7)


def test_the_matrix_free_jacobian_is_that_of_the_projected_residual():
    model = vp.Separable(decays, ramp, jacobian="golub-pereyra")
    residual = lambda x: projected_residual(model, x, Y[:, None], None)[0][:40]

    @jax.jit
    def linearized(x):
        problem = vp.objective(model, Y, T).problem(Coordinates.of(x, float), None)
        linear = problem.linearize(x, problem.cold_start())
        return linear.residual[0], jax.vmap(linear.push, out_axes=1)(jnp.eye(2))[0]

    value, jacobian = linearized(START)
    unit = value @ residual(START) / (value @ value)
    near(unit * jacobian, differences(residual, START), 1e-7)


@pytest.mark.slow
def test_nan_differs_by_column_and_equals_deleting():
    missing = noise(40, 6, seed=2) > 1
    y = np.where(missing, np.nan, COLUMNS)
    fit = vp.fit(vp.Separable(decays), START, y, T, nan_policy="omit")
    times, columns = (
        [T[~m] for m in missing.T],
        [c[~m] for c, m in zip(y.T, missing.T, strict=True)],
    )
    deleted = vp.fit(vp.Separable(lambda x, ts: [decays(x, t) for t in ts]), START, columns, times)
    close(fit.x, deleted.x, 1e-9)
    close(fit.coef, np.transpose(deleted.coef), 1e-8)
    close(fit.log_likelihood, deleted.log_likelihood, 1e-10)
    close(fit.stderr().coef, np.transpose(deleted.stderr().coef), 1e-8)
    assert np.all(np.isfinite(fit.prediction)) and np.array_equal(np.isnan(fit.residual), missing)


@pytest.mark.slow
def test_repeated_and_vanished_columns():
    def basis(x, t):
        return decays(jnp.array([x[0], x[0], x[1], 1e6 * x[1]]), t + 0.01)

    def outputs(p):
        fit = vp.fit(vp.Separable(basis), START, Y * p[0] + p[1], T)
        return jnp.concatenate([fit.x, fit.coef])

    fit, (*rates, slow, fast) = vp.fit(vp.Separable(basis), START, Y, T), joint_fit().x
    slow, fast = [slow, fast] * np.exp(0.01 * np.array(rates))
    close(fit.coef, [slow / 2, slow / 2, fast, 0])
    assert fit.rank == 2
    check_derivatives(outputs, [1.0, 0.01])


@pytest.mark.slow
def test_derivatives_when_singular_values_coincide():
    t = np.arange(32) * 2 * np.pi / 32
    model = vp.Separable(lambda w, t: jnp.stack([jnp.sin(w * t), jnp.cos(w * t)], axis=-1))

    def outputs(p):
        fit = vp.fit(model, 2.9, jnp.sin(p[0] * t + p[1]), t)
        return jnp.append(fit.coef, fit.x)

    check_derivatives(outputs, [3.0, 0.4])


def test_a_purely_linear_model_needs_no_x():
    fit = vp.fit(vp.Separable(lambda _, t: decays(RATES, t)), None, Y, T)
    close(fit.coef, np.linalg.lstsq(np_decays(RATES), Y)[0])
    close(
        fit.stderr().coef,
        np.sqrt(np.diag(np.linalg.inv(np_decays(RATES).T @ np_decays(RATES))) * fit.rss / 38),
    )


def test_bounded_coefficients_match_scipy():
    fit = vp.fit(vp.Separable(decays, lower=0), START, COLUMNS, T)

    def nnls(x):
        return np.transpose([scipy.optimize.nnls(np_decays(x), y)[0] for y in COLUMNS.T])

    close(fit.x, least_squares(lambda x: (np_decays(x) @ nnls(x) - COLUMNS).ravel(), START).x)
    close(fit.coef, nnls(np.asarray(fit.x)), 1e-9)
    assert np.any(fit.coef == 0) and np.array_equal(fit.at_bound().coef, fit.coef == 0)
    assert np.array_equal(fit.stderr().coef == 0, fit.coef == 0)

    fit = vp.fit(vp.Separable(decays, lower=[2.2, None], upper=9), START, Y, T)
    close(fit.coef, scipy.optimize.lsq_linear(np_decays(fit.x), Y, ([2.2, -np.inf], 9), "bvls").x)
    assert fit.coef[0] == 2.2


@pytest.mark.parametrize(
    "penalty", [0.1, np.array([0.0, 0.2]), 0.1 * np.array([[1.0, -1], [-1, 1]])]
)
@pytest.mark.slow
def test_penalty_is_ridge_regression(penalty):
    fit = vp.fit(vp.Separable(decays, penalty=penalty), START, COLUMNS, T)
    matrix = penalty if np.ndim(penalty) == 2 else penalty * np.eye(2)

    def ridge(x):
        basis = np_decays(x)
        coef = np.linalg.solve(basis.T @ basis + matrix, basis.T @ COLUMNS)
        return np.sum((COLUMNS - basis @ coef) ** 2) + np.sum(coef * (matrix @ coef)), coef

    close(fit.x, minimize(lambda x: ridge(x)[0], START).x)
    close(fit.coef, ridge(fit.x)[1], 1e-9)


@pytest.mark.slow
def test_derivatives_in_bounds_and_penalty_respect_the_active_set():
    def outputs(p):
        model = vp.Separable(decays, lower=p[0], penalty=jnp.array([[p[1], 0], [0, 0]]))
        fit = vp.fit(model, START, COLUMNS[:, :4] * p[2], T)
        return jnp.concatenate([fit.x, fit.coef.ravel()])

    check_derivatives(outputs, [0.05, 0.02, 1.0])


def test_derivative_in_a_penalty_of_zero():
    basis = np_decays(RATES)

    def coef(penalty):
        return vp.fit(vp.Separable(lambda *_: basis, penalty=penalty), None, Y).coef

    gram = basis.T @ basis
    close(jax.jacfwd(coef)(0.0), -np.linalg.solve(gram @ gram, basis.T @ Y))


@pytest.mark.parametrize(
    "model, y, message",
    [
        (vp.Separable(lambda x, t: decays(x, t).T), Y, "transposed"),
        (vp.Separable(lambda x, t: t), Y, r"\[:, None\]"),
        (vp.Separable(decays), COLUMNS.T, "y looks transposed"),
        (vp.Separable(decays, lambda x, t: t[:5]), Y, "offset"),
        (vp.Separable(decays, lower=[0, 0, 0]), Y, "lower"),
        (vp.Separable(decays, lower=1, upper=0), Y, r"coef\[0\]"),
        (vp.Separable(decays, penalty=-1), Y, "semi-definite"),
        (decays, Y, "vp.Separable"),
    ],
)
def test_mistakes_are_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        vp.fit(model, START, y, T)
