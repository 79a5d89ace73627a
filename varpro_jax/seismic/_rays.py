"""Traveltimes along straight rays."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.settings import with_own_settings
from varpro_jax._linalg.dense import matmul
from varpro_jax.seismic._grid import as_image, checked_shape, in_nodes, positive_number


class StraightRays(eqx.Module):
    """The forward model tᵢ = ∫ s dl along the line from sources[i] to receivers[i].

    Calling it with a slowness (nz, nx) gives the times (rays,). The slowness is bilinear between
    nodes, and the integral is exact. It takes and ignores `args`, so it is a model for `vp.fit`.

    Args:
        shape: the grid's (nz, nx). It and the geometry cannot be traced.
        spacing: the distance between nodes.
        sources, receivers: a row (x, z) for each ray, measured from node [0, 0].

    >>> from varpro_jax import seismic
    >>> rays = seismic.StraightRays((5, 5), 1.0, [[0, 0]], [[3, 4]])
    >>> round(float(rays(jnp.full((5, 5), 2.0))[0]), 4)
    10.0
    """

    shape: tuple[int, int] = eqx.field(static=True)
    _nodes: Array
    _lengths: Array

    def __init__(
        self, shape: tuple[int, int], spacing: float, sources: Any, receivers: Any
    ) -> None:
        self.shape, spacing = checked_shape(shape), positive_number(spacing, "spacing")
        starts = in_nodes(sources, self.shape, spacing, "sources")
        ends = in_nodes(receivers, self.shape, spacing, "receivers")
        if len(starts) != len(ends):
            raise ValueError(
                f"sources and receivers need one row for each ray, got {len(starts)} and "
                f"{len(ends)}. For all pairs, use numpy.repeat on one and numpy.tile on the other."
            )
        rays = [_ray(start, end, self.shape) for start, end in zip(starts, ends, strict=True)]
        longest = max(len(nodes) for nodes, _ in rays)
        nodes, lengths = np.zeros((len(rays), longest), np.int32), np.zeros((len(rays), longest))
        for i, (own, weights) in enumerate(rays):
            nodes[i], lengths[i, : len(own)] = own[0], spacing * weights
            nodes[i, : len(own)] = own
        self._nodes, self._lengths = jnp.asarray(nodes), jnp.asarray(lengths)

    @with_own_settings
    def __call__(self, slowness: Any, args: PyTree = None) -> Array:
        slowness = as_image(slowness, "slowness")
        if slowness.shape != self.shape:
            raise ValueError(
                f"slowness must have the grid's shape {self.shape}, got {slowness.shape}. "
                "seismic.upsample interpolates from a coarser grid."
            )
        return jnp.sum(slowness.ravel()[self._nodes] * self._lengths.astype(slowness.dtype), axis=1)


def _ray(start: np.ndarray, end: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """The nodes that a ray touches and their weights, by Simpson's rule within each cell."""
    crossings = [
        (np.arange(np.ceil(min(a, b)), max(a, b)) - a) / (b - a)
        for a, b in zip(start, end, strict=True)
        if a != b
    ]
    cuts = np.unique(np.concatenate([[0.0, 1.0], *crossings]))
    shares = np.stack([cuts[:-1], (cuts[:-1] + cuts[1:]) / 2, cuts[1:]])
    points = start + shares[..., None] * (end - start)
    cell = np.clip(points[1].astype(int), 0, np.array(shape) - 2)
    hats = np.stack([1 - (points - cell), points - cell], axis=-1)
    weights = np.einsum("p,s,psi,psj->sij", [1, 4, 1], np.diff(cuts), hats[:, :, 0], hats[:, :, 1])
    corners = (cell @ [shape[1], 1])[:, None] + [0, 1, shape[1], shape[1] + 1]
    nodes, which = np.unique(corners.ravel(), return_inverse=True)
    return nodes, np.bincount(which, weights.ravel()) * np.linalg.norm(end - start) / 6


@with_own_settings
def upsample(values: Any, shape: tuple[int, int]) -> Array:
    """Interpolate an image to `shape` by piecewise cubics. The two grids share their corners.

    >>> from varpro_jax import seismic
    >>> seismic.upsample(jnp.array([[0.0, 1, 8, 27]] * 2), (2, 7))[0].round(3).tolist()
    [0.0, 0.125, 1.0, 3.375, 8.0, 15.625, 27.0]
    """
    values = as_image(values, "values")
    down, across = (
        jnp.asarray(_cubic_weights(coarse, fine), values.dtype)
        for coarse, fine in zip(values.shape, checked_shape(shape), strict=True)
    )
    return matmul(matmul(down, values), across.T)


def _cubic_weights(coarse: int, fine: int) -> np.ndarray:
    """Lagrange's weights on the four nearest nodes, or on all if there are fewer."""
    at, taps = np.linspace(0, coarse - 1, fine), min(coarse, 4)
    first = np.clip(at.astype(int) - 1, 0, coarse - taps)
    weights = np.zeros((fine, coarse))
    for tap in range(taps):
        factors = [(at - first - other) / (tap - other) for other in range(taps) if other != tap]
        weights[np.arange(fine), first + tap] = np.prod(factors, axis=0)
    return weights
