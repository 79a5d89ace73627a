"""Which parameters a black box is linear in, guessed from its values at a few points.

A guess can be wrong, as when the function is linear only in some range. So `holds_at` tests it
again at the solution.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from varpro_jax._models.layouts import Terms
from varpro_jax._optimize.face import irregular

Values = Callable[[np.ndarray], np.ndarray]  # f, from all its parameters to a vector

# A line may be missed by this many epsilons of the values on it.
_ROUNDING = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Stencil:
    """The values of the linear parameters c at which to call f = offset + basis @ c.

    They are the `base`, and the base with each entry in turn moved by its step, all within bounds.
    """

    linear: tuple[int, ...]  # their places among the parameters
    base: np.ndarray  # these two have an entry for every parameter
    steps: np.ndarray
    has_offset: bool = True  # if not, f is zero at the base, which saves that call
    ignored: frozenset[int] = frozenset()  # parameters that had no effect

    @classmethod
    def of_none(cls, count: int) -> "Stencil":
        return cls((), np.zeros(count), np.zeros(count))

    @functools.cached_property
    def is_linear(self) -> np.ndarray:
        return np.isin(np.arange(len(self.base)), self.linear)

    @functools.cached_property
    def _points(self) -> np.ndarray:
        moves = np.vstack([0 * self.steps, np.diag(self.steps)[self.is_linear]])
        return (self.base + moves)[0 if self.has_offset else 1 :]

    def __len__(self) -> int:
        return len(self._points)

    def sample(self, function: Values, nonlinear: np.ndarray) -> np.ndarray:
        """The function at each point of the stencil, along axis 0."""
        points = self._points.copy()
        points[:, ~self.is_linear] = nonlinear
        return np.array([function(point) for point in points])

    def features(self, samples: np.ndarray) -> Any:
        """From samples of shape (..., len(self), n): f if nothing is linear, or else its terms."""
        if not self.linear:
            return samples[..., 0, :]
        steps, base = self.steps[self.is_linear], self.base[self.is_linear]
        if not self.has_offset:
            return Terms((samples / steps[:, None]).swapaxes(-1, -2), None)
        at_base = samples[..., 0, :]
        basis = ((samples[..., 1:, :] - at_base[..., None, :]) / steps[:, None]).swapaxes(-1, -2)
        return Terms(basis, at_base - basis @ base)

    def holds_at(self, function: Values, parameters: np.ndarray, eps: float) -> bool:
        """Whether the terms give what f does."""
        if not self.linear:
            return True
        basis, offset = self.features(self.sample(function, parameters[~self.is_linear]))
        coef, offset = parameters[self.is_linear], 0 if offset is None else offset
        miss = np.abs(offset + basis @ coef - function(parameters)).max()
        return bool(miss <= _ROUNDING * eps * (np.abs(offset) + np.abs(basis) @ np.abs(coef)).max())


@dataclasses.dataclass(frozen=True, eq=False)
class Prober:
    function: Values
    bounds: tuple[np.ndarray, np.ndarray]
    eps: float  # of the function's type
    size: float  # of the data

    def _stencil_near(self, start: np.ndarray) -> Stencil:
        """For the parameters that f seems jointly affine in."""
        spread = 0.01 * irregular(start) * np.where(start == 0, 1, start)
        point = np.clip(start + spread, *self.bounds)  # where no term happens to vanish
        base, steps, ignored = np.clip(0.0, *self.bounds), np.zeros(len(point)), set()
        for i in range(len(point)):
            with contextlib.suppress(Exception):  # f may refuse a value that only a probe would try
                steps[i], has_effect = self._step_of(point, i)
                ignored |= {i} if steps[i] and not has_effect else set()
        stencil = Stencil((), base, steps, True, frozenset(ignored))

        def are_affine(linear: Sequence[int]) -> bool:
            trial = dataclasses.replace(stencil, linear=tuple(linear))
            inside = base + (0.6 + 0.3 * irregular(steps)) * steps
            return self._holds(trial, np.where(trial.is_linear, inside, point))

        # f is linear in each factor of a product, but not in both at once.
        linear = [i for i in range(len(point)) if steps[i] and i not in ignored]
        while len(linear) > 1 and not are_affine(linear):
            pairs = itertools.combinations(linear, 2)
            products = {i for pair in pairs if not are_affine(pair) for i in pair}
            linear = [i for i in linear if i not in products] if products else []
        stencil = dataclasses.replace(stencil, linear=tuple(linear))
        if not linear or base[linear].any():
            return stencil
        has_offset = self.function(np.where(stencil.is_linear, base, point)).any()
        return dataclasses.replace(stencil, has_offset=bool(has_offset))

    def best_stencil(self, points: Sequence[np.ndarray]) -> Stencil:
        """From the point at which most parameters show that they are linear.

        At a poor start a term may vanish, and with it any sign of what its amplitude does.
        """
        if len(points) == 1:
            return self._stencil_near(points[0])
        stencils, finite = [], []
        for point in points:
            with contextlib.suppress(Exception):
                finite += [point] if np.isfinite(self.function(point)).all() else []
                stencils.append(self._stencil_near(point))
        stencils.sort(key=lambda own: (-len(own.linear), len(own.ignored)))
        for stencil in stencils:
            # Overflow may spoil the test at a few points.
            if sum(self._holds(stencil, point) for point in finite) >= 0.85 * len(finite):
                return stencil
        return Stencil.of_none(len(points[0]))

    def _holds(self, stencil: Stencil, point: np.ndarray) -> bool:
        with contextlib.suppress(Exception):
            return stencil.holds_at(self.function, point, self.eps)
        return False

    def _step_of(self, point: np.ndarray, i: int) -> tuple[float, bool]:
        """The step for one parameter, which is zero if it is not linear, and whether f changes."""
        lower, upper = self.bounds[0][i], self.bounds[1][i]
        base = min(max(0.0, lower), upper)

        def at(value: float) -> np.ndarray:
            moved = point.copy()
            moved[i] = value
            return self.function(moved)

        def inside(step: float) -> float:
            ahead, behind = min(step, upper - base), min(step, base - lower)
            return ahead if ahead >= behind else -behind

        def is_on_line(value: float, found: np.ndarray) -> bool:
            allowed = _ROUNDING * self.eps * (np.abs(origin) + np.abs(change)).max()
            return bool(np.abs(found - origin - (value - base) / step * change).max() <= allowed)

        origin, step = at(base), inside(abs(point[i] - base) or 1.0)
        change = at(base + step) - origin
        effect, inner = np.abs(change).max(), base + 0.43 * step
        if step == 0 or not effect < np.inf or not is_on_line(inner, at(inner)):
            return 0.0, True
        # A step that changes f by more than its size leaves no rounding in the column. It grows by
        # stages, because f may never return from a huge nonlinear parameter, such as an ODE's rate.
        reach = max(self.size, np.abs(origin).max()) / effect if effect > 0 else 1e6
        longest = abs(inside(abs(step) * min(max(reach, 1), 1e30) * 16))
        while abs(step) < longest:
            before = base + step, origin + change
            step = inside(min(100 * abs(step), longest))
            change = at(base + step) - origin
            if not is_on_line(*before):
                return 0.0, True
        trials = np.clip(base + step * np.array([-0.37, 0.021]), lower, upper)
        if not all(is_on_line(value, at(value)) for value in (point[i], *trials)):
            return 0.0, True
        return step, bool(change.any())
