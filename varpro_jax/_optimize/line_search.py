"""The search for the length of a step, one trial for each pass of the loop.

It takes the first trial that meets the strong Wolfe conditions: the objective has fallen by some
share of what the gradient promised, and its slope along the path has shrunk. Until then it seeks
the root of that slope. Slopes are taken along the chord from the origin to the trial, so the search
also holds on a path that a constraint bends.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import integer, xp
from varpro_jax._linalg.dense import epsilon
from varpro_jax._optimize.bracket import Bracket
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.problem import Point
from varpro_jax._optimize.status import first_that_holds


class Verdict(enum.IntEnum):
    GO_ON = 0
    ACCEPT = 1  # the trial that was just evaluated
    FAIL = 2


class Wolfe(NamedTuple):
    """When a trial is good enough."""

    least_share: Any  # of the promised fall
    most_slope: Any  # beside that at the origin; on a parabola, the relative error of the length


class LineSearch(NamedTuple):
    direction: Array
    bracket: Bracket
    best_length: Array  # zero until a trial is lower than the origin
    best_value: Array
    trials: Array

    @classmethod
    def along(cls, direction: Array, origin: Point) -> "LineSearch":
        one = xp.ones_like(origin.value)
        direction = xp.where(xp.all(xp.isfinite(direction)), direction, 0)
        return cls(direction, Bracket.above_zero(one, -1), 0 * one, origin.value, integer(0))

    @property
    def length(self) -> Array:
        return self.bracket.trial

    def target(self, origin: Point, region: Region) -> Array:
        step = self.length * self.direction
        if region.is_whole or region.is_subspace:  # whose directions stay within it
            return origin.x + step
        # The excess keeps a step that was aimed at a bound from being rounded short of it.
        return region.project(origin.x + step * (1 + 4 * epsilon(step)))

    def after(
        self, origin: Point, trial: Point, region: Region, wolfe: Wolfe, most_trials: Any
    ) -> tuple["LineSearch", Array]:
        """The search after a trial, and its `Verdict`."""
        chord = trial.x - origin.x
        promised = xp.abs(xp.sum(origin.gradient * chord))
        share = (origin.value - trial.value) / promised
        share = xp.where(trial.usable, xp.where(xp.isnan(share), 0, share), np.nan)
        has_fallen = share >= wolfe.least_share
        # An entry that has reached its bound moves no further, however steep its slope.
        onward = xp.where(region.free(trial.x, trial.gradient), chord, 0)
        slope = xp.sum(trial.gradient * onward) / promised
        # A trial that is too high may lie beyond a hill, so a parabola's slope stands in there.
        slope = xp.where(has_fallen & (promised > 0), slope, 1 - 2 * share)

        is_best = trial.usable & (trial.value <= self.best_value) & (trial.value < origin.value)
        best_length = xp.where(is_best, self.length, self.best_length)
        best_value = xp.where(is_best, trial.value, self.best_value)

        bracket = self.bracket.after(slope, 3 * self.length)
        # Far beyond the minimum the objective is no parabola, and its secant can be far out.
        shorter = xp.clip(bracket.trial, 0.1 * self.length, 0.5 * self.length)
        length = xp.where(best_length == 0, shorter, bracket.trial)

        is_unresolved = ~(-self.length * xp.sum(origin.gradient * self.direction) > origin.rounding)
        has_levelled = (slope < 0) & ~(trial.value < self.best_value)  # as against a constraint
        is_narrow = bracket.width < xp.minimum(0.1, wolfe.most_slope) * bracket.low  # as on a kink
        is_spent = (self.trials + 1 >= most_trials) | is_unresolved | has_levelled | is_narrow
        is_return = self.length == self.best_length
        cases = [
            (has_fallen & (xp.abs(slope) <= wolfe.most_slope), Verdict.ACCEPT),
            (is_return & trial.usable, Verdict.ACCEPT),
            (is_spent & is_best, Verdict.ACCEPT),
            (is_return | (is_spent & (best_length == 0)), Verdict.FAIL),
        ]
        # A search that is spent returns to its best trial.
        bracket = bracket._replace(trial=xp.where(is_spent, best_length, length))
        search = LineSearch(self.direction, bracket, best_length, best_value, self.trials + 1)
        return search, first_that_holds(cases, Verdict.GO_ON)
