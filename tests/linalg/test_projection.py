import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from tests.common import check_derivatives, close, near, noise
from varpro_jax._jax.namespace import on_host
from varpro_jax._linalg.bounded import bounded_least_squares
from varpro_jax._linalg.elimination import factorize
from varpro_jax._linalg.projection import least_squares


def solve(basis, y):
    factors = factorize(jax.lax.stop_gradient(basis[None]))
    return least_squares(basis[None], y[None, :, None], factors)[0, :, 0]


@pytest.mark.parametrize("rows, rank, columns", [(9, 4, 4), (9, 2, 5), (3, 3, 6)])
def test_minimum_norm_solution_matches_numpy(rows, rank, columns):
    left = noise(rows, rank) + 1j * noise(rows, rank, seed=1)
    basis, y = left @ noise(rank, columns, seed=2), noise(rows, seed=3) + 0j
    near(jax.jit(solve)(basis, y), np.linalg.lstsq(basis, y, rcond=1e-12)[0], 1e-11)


def test_rank_and_minimum_norm_survive_columns_in_wild_units():
    a, b, c = noise(3, 12)
    basis = np.stack([a, 1e-12 * b, 2 * a, 1e12 * c], axis=1)
    assert jax.jit(factorize)(basis[None]).rank[0] == 3
    close(jax.jit(solve)(basis, 5 * a + b + c), [1, 1e12, 2, 1e-12], 1e-9)


def test_derivatives_at_constant_deficient_rank():
    left, right, y = noise(8, 2), noise(2, 4, seed=1), noise(8, seed=2)

    def coef(p):
        return solve(jnp.sin(left * p[0]) @ jnp.cos(right * p[1]), y * p[0])

    check_derivatives(coef, [0.7, 1.3])


def test_bounded_least_squares_matches_scipy():
    bases, targets = noise(300, 10, 6), 3 * noise(300, 10, seed=1)
    bases[::2] = np.cumsum(np.abs(bases[::2]), axis=2)  # strongly correlated columns
    lower = np.where(noise(300, 6, seed=2) > 1, -np.inf, -np.abs(noise(300, 6, seed=3)) + 0.3)
    upper = np.where(noise(300, 6, seed=4) > 1, np.inf, 0.5)
    found, _ = jax.jit(bounded_least_squares)(bases, targets, lower, upper)
    for i, coef in enumerate(np.asarray(found)):
        bounds = lower[i], upper[i]
        near(
            coef,
            scipy.optimize.lsq_linear(bases[i], targets[i], bounds, "bvls", 1e-14, max_iter=99).x,
            1e-9,
        )


def nonnegative(bases, targets, near=None):
    zeros = np.zeros_like(bases[:, 0])
    with on_host():
        return bounded_least_squares(bases, targets, zeros, zeros + np.inf, near)[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("columns", [3, 6])
def test_a_subnormal_column_does_not_keep_the_others_on_their_bounds(columns, dtype):
    basis, expected = noise(12, columns).astype(dtype), np.arange(columns, dtype=dtype)
    basis[:, 0] *= np.finfo(dtype).tiny / 1000  # as of a peak far from the data
    found = nonnegative(basis[None], (basis @ expected)[None], near=0 * expected[None])
    np.testing.assert_allclose(found[0], expected, 1e-5)


def test_nearly_dependent_columns_reach_the_bounded_minimum_in_float32():
    basis = np.exp(-np.linspace(0, 5, 100)[:, None] * np.geomspace(0.2, 8, 50))
    targets = basis[:, 16] + basis[:, 48] + 1e-4 * noise(40, 100)
    found = nonnegative(np.tile(np.float32(basis), (40, 1, 1)), np.float32(targets))
    least = [scipy.optimize.nnls(basis, y, maxiter=10_000)[1] for y in targets]
    np.testing.assert_allclose(np.linalg.norm(found @ basis.T - targets, axis=1), least, 0.005)
