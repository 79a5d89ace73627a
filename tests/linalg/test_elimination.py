import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.common import check_derivatives, close, near, noise
from varpro_jax._jax.namespace import on_host
from varpro_jax._linalg.blocks import STACKED, LabelledBlocks
from varpro_jax._linalg.elimination import factorize


def results(basis, target, blocks):
    own = factorize(basis, blocks)
    return {
        "solution": own.solve(target),
        "rest": own.remove_range(target),
        "inverse": own.root @ own.root.conj().swapaxes(1, 2),
        "rank": own.rank,
        "log_det": own.log_det,
        "open": (own.null_directions != 0).any(axis=2),
    }


def in_numpy(*arguments):
    with on_host():
        return results(*arguments)


@pytest.mark.parametrize(
    "run, imaginary, is_spoilt",
    [(in_numpy, 0, False), (in_numpy, 0, True), (in_numpy, 1j, True), (jax.jit(results), 0, True)],
)
def test_labelled_blocks_match_numpy_one_by_one(run, imaginary, is_spoilt):
    labels = np.random.default_rng(0).integers(0, 60, 900)
    basis = noise(900, 3) * [1, 1e-3, 1e2] + imaginary * noise(900, 3, seed=2)
    target = noise(900, 2, seed=1).astype(basis.dtype)
    if is_spoilt:
        basis[labels == 1, 2] = 2 * basis[labels == 1, 0]
        basis[np.argmax(labels == 2), 1] = np.nan
    found = jax.tree.map(np.asarray, run(basis, target, LabelledBlocks(labels, 61)))
    assert found["rank"][60] == 0 and found["open"][60].all() and not found["solution"][60].any()
    for block in range(60):
        own, wanted = basis[labels == block], target[labels == block]
        if is_spoilt and block == 2:
            assert np.isnan(found["solution"][block]).all()
            continue
        is_singular = is_spoilt and block == 1
        inverse = np.linalg.pinv(own, 1e-12)
        near(found["solution"][block], inverse @ wanted, 1e-9)
        near(found["rest"][labels == block], wanted - own @ inverse @ wanted, 1e-9)
        near(found["inverse"][block], inverse @ inverse.conj().T, 1e-9)
        assert found["rank"][block] == 3 - is_singular
        assert found["open"][block].tolist() == [is_singular, False, is_singular]
        log_det = -np.inf if is_singular else np.linalg.slogdet(own.conj().T @ own)[1]
        close(found["log_det"][block], log_det, 0, 1e-9)


def test_stacked_blocks_are_labels_that_broadcast():
    basis, target = noise(4, 7, 2), noise(4, 7, 1, seed=1)
    labelled = in_numpy(basis, target, LabelledBlocks(np.arange(4)[:, None], 4))
    jax.tree.map(close, in_numpy(basis, target, STACKED), labelled)


def test_the_solution_and_determinant_have_derivatives():
    blocks, t = LabelledBlocks(np.arange(9) % 2, 2), noise(9, 2)

    def function(p):
        basis = jnp.sin(t * p)
        own = factorize(basis, blocks)
        return jnp.concatenate([own.log_det, own.solve(t[:, :1] ** 2).ravel()])

    check_derivatives(function, [0.7, 1.3])
