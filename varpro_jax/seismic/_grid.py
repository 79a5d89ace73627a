"""Positions on a regular grid, and the checks that all the forward models share."""

import math
import numbers
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import as_floats, is_traced

_INTERPOLATION_NODES = np.arange(-2, 4)
_LEAST_POINTS = 5  # per wavelength, where the phase velocity is off by 0.5 to 1%


class Footprints(NamedTuple):
    """Points as weights on nearby nodes: entry i puts `weight[i]` of `point[i]` on one node."""

    point: np.ndarray
    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray


def concrete(value: Any, name: str) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} fixes the shape of the computation, so it cannot be traced.")
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, got {value!r:.60}.") from None


def positive_number(value: Any, name: str) -> float:
    number = concrete(value, name)
    if number.shape != () or not 0 < number < math.inf:
        raise ValueError(f"{name} must be one positive number, got {value!r}.")
    return float(number)


def checked_shape(shape: Any) -> tuple[int, int]:
    if np.shape(shape) != (2,) or not all(
        isinstance(n, numbers.Integral) and int(n) > 1 for n in shape
    ):
        raise ValueError(f"shape must be two whole numbers (nz, nx), each above 1, got {shape!r}.")
    return int(shape[0]), int(shape[1])


def as_image(values: Any, name: str) -> Array:
    image = jnp.asarray(as_floats(values))
    if image.ndim != 2 or min(image.shape) < 2:
        raise ValueError(f"{name} must have shape (nz, nx), at least 2 by 2, got {image.shape}.")
    return image


def warn_if_coarse(velocity: np.ndarray, spacing: float, frequency: float) -> None:
    points = velocity.min() / frequency / spacing
    if points < _LEAST_POINTS * (1 - 1e-6):
        warnings.warn(
            f"At {frequency:.3g} Hz the slowest wave has {points:.1f} points per wavelength, and "
            f"{_LEAST_POINTS} are needed. Stay below {frequency * points / _LEAST_POINTS:.3g} Hz "
            "or refine the grid.",
            stacklevel=3,
        )


def checked_velocity(velocity: Any, name: str = "velocity") -> np.ndarray:
    values = concrete(velocity, name)
    if values.ndim != 2 or min(values.shape) < 2:
        raise ValueError(f"{name} must have shape (nz, nx), at least 2 by 2, got {values.shape}.")
    bad = np.argwhere(~(np.isfinite(values) & (values > 0)))
    if len(bad):
        row, column = bad[0]
        raise ValueError(
            f"{name} must be positive and finite, but [{row}, {column}] is {values[row, column]}."
        )
    return values


def in_nodes(positions: Any, shape: tuple[int, ...], spacing: float, name: str) -> np.ndarray:
    """Rows (x, z) as fractional (row, column) indices, which must lie on the grid."""
    points = np.atleast_2d(concrete(positions, name))
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ValueError(f"{name} must have one row (x, z) for each, got shape {points.shape}.")
    nodes, last = points[:, ::-1] / spacing, np.array(shape) - 1
    outside = ~np.all((nodes > -1e-4) & (nodes < last + 1e-4), axis=1)
    if outside.any():
        index = int(np.argmax(outside))
        raise ValueError(
            f"{name}[{index}] is at (x, z) = ({points[index, 0]:g}, {points[index, 1]:g}), outside "
            f"the grid, which spans 0 to {last[1] * spacing:g} in x and 0 to "
            f"{last[0] * spacing:g} in z."
        )
    nearest = np.round(nodes)
    return np.clip(np.where(np.abs(nodes - nearest) < 1e-9, nearest, nodes), 0, last)


def footprints(nodes: np.ndarray, blur: float = 0.0) -> Footprints:
    """Quintic interpolation at each point, then the filter (blur, 1 − 2 blur, blur) on each axis.

    It reaches up to four nodes beyond the point.
    """
    first, taps = np.floor(nodes).astype(int), _INTERPOLATION_NODES
    weights = np.ones((*nodes.shape, len(taps)))
    for i, tap in enumerate(taps):
        for other in taps[taps != tap]:
            weights[..., i] *= (nodes - first - other) / (tap - other)
    weights = np.pad(weights, ((0, 0), (0, 0), (1, 1)))
    weights += blur * (np.roll(weights, 1, -1) + np.roll(weights, -1, -1) - 2 * weights)
    both = weights[:, 0, :, None] * weights[:, 1, None, :]
    point, down, across = np.nonzero(both)
    corner = first[point] + taps[0] - 1
    return Footprints(point, corner[:, 0] + down, corner[:, 1] + across, both[point, down, across])
