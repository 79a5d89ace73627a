"""Velocity models to experiment with."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.settings import with_own_settings
from varpro_jax._linalg.dense import matmul
from varpro_jax.seismic._grid import as_image, checked_shape, positive_number


def folded_model(shape: tuple[int, int] = (201, 301), seed: int = 0) -> np.ndarray:
    """Random layers from 1500 to about 4000 m/s, folded and cut by three dipping faults.

    A seed gives the same geology at every shape (nz, nx). This is NumPy, and cannot be traced.

    >>> from varpro_jax import seismic
    >>> velocity = seismic.folded_model((51, 76))
    >>> velocity.shape, float(velocity.min())
    ((51, 76), 1500.0)
    """
    rng = np.random.default_rng(seed)
    z, x = np.meshgrid(*(np.linspace(0, 1, n) for n in checked_shape(shape)), indexing="ij")
    along, age = x.copy(), z.copy()
    for position in np.array([0.2, 0.42, 0.64]) + rng.uniform(-0.04, 0.04, 3):
        throw = rng.uniform(0.03, 0.06) * (x > position + 0.3 * z)
        along, age = along - 0.3 * throw, age - throw
    phases = rng.uniform(0, 2 * np.pi, 2)
    folds = 0.1 * np.sin(6 * along + phases[0]) + 0.03 * np.sin(15 * along + phases[1])
    age += (0.3 + z) * folds + 0.06
    tops = np.cumsum(rng.uniform(0.08, 0.16, 40))
    # Slow and fast layers alternate, with little contrast near the surface, as in young sediments.
    contrast = 0.2 * np.minimum(1.5 * tops, 1) * rng.uniform(0.4, 1, 40) * (-1) ** np.arange(40)
    layers = np.maximum((1450 + 1700 * np.minimum(tops, 1.1)) * (1 + contrast), 1500)
    return np.where(z < 0.04, 1500.0, layers[np.searchsorted(tops, age)])


@with_own_settings
def smooth(values: Any, width: float) -> Array:
    """An image (nz, nx) under a Gaussian blur whose deviation is `width` nodes.

    Near the edges it averages the nodes that exist.

    >>> from varpro_jax import seismic
    >>> print(seismic.smooth(jnp.eye(2), 1.0).round(2)[0])
    [0.53 0.47]
    """
    values, width = as_image(values, "values"), positive_number(width, "width")

    def blur(size: int) -> Array:
        weights = np.exp(-0.5 * ((np.arange(size) - np.arange(size)[:, None]) / width) ** 2)
        return jnp.asarray(weights / weights.sum(1, keepdims=True), values.dtype)

    return matmul(matmul(blur(values.shape[0]), values), blur(values.shape[1]).T)
