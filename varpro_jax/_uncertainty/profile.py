"""Profile-likelihood intervals.

An end of the interval for one entry is where the root of the deviance, with that entry held and
all the others fitted again, reaches its critical value. For a linear model that root is a straight
line in the distance from the estimate, so a secant search needs only a few fits.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import without_derivatives
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import FALSE, integer, map_rows, select, while_loop, xp
from varpro_jax._linalg.dense import epsilon, positive_or
from varpro_jax._optimize.bracket import Bracket
from varpro_jax._optimize.constraints import Bounds
from varpro_jax._optimize.loop import Best, Task
from varpro_jax._optimize.status import Status, has_usable_point
from varpro_jax._problem.groups.layout import split_local
from varpro_jax._uncertainty.errors import Interval
from varpro_jax._uncertainty.population import posterior_of
from varpro_jax._uncertainty.solution import AtSolution, Fitted

_MOST_FITS = 60  # for one end
_MOST_FAILURES = 6
_FARTHEST = 1e8  # in first guesses; an interval that is open this far is taken as infinite


class _Inside(NamedTuple):
    """A refit within the interval."""

    distance: Array
    root: Array
    x: Array


class _Search(NamedTuple):
    bracket: Bracket  # in the distance from the estimate
    farthest: _Inside
    has_levelled: Array  # the root has all but stopped rising
    result: Array  # NaN until the end is found
    fits: Array
    failures: Array


def held_at(at: AtSolution, start: Array, index: Any, value: Array) -> Best:
    """The fit again, with one entry of x held at a value, or at its bound."""
    is_held = xp.arange(start.size) == index
    start = at.region.project(xp.where(is_held, value, start))
    bounds = (xp.where(is_held, start, limit) for limit in at.region.limits(start))
    task = Task(at.solved_problem, Bounds(*bounds), at.task.solver, start, at.solved_theta)
    return task.run().best


def profile(fitted: Fitted, level: Any) -> Interval:
    return without_derivatives(_profile, "fit.profile", fitted, level)


def _profile(fitted: Fitted, level: Any) -> Interval:
    at = posterior_of(fitted)
    if not at.region.is_box:
        raise ValueError("fit.profile takes no constraint other than vp.Box. Use fit.bootstrap.")
    x, unit, size = at.x, at.problem.coordinates.unit, at.problem.shared_size
    critical, least = at.critical(level), at.solved_problem.value(x, at.solved_theta)
    weight = at.profile_weight(critical)
    guesses = positive_or(critical * at.x_errors() / unit, positive_or(0.1 * xp.abs(x), 0.1))

    def end(index: Array, side: Array) -> Array:
        return _Walk(at, index, side, guesses[index], least, weight, critical).end()

    sides = xp.repeat(xp.array([-1, 1], x.dtype), size)
    ends = map_rows(end, xp.tile(xp.arange(size), 2), sides, together=False).reshape(2, size)
    ends = xp.pad(ends, [(0, 0), (0, x.size - size)])
    ends = xp.where(at.unmeasured & at.success, xp.stack(at.region.limits(x)), ends)
    return Interval(*(_shared_part(at, row * unit) for row in ends))


def _shared_part(at: AtSolution, values: Array) -> PyTree:
    """Values for the solver's entries, shaped like x and with None for each `vp.Local`."""
    tree = at.arranged(values, at.estimates()[1])[0]
    if not at.problem.has_local_x:
        return tree
    layout = at.problem.layout
    return split_local(layout.parts, layout.structure, tree)[0]


class _Walk(NamedTuple):
    """The search for one end of the interval of one entry."""

    at: AtSolution
    entry: Array
    side: Array
    guess: Array  # of the distance
    least: Array  # the objective at the estimate
    weight: Array  # which makes twice its rise the deviance
    critical: Array

    def end(self) -> Array:
        zero, count = xp.zeros_like(self.least), integer(0)
        origin = _Inside(zero, zero, self.at.x)
        bracket = Bracket.above_zero(zero + self.guess, -self.critical)

        def is_open(search: _Search) -> Array:
            may_go_on = (search.fits < _MOST_FITS) & (search.failures < _MOST_FAILURES)
            return xp.isnan(search.result) & may_go_on & self.at.success

        first = _Search(bracket, origin, FALSE, zero + np.nan, count, count)
        return while_loop(is_open, self._refit, first).result

    def _refit(self, search: _Search) -> _Search:
        x, critical, farthest = self.at.x, self.critical, search.farthest
        lower, upper = self.at.region.limits(x)
        bound = xp.where(self.side > 0, upper[self.entry], lower[self.entry])
        room = xp.abs(bound - x[self.entry])
        distance = xp.minimum(search.bracket.trial, room)
        value = xp.where(distance < room, x[self.entry] + self.side * distance, bound)

        best = held_at(self.at, farthest.x, self.entry, value)
        # If another entry runs to infinity, the objective is still as low as it can be.
        is_least = (best.status == Status.CONVERGED) | (best.status == Status.DIVERGED)
        root = xp.sqrt(xp.maximum(2 * self.weight * (best.value - self.least), 0))
        # Any point this low is inside, whether or not it is a minimum.
        is_inside = has_usable_point(best.status) & (root < critical)
        excess = xp.where(is_least | is_inside, root - critical, np.nan)
        bracket = search.bracket._replace(trial=distance).after(excess, 3 * distance)

        is_critical = xp.abs(excess) <= 4 * epsilon(x) ** 0.5 * critical
        is_jump = (bracket.width <= 8 * epsilon(x) * xp.abs(value)) & ~is_inside
        is_found = is_least & (is_critical | is_jump)
        # Far along a level valley, the others overflow or cannot keep up, and the refit is lost.
        is_lost = ~is_inside & ((best.status != Status.CONVERGED) | best.flat)
        is_far = is_inside & ((distance >= room) | (distance > _FARTHEST * self.guess))
        result = xp.where(is_far | (is_lost & search.has_levelled), bound, np.nan)

        is_level = root - farthest.root < 0.01 * (critical - root)
        is_level = is_level & (distance > 2 * farthest.distance)
        # From far out on an asymptote, the next refit could not find its way back.
        start = xp.where(best.status == Status.DIVERGED, farthest.x, best.x)
        return _Search(
            bracket=bracket,
            farthest=select(is_inside, _Inside(distance, root, start), farthest),
            has_levelled=xp.where(is_inside, is_level, search.has_levelled),
            result=xp.where(is_found, value, result),
            fits=search.fits + 1,
            failures=search.failures + xp.int32(best.status == Status.MAX_STEPS),
        )
