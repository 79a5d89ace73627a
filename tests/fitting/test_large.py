"""What only large projections do: fused normal equations, learnt curvature, and late compiling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import close, differences, least_squares, noise
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.running import clear_caches, forced, run
from varpro_jax._linalg.coordinates import Coordinates

DOSE = np.linspace(0, 4, 300)
SHIFT = np.linspace(1, 2, 220)[:, None]


def responses(x, dose, lib=jnp):
    """A basis for each column. Automatic derivatives of the power are NaN at zero dose."""
    rate = x[1] * SHIFT + sum(x[i] * SHIFT ** (i - 6) for i in range(2, len(x)))
    return lib.stack([1 / (1 + (dose * SHIFT / x[0]) ** 0.7), lib.exp(-rate * dose)], axis=-1)


def shared(x, dose, lib=jnp):
    return lib.exp(-dose[:, None] * x)


@pytest.mark.parametrize(
    ("basis", "x", "dose"),
    [
        (responses, [1.5, 0.8], DOSE),
        pytest.param(responses, [1.5, 0.8] + [0.02] * 8, DOSE + 0.1, marks=pytest.mark.slow),
        (shared, [0.3, 1.0, 4.0], np.linspace(0, 4, 2000)),
    ],
)
def test_kaufmans_equations_match_numpy(basis, x, dose):
    x, dose, y = np.array(x), dose.copy(), noise(len(dose), len(SHIFT))
    weights = np.linspace(1, 2, len(dose))[:, None]
    dose[7], weights[7], kept = np.nan, 0, np.arange(len(dose)) != 7

    @jax.jit
    def equations(x):
        objective = vp.objective(vp.Separable(basis), y, dose, weights=weights)
        problem = objective.problem(Coordinates.of(np.ones(x.shape), float), None)
        point = problem.with_curvature(x, problem.cold_start())
        return point.curvature * problem.value_unit, point.gradient * problem.value_unit

    def design(x):
        return weights[kept] * basis(x, dose[kept], np)

    target, inverse = (weights * y)[kept].T[..., None], np.linalg.pinv(design(x))
    coef = inverse @ target
    held = differences(lambda x: (design(x) @ coef)[..., 0], x)
    rows = (held - design(x) @ (inverse @ held)).reshape(-1, len(x))
    matrix, gradient = equations(x)
    close(matrix, rows.T @ rows, 1e-5)
    close(gradient, rows.T @ (design(x) @ coef - target).ravel(), 1e-5)


@pytest.mark.parametrize("upper", [np.inf, 1.0])
def test_a_large_residual_takes_few_steps(upper):
    t = np.linspace(-4, 4, 1000)

    def peaks(x, t, lib=jnp):
        return lib.exp(-(((t[:, None] - x[:2]) / x[2]) ** 2))

    ripples = 2 * np.sin(3 * t[:, None] + 6 * noise(90, seed=1))
    y = peaks(np.array([-1, 1.2, 0.8]), t, np) @ noise(2, 90) + ripples

    def residual(x):
        basis = np.linalg.qr(peaks(x, t, np))[0]
        return (y - basis @ (basis.T @ y)).ravel()

    with forced("host"):
        fit = vp.fit(vp.Separable(peaks), [-0.7, 0.8, 0.9], y, t, constraint=vp.Box(upper=upper))
    expected = least_squares(residual, [-0.7, 0.8, 0.9], bounds=(-np.inf, upper))
    assert fit.success and fit.steps <= 15  # Gauss–Newton takes over 20
    close(fit.x, expected.x)


@pytest.mark.parametrize(
    ("size", "least", "most"), [(100, 40, 60), (45_000, 150, 400), (10**5, 0, 0)]
)
def test_a_repeated_call_is_compiled_once_that_should_repay(size, least, most):
    def is_on_host(values):
        return np.asarray(xp.on_host)

    clear_caches()
    with forced(None):
        ways = [bool(run(is_on_host, np.zeros(size))) for _ in range(most + 2)]
    assert least <= sum(ways) <= most and ways == sorted(ways, reverse=True)
