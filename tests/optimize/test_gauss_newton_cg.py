import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import varpro_jax as vp
from tests.common import (
    RATES,
    START,
    T,
    close,
    decays,
    least_squares,
    near,
    noise,
)

A, B = noise(400, 150), noise(400, seed=1)
KNOWN, ZERO = vp.Gaussian(1.0), np.zeros(150)
DIFFERENCE = np.diff(np.eye(150), axis=0)


def linear(x, matrix):
    return matrix @ x


def roughness(x):
    return 3 * jnp.diff(x)


def test_a_linear_problem_takes_one_step():
    fit = vp.fit(linear, ZERO, B, A, KNOWN, solver=vp.GaussNewtonCG())
    assert fit.steps == 1
    near(fit.x, np.linalg.lstsq(A, B)[0], 1e-12)


def test_covariance_operators_and_damping_of_the_change():
    start, whiten = noise(150, seed=2), lambda r: r - 0.5 * jnp.roll(r, 1)
    matrix = np.eye(400) - 0.5 * np.roll(np.eye(400), 1, axis=0)
    stacked = np.r_[matrix @ A, 3 * DIFFERENCE]
    for mean in (ZERO, start):
        options = dict(prior=vp.Prior(mean, whiten=roughness), solver=vp.GaussNewtonCG())
        fit = vp.fit(linear, start, B, A, vp.Gaussian(whiten=whiten), **options)
        near(fit.x, np.linalg.lstsq(stacked, np.r_[matrix @ B, 3 * DIFFERENCE @ mean])[0], 1e-10)


def test_budgets_and_a_preconditioner():
    skewed = A * np.geomspace(1, 1e4, 150)
    expected, inverse = np.linalg.lstsq(skewed, B)[0], np.linalg.inv(skewed.T @ skewed)
    solver = vp.GaussNewtonCG(cg_steps=1, search_steps=1, max_steps=1)
    with pytest.warns(vp.ConvergenceWarning, match="MAX_STEPS"):
        cauchy = vp.fit(linear, ZERO, B, skewed, KNOWN, solver=solver)
    downhill = skewed.T @ B
    near(cauchy.x, downhill * (downhill @ downhill) / np.sum((skewed @ downhill) ** 2), 1e-10)
    solver = vp.GaussNewtonCG(preconditioner=lambda v, x: inverse @ v, cg_steps=2, max_steps=1)
    close(vp.fit(linear, ZERO + 1e-3, B, skewed, KNOWN, solver=solver).x, expected, 1e-7)


@pytest.mark.parametrize(
    "solver", [None, vp.ProjectedQuasiNewton()], ids=["default", "quasi-newton"]
)
@pytest.mark.slow
def test_updates_confined_to_a_smaller_space(solver):
    start, expand = (
        noise(150, seed=2),
        np.repeat(np.eye(15), 10, axis=0) * np.linspace(1, 2, 150)[:, None],
    )
    space = vp.Subspace(lambda u: expand @ u, np.zeros(15))
    fit, change = jax.jvp(
        lambda y, x0: vp.fit(linear, x0, y, A, KNOWN, constraint=space, solver=solver),
        (B, start),
        (B, start),
    )
    near(fit.x, start + expand @ np.linalg.lstsq(A @ expand, B - A @ start)[0], 1e-9)
    near(change.x, fit.x, 1e-8)  # it is linear in the two together
    near(fit.covariance(), expand @ np.linalg.inv(expand.T @ A.T @ A @ expand) @ expand.T, 1e-8)


def test_box_and_ball_are_applied_inside_the_search():
    fit = vp.fit(linear, ZERO, B, A, constraint=vp.Box(-0.03, 0.05), solver=vp.GaussNewtonCG())
    near(fit.x, scipy.optimize.lsq_linear(A, B, (-0.03, 0.05), "bvls", 1e-14).x, 1e-8)
    ridge = np.linalg.solve(A.T @ A + 200 * np.eye(150), A.T @ B)
    fit = vp.fit(
        linear,
        ZERO,
        B,
        A,
        constraint=vp.Ellipsoid(np.linalg.norm(ridge)),
        solver=vp.GaussNewtonCG(),
    )
    near(fit.x, ridge, 1e-8)


def both(x, t):
    return decays(x, t) @ jnp.array([[1.0, 0.3], [0.2, 2.0]])


@pytest.mark.parametrize(
    "model, noise_model",
    [
        (vp.Separable(decays, lower=0), vp.StudentT()),
        (vp.Separable(decays), vp.Gaussian(whiten=jnp.diff)),
        (vp.Calibrated(both, np.arange(2)[None]), vp.Correlated()),
        (both, vp.Laplace()),
    ],
    ids=["separable t", "separable operator", "calibrated correlated", "plain laplace"],
)
@pytest.mark.slow
def test_agrees_with_the_dense_solver(model, noise_model):
    y = np.asarray(both(RATES, T)) + 0.01 * np.random.default_rng(0).standard_t(3, (40, 2))
    dense, free = (
        vp.fit(model, START, y, T, noise_model, solver=s) for s in (None, vp.GaussNewtonCG())
    )
    close(free.x, dense.x, 1e-6)


def test_default_goes_matrix_free_and_dense_work_is_refused():
    with vp.memory_limit(1e5):
        fit = vp.fit(linear, ZERO, B, A)
        assert fit.steps == 1 and "too large" in fit.summary()
        with pytest.raises(ValueError, match=r"480 kB, above the limit of 100 kB.*GaussNewtonCG"):
            vp.fit(linear, ZERO, B, A, solver=vp.LevenbergMarquardt())
        with pytest.raises(ValueError, match=r"480 kB.*rank="):
            fit.covariance()
    assert fit.covariance().shape == (150, 150)


def test_a_huge_dense_solve_is_refused_while_tracing():
    x = jax.ShapeDtypeStruct((10**6,), float)
    with pytest.raises(ValueError, match="8 TB"):
        jax.eval_shape(lambda x: vp.fit(lambda x, _: x, x, x, solver=vp.LevenbergMarquardt()), x)


@pytest.mark.slow
def test_low_rank_errors_match_the_dense_ones():
    blur = np.exp(-(((np.linspace(0, 1, 400)[:, None] - np.linspace(0, 1, 150)) / 0.1) ** 2))
    y = blur @ np.sin(np.linspace(0, 6, 150)) + 0.1 * B
    fit = vp.fit(linear, ZERO, y, blur, prior=vp.Prior(0, np.linspace(1, 2, 150)))
    close(fit.stderr(rank=40).x, fit.stderr().x, 1e-6)
    assert np.all(fit.stderr(rank=5).x > fit.stderr().x)

    fit = vp.fit(linear, ZERO, B, A, KNOWN, prior=vp.Prior(0, whiten=roughness))
    ratio = fit.stderr(rank=800).x / np.sqrt(
        np.diag(np.linalg.inv(A.T @ A + 9 * DIFFERENCE.T @ DIFFERENCE))
    )
    close([np.mean(ratio), np.std(ratio)], [1, 1 / 40], 0, 0.008)


def test_progress_and_cancelling():
    values = []
    for sol in vp.iterate(
        vp.objective(linear, B, A, KNOWN), ZERO, solver=vp.GaussNewtonCG(cg_steps=2)
    ):
        values.append(sol.value)
        if sol.steps == 4:
            break
    assert len(values) == 4 and np.all(np.diff(values) < 0) and not sol.success


@pytest.mark.parametrize("start", [-3.0, 0.5, 6.0], ids=["too long", "near", "too short"])
def test_the_line_search_mends_the_length_of_a_step(start):
    def model(x, _):  # NaN where a full step from the left would land
        return jnp.where(x < 8, jnp.exp(x), jnp.nan) * jnp.ones(3)

    solver = vp.GaussNewtonCG(max_steps=1)
    with pytest.warns(vp.ConvergenceWarning, match="MAX_STEPS"):
        fit = vp.fit(model, start, np.ones(3), noise=KNOWN, solver=solver)
    full_step = start - 1 + np.exp(-start)
    assert abs(fit.x) < min(abs(start), abs(full_step))


@pytest.mark.parametrize(
    "solver",
    [vp.Newton(), vp.GaussNewton(), vp.GradientDescent(), vp.GaussNewtonCG()],
    ids=lambda s: type(s).__name__,
)
@pytest.mark.slow
def test_the_lectures_problem(solver):
    t = np.linspace(0, 1, 40)
    y = np.sin(20 * 1.21 * t) + 1.21 * 1.54 + 0.4 * noise(40)
    fit = vp.fit(lambda m, t: jnp.sin(20 * m[0] * t) + m[0] * m[1], [1.1, 1], y, t, solver=solver)
    close(fit.x, least_squares(lambda m: np.sin(20 * m[0] * t) + m[0] * m[1] - y, [1.21, 1.54]).x)
