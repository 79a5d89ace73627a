"""Public problems with known answers, shared by the benchmarks and the tests.

The files are not part of the project. `docs/benchmarks.md` says where they come from.
"""

import os
from pathlib import Path
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

DATA = Path(os.environ.get("VARPRO_JAX_DATA", Path(__file__).parents[2] / "shared" / "data"))

STREAK_START = np.array([0.2, 0.07, 0.02, 0.00016, -83.0, 1.5])
STREAK_PERIOD = 13200.0


def table(name: str) -> np.ndarray:
    """A CSV file as a structured array."""
    return np.genfromtxt(DATA / name, delimiter=",", names=True, dtype=None, encoding="utf-8")


def streak() -> tuple[np.ndarray, np.ndarray]:
    """Times (923,) and fluorescence (923, 49) of Photosystem I."""
    with np.load(DATA / "streak_psi.npz") as file:
        return file["time"].astype(float), file["data"].astype(float)


def streak_basis(
    x: Any, time: Any, xp: ModuleType = jnp, special: ModuleType = jax.scipy.special
) -> Any:
    """Four decays under a Gaussian instrument response, with the streak camera's back-sweep."""
    k, u, width = x[:4], time[:, None] - x[4], x[5]
    decay = xp.exp(-k * u + (k * width) ** 2 / 2) * special.ndtr(u / width - k * width)
    sweep = xp.exp(-k * (u + STREAK_PERIOD)) + xp.exp(-k * (STREAK_PERIOD / 2 - u))
    return decay + sweep / (1 - xp.exp(-k * STREAK_PERIOD))
