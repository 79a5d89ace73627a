"""Derivatives by finite differences, where automatic ones are missing or NaN."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._linalg.dense import identity, positive_or
from varpro_jax._linalg.differences import central_step, difference
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import irregular

_MOST_TRIALS = 5

Function = Callable[[Any], np.ndarray]  # between vectors
Bounds = tuple[np.ndarray, np.ndarray]


class _Estimate(NamedTuple):
    slope: np.ndarray
    bend: float  # the change of the slope over one step, relative to the slope
    noise: float  # the relative error that noise in the values leaves in the slope

    @property
    def error(self) -> float:
        return self.bend**2 + self.noise


class _Line(NamedTuple):
    """The function along one parameter."""

    function: Function
    z: np.ndarray
    center: np.ndarray  # the value at z
    entry: int
    bounds: Bounds
    eps: float  # the noise of each value, relative to itself
    floor: float  # and the noise that even a small value has

    def _chord(self, offset: float) -> np.ndarray:
        moved = self.z.copy()
        moved[self.entry] += offset
        return difference(self.function(moved), self.center, offset)

    def estimate(self, step: float) -> _Estimate:
        """The slope of the parabola through three points, which are on one side if they must be."""
        at, center = self.z[self.entry], self.center
        room = at - self.bounds[0][self.entry], self.bounds[1][self.entry] - at
        for offsets in _offsets(step, *room):
            a, b = (at + offsets[0]) - at, (at + offsets[1]) - at  # as rounding makes them
            if a == 0 or a == b:
                continue
            first, second = self._chord(a), self._chord(b)
            slope = first * (b / (b - a)) - second * (a / (b - a))
            # The model may be NaN at points that are deleted.
            moved = ((first != 0) | (second != 0)) & np.isfinite(center)
            size = np.abs(slope[moved]).max(initial=0)
            if size == 0:
                return _Estimate(slope, *((np.inf, 0.0) if moved.any() else (0.0, np.inf)))
            if size < np.inf:
                bend = np.abs((second - first)[moved]).max() / size * abs(a / (b - a))
                noise = max(self.eps * np.abs(center[moved]).max(), self.floor)
                return _Estimate(slope, bend, noise / (abs(a) * size))
        return _Estimate(np.full_like(center, np.nan if max(room) > 0 else 0), np.inf, np.inf)

    def best_estimate(self) -> _Estimate:
        """With the step adjusted until truncation and noise are both small."""
        size, wanted = abs(self.z[self.entry]), central_step(self.eps)
        step = first_step = wanted * (size or 1.0)
        best = latest = self.estimate(step)
        for _ in range(_MOST_TRIALS):
            if best.error < slope_precision(self.eps):
                return best
            if latest.bend**2 >= latest.noise:
                factor = max(wanted / latest.bend, (latest.noise / latest.bend**2) ** (1 / 3), 1e-4)
            else:
                factor = min((latest.noise / max(latest.bend, self.eps) ** 2) ** (1 / 3), 1e3)
            if 0.5 < factor < 2:
                break
            step *= factor
            latest = self.estimate(step)
            if step > 0.1 * max(size, 1) and latest.bend > 0.5:
                break  # what the function does so far away says nothing of its slope here
            best = min(best, latest, key=lambda own: own.error)
        if _is_rough(best, self.eps):  # it may jump, as an ODE's solution does with its step count
            longer = self.estimate(30 * first_step), self.estimate(1000 * first_step)
            best = min(best, *longer, key=lambda own: own.error)
        if best.noise >= 1:  # the parameter has no effect that the values can show
            return best._replace(slope=0 * best.slope)
        return best


def slope_precision(eps: float) -> float:
    """The error that is accepted in a difference of values with this noise.

    The best step leaves eps^(2/3). The rest is a margin, which mostly saves a second trial.
    """
    return eps**0.5


def _is_rough(estimate: _Estimate, eps: float) -> bool:
    """Whether the slope changes over a step by far more than that of a smooth function does."""
    return estimate.bend > max(1e-3, 20 * central_step(eps))


def _offsets(step: float, below: float, above: float) -> Iterator[tuple[float, float]]:
    """To both sides if there is room, and then to one, in case the model is NaN on the other."""
    if min(below, above) >= step:
        yield step, -step
    for offset in sorted([min(step, above / 2), -min(step, below / 2)], key=abs, reverse=True):
        yield offset, 2 * offset


def jacobian_by_differences(
    function: Function, z: Any, center: Any, bounds: Bounds, eps: float, noise: float = 0.0
) -> np.ndarray:
    """The rows ∂function/∂zᵢ of a vector function in NumPy, whose value at z is `center`.

    `eps` is that of the values' type, and `noise` is any more, relative to their norm. A step in
    proportion to the parameter does not suit a narrow peak at a large offset, or a parameter near
    zero, so each parameter gets the step that suits it.
    """
    eps, floor = max(eps, noise), 0.0
    if noise:
        floor = noise * np.sqrt(np.mean(np.abs(np.nan_to_num(center)) ** 2))

    def estimates_at(z: Any, center: Any) -> list[_Estimate]:
        lines = (_Line(function, z, center, i, bounds, eps, floor) for i in range(z.size))
        return [line.best_estimate() for line in lines]

    estimates = estimates_at(z, center)
    if any(_is_rough(own, eps) for own in estimates):
        # Differences across a kink mix its two sides. From just beside it they are all of one.
        beside = np.clip(z + 20 * eps**0.5 * z * irregular(z), *bounds)
        others = estimates_at(beside, function(beside))
        estimates = min(estimates, others, key=lambda each: max(own.bend for own in each))
    return np.array([own.slope for own in estimates], center.dtype).reshape(z.size, center.size)


def repaired(
    function: Callable[[Array], PyTree],
    region: Region,
    z: Array,
    value: PyTree,
    jacobian: PyTree,
    eps: float,
) -> PyTree:
    """The Jacobian, with differences in place of entries that are NaN where the value is finite.

    That happens where the chain rule meets 0 × ∞, as for (d / m)ʰ at d = 0. Differences over two
    steps that disagree show a slope that really is infinite, which is left as it is. `eps` is the
    precision of the values.
    """
    steps = central_step(eps) * positive_or(xp.abs(z), 1) * identity(z.size, z.dtype)
    moves = xp.stack([steps, -steps, steps / 64, -steps / 64]).reshape(-1, z.size)
    points = region.project(z + moves)
    lengths = xp.sum(points - z, axis=1).reshape(4, z.size)

    def mend(center: Array, rows: Array, nearby: Array) -> Array:
        changes = nearby.reshape(4, *rows.shape) - center
        spans = xp.where(xp.isfinite(changes), lengths.reshape(4, -1, *[1] * center.ndim), 0)
        changes = xp.where(spans == 0, 0, changes)
        coarse, fine = (
            difference(changes[i], changes[i + 1], positive_or(spans[i] - spans[i + 1], np.nan))
            for i in (0, 2)
        )
        noise = 8 * eps * xp.abs(center) / (spans[2] - spans[3])
        agree = xp.abs(coarse - fine) <= 0.01 * xp.abs(coarse) + noise
        vanishes = xp.abs(fine) <= noise + 0.7 * xp.abs(coarse) * (center == 0)
        found = xp.where(agree, coarse, xp.where(vanishes, 0, rows))
        is_fixed = xp.all(lengths == 0, axis=0).reshape(-1, *[1] * center.ndim)
        return xp.where(xp.isfinite(rows), rows, xp.where(is_fixed, 0, found))

    return jax.tree.map(mend, value, jacobian, map_rows(function, points))
