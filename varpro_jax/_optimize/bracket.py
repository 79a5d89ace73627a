"""The one bracketed search, for the root of a function that rises through zero.

It takes secant steps, which converge fast on a smooth function, and bisects where they make poor
progress, which converges on any. It evaluates nothing, so its caller can take a whole fit, or one
pass of a loop, for each value.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import xp


class Bracket(NamedTuple):
    trial: Array  # where the next value is wanted
    low: Array  # the root lies between these, either of which may be infinite
    high: Array
    last: Array  # the previous trial and its value, or NaN
    last_value: Array

    @classmethod
    def around(cls, trial: Array) -> "Bracket":
        """For a root on either side of the first trial."""
        unknown, endless = xp.full_like(trial, np.nan), xp.full_like(trial, np.inf)
        return cls(trial, -endless, endless, unknown, unknown)

    @classmethod
    def above_zero(cls, trial: Array, value_at_zero: Any) -> "Bracket":
        """For a positive root of a function that is negative at zero."""
        zero = xp.zeros_like(trial)
        return cls(trial, zero, zero + np.inf, zero, zero + value_at_zero)

    @property
    def width(self) -> Array:
        return self.high - self.low

    def after(self, value: Array, longest: Any) -> "Bracket":
        """Given the value at the trial. NaN counts as above zero.

        Until the root is enclosed, the next trial is at most `longest` away.
        """
        trial, is_below = self.trial, value < 0
        low, high = xp.where(is_below, trial, self.low), xp.where(is_below, self.high, trial)
        slope = (value - self.last_value) / (trial - self.last)
        step = xp.where((slope > 0) & (slope < np.inf), -value / slope, np.nan)

        blind = xp.where(is_below, longest, -longest).astype(trial.dtype)
        onward = trial + xp.where(xp.abs(step) < longest, step, blind)

        secant = trial + step
        has_gained = (xp.abs(value) < 0.7 * xp.abs(self.last_value)) | (
            high - low < 0.4 * self.width
        )
        within = xp.where(has_gained & (secant > low) & (secant < high), secant, (low + high) / 2)
        return Bracket(xp.where(xp.isinf(high - low), onward, within), low, high, trial, value)
