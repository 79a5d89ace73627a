"""Profile-likelihood intervals."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import without_derivatives
from varpro_jax._jax.namespace import integer, map_rows, select, while_loop, xp
from varpro_jax._linalg.dense import epsilon, positive_or
from varpro_jax._optimize.constraints import Bounds
from varpro_jax._optimize.loop import Best, Task
from varpro_jax._optimize.status import Status
from varpro_jax._uncertainty.errors import Interval
from varpro_jax._uncertainty.population import posterior_of
from varpro_jax._uncertainty.posterior import AtSolution, Fitted

_MOST_FITS = 60
_FARTHEST = 1e8  # in first guesses; an interval that is open this far is taken as infinite


class _Search(NamedTuple):
    """For the distance from the estimate at which the root of the deviance is critical."""

    distance: Array  # to try next
    short: Array  # the longest that is known to be inside the interval
    long: Array  # the shortest that is not
    last_distance: Array
    last_root: Array
    x: Array
    result: Array  # NaN until the end is found
    steps: Array


def held_at(at: AtSolution, start: Array, index: Any, value: Array) -> Best:
    """The fit again, with one entry of x held at a value, or at its bound."""
    is_held, endless = xp.arange(start.size) == index, xp.full_like(start, np.inf)
    start = at.region.project(xp.where(is_held, value, start))
    bounds = (xp.where(is_held, start, at.region.project(side)) for side in (-endless, endless))
    return Task(at.problem, Bounds(*bounds), at.task.solver, start, at.theta).run().best


def profile(fitted: Fitted, level: Any) -> Interval:
    return without_derivatives(_profile, "fit.profile", fitted, level)


def _profile(fitted: Fitted, level: Any) -> Interval:
    posterior = posterior_of(fitted)
    problem, x, unit = posterior.problem, posterior.x, posterior.problem.coordinates.unit
    if not posterior.region.is_box:
        raise ValueError("fit.profile takes no constraint other than vp.Box. Use fit.bootstrap.")
    endless = xp.full_like(x, np.inf)
    lower, upper = posterior.region.project(-endless), posterior.region.project(endless)
    critical, least = posterior.critical(level), problem.value(x, posterior.theta)
    weight = posterior.profile_weight(critical)
    guesses = positive_or(critical * posterior.x_errors() / unit, positive_or(0.1 * xp.abs(x), 0.1))

    def end(index: Array, side: Array) -> Array:
        bound = xp.where(side > 0, upper[index], lower[index])
        room = xp.abs(bound - x[index])

        def refit(search: _Search) -> _Search:
            distance = xp.minimum(search.distance, room)
            value = xp.where(distance < room, x[index] + side * distance, bound)
            best = held_at(posterior, search.x, index, value)
            ok = best.status == Status.CONVERGED
            root = xp.sqrt(xp.maximum(2 * weight * (best.value - least), 0))
            # Any point this low is inside, whether or not it is a minimum.
            inside = (best.status <= Status.STALLED) & (root < critical)
            short, long = select(inside, (distance, search.long), (search.short, distance))
            run, rise = distance - search.last_distance, root - search.last_root
            secant = distance + (critical - root) * run / rise
            usable = ok & (secant > short) & (secant < xp.minimum(long, 4 * distance))
            fallback = xp.where(xp.isinf(long), 4 * distance, (short + long) / 2)
            onward = xp.where(usable, secant, fallback)
            narrow = long - short <= 8 * epsilon(x) * xp.abs(value)
            is_critical = xp.abs(root - critical) <= 4 * epsilon(x) ** 0.5 * critical
            found = ok & (is_critical | (narrow & ~inside))
            result = xp.where(inside & (distance > _FARTHEST * guesses[index]), bound, np.nan)
            result = xp.where(found | (inside & (distance >= room)), value, result)
            start = xp.where(inside, best.x, search.x)
            return _Search(onward, short, long, distance, root, start, result, search.steps + 1)

        zero = xp.zeros_like(least)
        start = _Search(
            guesses[index], zero, zero + np.inf, zero, zero, x, zero + np.nan, integer(0)
        )
        return while_loop(
            lambda s: xp.isnan(s.result) & (s.steps < _MOST_FITS) & posterior.success, refit, start
        ).result

    sides = xp.repeat(xp.array([-1, 1], x.dtype), x.size)
    ends = map_rows(end, xp.tile(xp.arange(x.size), 2), sides, together=False).reshape(2, -1)
    ends = xp.where(posterior.unmeasured & posterior.success, xp.stack([lower, upper]), ends)
    return Interval(*(problem.coordinates.unravel(row * unit, keep_others=False) for row in ends))
