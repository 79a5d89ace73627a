"""A linear inversion with a million unknowns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.sparse.linalg

import varpro_jax as vp
from benchmarks.measure import in_new_process, peak_memory, race, require_same, show_race

SIDE, SIGMA, PRIOR_SIGMA = 1000, 0.02, 0.5
_TAPS = np.exp(-0.5 * (np.arange(-5, 6) / 2.0) ** 2)
TAPS = _TAPS / _TAPS.sum()


def _numpy_blur(image: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        image = scipy.ndimage.correlate1d(image, TAPS, axis, mode="constant")
    return image


def _blur(image: Any, _: None) -> Any:
    for kernel in (TAPS[:, None], TAPS[None]):
        image = jax.scipy.signal.convolve(image, kernel, "same", method="direct")
    return image


def _data() -> np.ndarray:
    rng = np.random.default_rng(0)
    blocks = np.kron(rng.normal(0, PRIOR_SIGMA, (SIDE // 20, SIDE // 20)), np.ones((20, 20)))
    return _numpy_blur(blocks) + rng.normal(0, SIGMA, blocks.shape)


def _ours(y: Any) -> np.ndarray:
    fit = vp.fit(
        _blur, jnp.zeros_like(y), y, noise=vp.Gaussian(SIGMA), prior=vp.Prior(0, PRIOR_SIGMA)
    )
    return np.asarray(fit.x)


def _alone() -> tuple[np.ndarray, int]:
    """Our answer, and the peak memory of a process that does nothing else."""
    return _ours(_data()), peak_memory()


def against_lsmr() -> None:
    """Deblurring a 1000 by 1000 image with default settings, beside SciPy's lsmr at equal error."""
    answer, peak = in_new_process(_alone)
    y, damp = _data(), SIGMA / PRIOR_SIGMA

    # The blur is separable, which gives the exact answer.
    values, vectors = np.linalg.eigh(scipy.ndimage.correlate1d(np.eye(SIDE), TAPS, mode="constant"))
    gains = np.outer(values, values)
    exact = vectors @ (vectors.T @ y @ vectors * gains / (gains**2 + damp**2)) @ vectors.T

    def error(x: np.ndarray) -> float:
        return float(np.linalg.norm(x.ravel() - exact.ravel()) / np.linalg.norm(exact))

    def product(v: np.ndarray) -> np.ndarray:
        return _numpy_blur(v.reshape(y.shape)).ravel()

    def lsmr(atol: float) -> np.ndarray:
        operator = scipy.sparse.linalg.LinearOperator(
            (y.size, y.size), product, product, dtype=float
        )
        return scipy.sparse.linalg.lsmr(operator, y.ravel(), damp, atol, 0, conlim=0)[0]

    # Its error is proportional to its tolerance. Aim it a little above ours.
    atol = 1e-4 * 2 * error(answer) / error(lsmr(1e-4))
    timings = race({"vp.fit": lambda: _ours(y), "SciPy lsmr": lambda: lsmr(atol)}, rounds=2)
    require_same([float(np.linalg.norm(t.result)) for t in timings.values()], 1e-8, "the image")
    show_race(timings, "relative error", lambda x: f"{error(x):.1e}")
    print(f"Peak memory of a process that only runs vp.fit: {peak / 1e9:.2f} GB\n")
