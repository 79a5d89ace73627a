"""How much noise a black box has, from its values at five points on a line.

A fourth difference of evenly spaced values removes any cubic, so over a short line it leaves only
noise: that of rounded outputs, of a narrower type inside the function, or of a simulation. The
line can be wrong in two ways. If it is too long, the function's own shape is left as well. If it is
too short, rounded outputs do not change at all. Noise is therefore what stays the same from one
length to the next, while the shape's share falls with the fourth power of the length.
"""

import itertools
from typing import NamedTuple

import numpy as np

from varpro_jax._forward.differences import Bounds, Function
from varpro_jax._optimize.face import irregular

# Spacings of the points, relative to the parameters. The first trial is near a difference's step.
_FIRST = 2.0**-20
_LADDER = 2.0 ** -np.arange(5, 45, 5)
# Noise up to so many epsilons is the rounding of an ordinary formula, which solvers allow for.
_ORDINARY = 100

# Differences of orders two and four, scaled so that each gives the deviation of white noise.
_SECOND = np.array([0, 1, -2, 1, 0]) / 6**0.5
_FOURTH = np.array([1, -4, 6, -4, 1]) / 70**0.5
_END_TO_END = np.array([-1, 0, 0, 0, 1])


class _Differences(NamedTuple):
    """Their norms, relative to that of the values."""

    change: float
    second: float
    fourth: float


def _differences(function: Function, z: np.ndarray, bounds: Bounds, spacing: float) -> _Differences:
    lower, upper = bounds
    step = spacing * (0.75 + 0.25 * irregular(z)) * np.where(z == 0, 1, np.abs(z))
    ahead, behind = np.minimum(step, (upper - z) / 5), np.minimum(step, (z - lower) / 5)
    step = np.where(ahead >= behind, ahead, -behind)
    # The points must be evenly spaced to the last digit, or their own rounding would show.
    last_digit = 2 * np.spacing(np.abs(z) + 4 * np.abs(step))
    z, step = np.trunc(z / last_digit) * last_digit, np.trunc(step / last_digit) * last_digit
    values = np.array([function(np.clip(z + i * step, lower, upper)) for i in range(5)])
    values = values[:, np.isfinite(values).all(axis=0)]
    values = values / np.abs(values).max(initial=0)
    combined = np.array([_END_TO_END, _SECOND, _FOURTH]) @ (values - values[0])
    return _Differences(*np.linalg.norm(combined, axis=1) / np.linalg.norm(values[0]))


def noise_near(
    function: Function, z: np.ndarray, bounds: Bounds, eps: float, declared: float = 0.0
) -> float:
    """The noise in the values, relative to their norm, or zero if it is only that of `eps`.

    `declared` is the user's own figure. It is taken unless the function is plainly smoother, as
    it is often given only to lengthen the steps of another library's differences.
    """
    ordinary = _ORDINARY * eps
    if not z.size:
        return 0.0
    if declared > ordinary:
        # The errors of a rounded parameter may happen to lie on a line at one spacing.
        for spacing in np.minimum([declared**0.5, declared**0.75, declared], _LADDER[0]):
            found = _differences(function, z, bounds, spacing)
            if found.change == 0 or found.fourth > max(0.1 * found.second, ordinary):
                return max(declared, noise_near(function, z, bounds, eps))
    first = _differences(function, z, bounds, _FIRST)
    if first.change > 0 and first.fourth <= ordinary:
        return 0.0
    ladder = (_differences(function, z, bounds, spacing) for spacing in _LADDER)
    for longer, shorter in itertools.pairwise(ladder):
        if longer.fourth <= ordinary:
            break
        # A peak that is narrower than the spacing looks like noise too, but as large as the change.
        if longer.change > 10 * longer.fourth and shorter.fourth > longer.fourth / 8:
            return float(min(longer.fourth, 2 * shorter.fourth))
    return 0.0
