import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import varpro_jax as vp
from benchmarks.datasets import table
from tests.common import (
    T,
    Y,
    check_derivatives,
    close,
    covariance_of,
    differences,
    least_squares,
    near,
    noise,
    two_decays,
)

ANGLES = np.linspace(0, 5, 30)
POINTS = [1, -2] + 3 * np.c_[np.cos(ANGLES), np.sin(ANGLES)] + 0.3 * noise(30, 2)
CIRCLE = vp.Implicit(lambda x, d, _: jnp.sum((d - x[:2]) ** 2) - x[2] ** 2)
GUESS = np.array([0.0, -1.0, 2.0])
LINE = vp.Implicit(lambda x, d, _: x[0] + x[1] * d[0] - d[1])


def geometric(points, **options):
    return least_squares(lambda x: np.linalg.norm(points - x[:2], axis=1) - x[2], GUESS, **options)


def on_circle(x, points):
    offsets = points - x[:2]
    return x[:2] + x[2] * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


def test_a_line_with_errors_in_both_coordinates():
    sigma = 0.1 * np.exp(0.5 * noise(30, 2, seed=1))
    points = np.c_[ANGLES, 1 - 2 * ANGLES] + sigma * noise(30, 2)

    def height_and_variance(x):
        return points[:, 1] - x[0] - x[1] * points[:, 0], sigma**2 @ [x[1] ** 2, 1]

    def residual(x):
        height, variance = height_and_variance(x)
        return height / variance**0.5

    expected = least_squares(residual, [1, -2])
    fit = vp.fit(LINE, [0, -1], points, noise=vp.Gaussian(sigma))
    close(fit.x, expected.x, 1e-8)
    close(fit.deviance, 2 * expected.cost, 1e-10)
    close(fit.covariance(), np.linalg.inv(expected.jac.T @ expected.jac))

    (height, variance), normal = height_and_variance(expected.x), np.array([-expected.x[1], 1])
    near(fit.residual, (height / variance)[:, None] * sigma**2 * normal)
    across = np.array([height, variance**0.5]) / np.linalg.norm(normal)
    close(fit.log_likelihood, scipy.stats.norm.logpdf(across[0], scale=across[1]).sum())


def test_a_slope_of_the_wrong_sign_does_not_turn_the_line_upright():
    t, index = np.linspace(0, 10, 20), np.arange(20)
    points = np.c_[t + 0.3 * np.cos(7 * index), 30 - 3 * t + 0.3 * np.cos(11 * index)]
    fit = vp.fit(LINE, [1, 1], points, noise=vp.Gaussian(0.3))
    close(fit.x, [30.0327817, -2.9895772], 1e-7)  # from ODRPACK


def test_a_relation_whose_trace_is_another_function_is_refused():
    def line(x, d, _):
        try:
            return np.arctan(x[0]) * d[0] - d[1]
        except TypeError:
            return x[0] * d[0] - d[1]

    with pytest.raises(TypeError, match="other values"):
        vp.fit(vp.Implicit(line), [1.0], POINTS)


@pytest.mark.slow
def test_curves_from_plain_starts_match_odrpack():
    odrpack = pytest.importorskip("odrpack")

    def curve(t, x):
        return x[0] + x[1] * t + x[2] * t**2

    model = vp.Implicit(lambda x, d, _: curve(d[0], x) - d[1])
    rss = jax.jit(lambda points: vp.fit(model, np.ones(3), points).rss)
    for seed in range(30):
        t, truth = np.linspace(1, 10, 20), [20, 3, 0.5] * noise(3, seed=seed)
        points = np.c_[t, curve(t, truth)] + 0.1 * noise(20, 2, seed=100 + seed)
        theirs = odrpack.odr_fit(curve, *points.T.copy(), np.ones(3), maxit=200)
        close(rss(points), theirs.sum_square, 1e-5)


@pytest.mark.slow
def test_a_relation_with_a_free_scale_does_not_shrink_to_nothing():
    points = np.c_[ANGLES, 1 - 2 * ANGLES] + 0.1 * noise(30, 2)
    fit = vp.fit(vp.Implicit(lambda x, d, _: x[:2] @ d + x[2]), [1, 1, 0], points)
    normal = np.linalg.svd(points - points.mean(axis=0))[2][1]
    close(fit.x[0] / fit.x[1], normal[0] / normal[1])
    assert 0.1 < np.linalg.norm(fit.x) < 10


@pytest.mark.measured
def test_pearson_york(public_data):
    data = table("pearson_york.csv")
    sigma = np.c_[data["w_x"], data["w_y"]] ** -0.5
    fit = vp.fit(LINE, [5, -0.5], np.c_[data["x"], data["y"]], noise=vp.Gaussian(sigma))
    close(fit.x, [5.47991022403, -0.48053340745], 1e-9)
    close(fit.stderr().x, [0.294970735, 0.0579850090], 1e-8)


@pytest.mark.measured
def test_fuller_ellipse(public_data):
    def ellipse(b, d, _):
        v, h = d - b[:2]
        return b[2] * v**2 + 2 * b[3] * v * h + b[4] * h**2 - 1

    data = table("fuller_ellipse.csv")
    start, points = np.array([-1, -3, 0.09, 0.02, 0.08]), np.c_[data["v"], data["h"]]
    fit = vp.fit(vp.Implicit(ellipse), start, points)
    close(fit.x, [-0.999380972, -2.93104848, 0.0875730479, 0.0162299739, 0.0797538008], 1e-4)
    close(fit.stderr().x, [0.111, 0.110, 0.00411, 0.00275, 0.00350], 5e-3)
    close(fit.rss, 0.088247, 0, 1e-6)
    close(jax.vmap(ellipse, (None, 0, None))(fit.x, fit.prediction, None), 0, atol=1e-14)

    # The published values have few digits, so fit an angle for each point as well.
    def residual(p):
        root = np.linalg.cholesky([[p[2], p[3]], [p[3], p[4]]])
        return (p[:2] + np.c_[np.cos(p[5:]), np.sin(p[5:])] @ np.linalg.inv(root) - points).ravel()

    joint = least_squares(residual, np.r_[start, np.arctan2(*(points - start[:2]).T[::-1])])
    close(fit.x, joint.x[:5])
    close(fit.rss, 2 * joint.cost, 1e-10)
    near(fit.residual.ravel(), -joint.fun)
    close(fit.covariance(), covariance_of(joint, len(points) - 5)[:5, :5], 1e-5)


@pytest.mark.slow
def test_circle_is_the_geometric_fit_in_any_units():
    expected = geometric(POINTS)
    for unit in (1.0, 1e12, 1e-12):
        fit = vp.fit(CIRCLE, GUESS * unit, POINTS * unit)
        close(fit.x / unit, expected.x, 1e-8)
        close(fit.rss / unit**2, 2 * expected.cost, 1e-10)
        near(fit.covariance() / unit**2, covariance_of(expected, 27))
        near(fit.prediction / unit, on_circle(expected.x, POINTS), 1e-8)
    far_inside = [1, -2, 0.1]  # for its curvature, the points are far from this circle
    close(vp.fit(CIRCLE, far_inside, POINTS).x, expected.x, 1e-8)


def test_float32(float32):
    fit, expected = vp.fit(CIRCLE, GUESS.astype("f4"), POINTS.astype("f4")), geometric(POINTS)
    assert fit.x.dtype == fit.prediction.dtype == fit.covariance().dtype == np.float32
    close(fit.x, expected.x, 2e-4)
    near(fit.covariance(), covariance_of(expected, 27), 1e-3)


def test_bounds_and_deleted_rows():
    points = np.r_[POINTS, [[np.nan, 0.0]]]
    fit = vp.fit(CIRCLE, GUESS, points, constraint=vp.Box(upper=[9, 9, 2.5]), nan_policy="omit")
    held = least_squares(lambda x: np.linalg.norm(POINTS - x, axis=1) - 2.5, GUESS[:2])
    close(fit.x, [*held.x, 2.5], 1e-7)
    close(fit.rss, 2 * held.cost, 1e-10)
    near(fit.covariance(), np.pad(covariance_of(held, 28), (0, 1)))
    near(fit.prediction[:-1], on_circle(np.r_[held.x, 2.5], POINTS), 1e-7)
    assert np.all(np.isnan(fit.prediction[-1]))


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.slow
def test_explicit_relation_equals_the_explicit_fit(coupled):
    start, prior = np.array([0.4, 2, 1, 4]), vp.Prior([0.5, 2.5, 2, 5], 0.1)
    explicit = vp.fit(two_decays, start, Y, T, vp.Gaussian(0.02), prior=prior)
    if coupled:
        model, y, sigma = vp.Implicit(lambda x, d, t: d - two_decays(x, t), coupled=True), Y, 0.02
    else:
        model, y, sigma = (
            vp.Implicit(lambda x, d, _: d[1] - two_decays(x, d[:1])),
            np.c_[T, Y],
            [0, 0.02],
        )
    fit = vp.fit(model, start, y, T, vp.Gaussian(sigma), prior=prior)
    close(fit.x, explicit.x, 1e-9)
    close(fit.covariance(), explicit.covariance(), 1e-7)
    close([fit.rss, fit.log_likelihood], [explicit.rss, explicit.log_likelihood], 1e-8)
    close(fit.prediction, explicit.prediction if coupled else np.c_[T, explicit.prediction], 1e-8)


S = np.linspace(0.2, 2, 12)
ROOTS = 0.05 * (np.eye(3) + 0.3 * np.tril(noise(12, 3, 3)))
CURVE = np.c_[S, 0.7 * S**2, np.sin(1.3 * S)] + np.einsum("nij,nj->ni", ROOTS, noise(12, 3, seed=1))
COVS = ROOTS @ ROOTS.transpose(0, 2, 1)


def on_curve(x, d, _):
    return jnp.stack([d[..., 1] - x[0] * d[..., 0] ** 2, d[..., 2] - jnp.sin(x[1] * d[..., 0])])


def curve_at(x, s):
    return np.c_[s, x[0] * s**2, np.sin(x[1] * s)]


def joint_curve(points, roots):
    """The fit of x together with each point's place along the curve."""

    def residual(p):
        return np.linalg.solve(roots, (curve_at(p[:2], p[2:]) - points)[..., None]).ravel()

    return least_squares(residual, np.r_[0.7, 1.3, S])


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.slow
def test_several_relations_with_a_covariance_for_each_point(coupled):
    expected = joint_curve(CURVE, ROOTS)
    fit = vp.fit(vp.Implicit(on_curve, coupled), [1, 1], CURVE, noise=vp.Gaussian(cov=COVS))
    close(np.r_[fit.x, fit.prediction[:, 0]], expected.x, 1e-7)
    close(fit.covariance(), np.linalg.inv(expected.jac.T @ expected.jac)[:2, :2], 1e-5)
    close(fit.deviance, 2 * expected.cost, 1e-10)


@pytest.mark.slow
def test_derivatives():
    def outputs(p):
        fit = vp.fit(
            vp.Implicit(on_curve),
            [1, 1],
            CURVE + p[0] * S[:, None],
            noise=vp.Gaussian(jnp.array([p[1], 0.1, 0.1])),
        )
        return jnp.concatenate([fit.x, fit.prediction[3]])

    def by_scipy(p):
        found = joint_curve(CURVE + p[0] * S[:, None], np.diag([p[1], 0.1, 0.1])).x
        return np.r_[found[:2], curve_at(found[:2], found[2:])[3]]

    value, jacobian = check_derivatives(outputs, [0.01, 0.05])
    close(value, by_scipy([0.01, 0.05]), 1e-7)
    near(jacobian, differences(by_scipy, [0.01, 0.05], 3e-4), 1e-4)


def test_robust_noise_on_the_distances():
    points = np.r_[POINTS, [[9.0, 9.0]]]
    fit = vp.fit(CIRCLE, GUESS, points, noise=vp.StudentT(3.0, 0.3))
    expected = geometric(points, loss="cauchy", f_scale=0.3 * 3**0.5)
    close(fit.x, expected.x, 1e-6)
    close(fit.log_likelihood, scipy.stats.t.logpdf(expected.fun, 3, scale=0.3).sum(), 1e-9)
    near(fit.prediction, on_circle(expected.x, points))


@pytest.mark.slow
def test_a_point_on_the_axis_finds_the_nearest_point_not_the_vertex():
    parabola = vp.Implicit(lambda x, d, _: d[1] - x * d[0] ** 2)
    fit = vp.fit(parabola, 1.0, [[0.0, 3.0]], noise=vp.Gaussian(1.0), constraint=vp.Box(1, 1))
    close(np.abs(fit.prediction[0]), [2.5**0.5, 2.5], 1e-10)


@pytest.mark.slow
def test_rows_that_cannot_be_adjusted_are_reported_by_index():
    points = POINTS.copy()
    with pytest.raises(ValueError, match="vanishes or is singular for row 7 of y"):
        vp.fit(CIRCLE, GUESS, points, noise=vp.Gaussian(1.0 * (np.arange(30) != 7)[:, None]))
    points[7] = GUESS[:2]  # no way leads from the centre, but the first fit moves that
    close(vp.fit(CIRCLE, GUESS, points).x, geometric(points).x)
    sigma = np.where(np.arange(30)[:, None] == 4, [0.0, 1.0], 1.0)
    points[7], points[4] = POINTS[7], [8.0, 1.0]  # no point of the circle lies above or below it
    with pytest.raises(ValueError, match=r"no adjustment was found .* row 4 of y"):
        vp.fit(CIRCLE, GUESS, points, noise=vp.Gaussian(sigma))
    fit = jax.jit(lambda y: vp.fit(CIRCLE, GUESS, y, noise=vp.Gaussian(sigma)))(points)
    assert fit.status == vp.Status.INNER_FAILED
    assert np.flatnonzero(np.isnan(fit.prediction[:, 1])).tolist() == [4]


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(noise=vp.Correlated()), "known matrix"),
        (dict(noise=vp.Autoregressive()), "serial noise"),
        (dict(noise=vp.Gaussian(cov=np.eye(3))), r"\(30, 2, 2\)"),
        (dict(noise=vp.Gaussian([1, -1])), "not negative"),
        (dict(y=[POINTS, POINTS]), "one real array"),
        (dict(model=vp.Implicit(lambda x, d, _: x)), "1 to 2 relations"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        vp.fit(**{"model": CIRCLE, "x0": GUESS, "y": POINTS, **options})


def test_an_exact_coordinate_under_an_unknown_level():
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 25)
    exact = np.arange(25) % 2 == 0
    data = np.c_[t + ~exact * rng.normal(0, 0.04, 25), 2 * np.exp(-t) + rng.normal(0, 0.02, 25)]
    weights = np.c_[np.where(exact, np.inf, 0.5), np.ones(25)]
    model = vp.Implicit(lambda x, d, _: x[0] * jnp.exp(-x[1] * d[0]) - d[1])
    fit = vp.fit(model, [1.5, 0.8], data, weights=weights)

    def residual(p):
        adjusted = data[:, 0].copy()
        adjusted[~exact] += p[2:]
        return np.r_[p[0] * np.exp(-p[1] * adjusted) - data[:, 1], 0.5 * p[2:]]

    joint = least_squares(residual, np.r_[2, 1, np.zeros(12)])
    variances = np.diag(covariance_of(joint, 23))
    close([*fit.x, fit.rss], [*joint.x[:2], 2 * joint.cost])
    close(fit.stderr().x, variances[:2] ** 0.5, 1e-5)
    assert np.all(fit.prediction[exact, 0] == data[exact, 0])
    with pytest.raises(ValueError, match="must be finite"):
        vp.fit(model, [1.5, 0.8], data, weights=-weights)
