"""Derivatives by finite differences, where automatic ones are missing or NaN."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._linalg.dense import epsilon, identity, positive_or
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import irregular

_MOST_TRIALS = 5


class _Estimate(NamedTuple):
    slope: np.ndarray
    bend: float  # the change of the slope over one step, relative to the slope
    noise: float  # the relative error that rounding leaves in the slope

    @property
    def error(self) -> float:
        return self.bend**2 + self.noise


def _estimate(
    change: Callable[[float], Any], center: Any, at: float, step: float, room: Any, eps: float
) -> _Estimate:
    """The slope of the parabola through three points, which are on one side if they must be."""
    for offsets in _offsets(step, *room):
        a, b = (at + offsets[0]) - at, (at + offsets[1]) - at  # as rounding makes them
        if a == 0 or a == b:
            continue
        first, second = change(a) / a, change(b) / b
        slope = first * (b / (b - a)) - second * (a / (b - a))
        # The model may be NaN at points that are deleted.
        moved = ((first != 0) | (second != 0)) & np.isfinite(center)
        size = np.abs(slope[moved]).max(initial=0)
        if size == 0:
            return _Estimate(slope, *((np.inf, 0.0) if moved.any() else (0.0, np.inf)))
        if size < np.inf:
            bend = np.abs((second - first)[moved]).max() / size * abs(a / (b - a))
            return _Estimate(slope, bend, eps * np.abs(center[moved]).max() / (abs(a) * size))
    return _Estimate(np.full_like(center, np.nan if max(room) > 0 else 0), np.inf, np.inf)


def _offsets(step: float, below: float, above: float) -> Iterator[tuple[float, float]]:
    """To both sides if there is room, and then to one, in case the model is NaN on the other."""
    if min(below, above) >= step:
        yield step, -step
    for offset in sorted([min(step, above / 2), -min(step, below / 2)], key=abs, reverse=True):
        yield offset, 2 * offset


def _best_estimate(
    estimate: Callable[[float], _Estimate], first_step: float, eps: float
) -> _Estimate:
    step, wanted = first_step, eps ** (1 / 3)
    best = latest = estimate(step)
    for _ in range(_MOST_TRIALS):
        if best.error < 400 * wanted**2:
            return best
        if latest.bend**2 >= latest.noise:
            factor = max(wanted / latest.bend, (latest.noise / latest.bend**2) ** (1 / 3), 1e-4)
        else:
            factor = min((latest.noise / max(latest.bend, eps) ** 2) ** (1 / 3), 1e3)
        if 0.5 < factor < 2:
            break
        step *= factor
        latest = estimate(step)
        best = min(best, latest, key=lambda own: own.error)
    if best.bend > 1e-3:  # the function may be noisy itself, as a simulation is
        best = min(
            best, estimate(30 * first_step), estimate(1000 * first_step), key=lambda own: own.error
        )
    return best


def jacobian_by_differences(
    function: Callable[[Any], Any], z: Any, center: Any, bounds: tuple[Any, Any], eps: float
) -> np.ndarray:
    """The rows ∂function/∂zᵢ of a vector function in NumPy, whose value at z is `center`.

    A step in proportion to the parameter does not suit a narrow peak at a large offset, or a
    parameter near zero. So each step is adjusted until truncation and rounding are both small.
    """
    estimates = _estimates(function, z, center, bounds, eps)
    if max((own.bend for own in estimates), default=0) > 1e-3:
        # Differences across a kink mix its two sides. From just beside it they are all of one.
        beside = np.clip(z + 20 * eps**0.5 * z * irregular(z), *bounds)
        others = _estimates(function, beside, function(beside), bounds, eps)
        estimates = min(estimates, others, key=lambda each: max(own.bend for own in each))
    return np.array([own.slope for own in estimates], center.dtype).reshape(z.size, center.size)


def _estimates(
    function: Callable[[Any], Any], z: Any, center: Any, bounds: Any, eps: float
) -> list[_Estimate]:
    def along(i: int) -> _Estimate:
        def change(offset: float) -> Any:
            moved = z.copy()
            moved[i] += offset
            return function(moved) - center

        room = z[i] - bounds[0][i], bounds[1][i] - z[i]
        estimate = functools.partial(_estimate, change, center, z[i], room=room, eps=eps)
        return _best_estimate(estimate, eps ** (1 / 3) * (abs(z[i]) or 1.0), eps)

    return [along(i) for i in range(z.size)]


def repaired(
    function: Callable[[Array], PyTree], region: Region, z: Array, value: PyTree, jacobian: PyTree
) -> PyTree:
    """The Jacobian, with differences in place of entries that are NaN where the value is finite.

    That happens where the chain rule meets 0 × ∞, as for (d / m)ʰ at d = 0. Differences over two
    steps that disagree show a slope that really is infinite, which is left as it is.
    """
    eps = epsilon(z)
    steps = eps ** (1 / 3) * positive_or(xp.abs(z), 1) * identity(z.size, z.dtype)
    moves = xp.stack([steps, -steps, steps / 64, -steps / 64]).reshape(-1, z.size)
    points = region.project(z + moves)
    lengths = xp.sum(points - z, axis=1).reshape(4, z.size)

    def mend(center: Array, rows: Array, nearby: Array) -> Array:
        changes = nearby.reshape(4, *rows.shape) - center
        spans = xp.where(xp.isfinite(changes), lengths.reshape(4, -1, *[1] * center.ndim), 0)
        changes = xp.where(spans == 0, 0, changes)
        coarse, fine = (
            (changes[i] - changes[i + 1]) / positive_or(spans[i] - spans[i + 1], np.nan)
            for i in (0, 2)
        )
        noise = 8 * eps * xp.abs(center) / (spans[2] - spans[3])
        agree = xp.abs(coarse - fine) <= 0.01 * xp.abs(coarse) + noise
        vanishes = xp.abs(fine) <= noise + 0.7 * xp.abs(coarse) * (center == 0)
        found = xp.where(agree, coarse, xp.where(vanishes, 0, rows))
        is_fixed = xp.all(lengths == 0, axis=0).reshape(-1, *[1] * center.ndim)
        return xp.where(xp.isfinite(rows), rows, xp.where(is_fixed, 0, found))

    return jax.tree.map(mend, value, jacobian, map_rows(function, points))
