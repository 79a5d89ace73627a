"""Profile-likelihood intervals."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._fitting.posterior import Fitted, Posterior
from varpro_jax._fitting.uncertainty import Interval
from varpro_jax._linalg.dense import epsilon, positive_or
from varpro_jax._linalg.staging import compiled, select, without_derivatives
from varpro_jax._optimize.constraints import Bounds
from varpro_jax._optimize.status import Status

_MOST_FITS = 60
_FARTHEST = 1e8  # in first guesses; an interval that is open this far is taken as infinite


class _Search(NamedTuple):
    """For the distance from the estimate at which the root of the deviance is critical."""

    distance: Array
    short: Array
    long: Array
    last_distance: Array
    last_root: Array
    x: Array
    result: Array
    steps: Array


@compiled
def profile(fitted: Fitted, level: Any) -> Interval:
    return without_derivatives(_profile, "fit.profile", fitted, level)


def _profile(fitted: Fitted, level: Any) -> Interval:
    posterior = Posterior(fitted)
    problem, x, unit = posterior.problem, posterior.x, posterior.problem.coordinates.unit
    if not posterior.region.is_box:
        raise ValueError("fit.profile takes no constraint other than vp.Box. Use fit.bootstrap.")
    endless = jnp.full_like(x, jnp.inf)
    lower, upper = posterior.region.project(-endless), posterior.region.project(endless)
    critical, least = posterior.critical(level), problem.value(x, fitted.theta)
    # For one unknown level the value is half the RSS, and this makes the deviance the F statistic.
    weight = (posterior.precision if problem.prior is None else 1) / posterior.inflation
    guesses = positive_or(
        critical * posterior.x_errors() / unit, positive_or(0.1 * jnp.abs(x), 0.1)
    )

    def end(which: tuple[Array, Array]) -> Array:
        index, side = which
        wall = jnp.where(side > 0, upper[index], lower[index])
        room = jnp.abs(wall - x[index])

        def refit(search: _Search) -> _Search:
            distance = jnp.minimum(search.distance, room)
            value = jnp.where(distance < room, x[index] + side * distance, wall)
            fixed = Bounds(lower.at[index].set(value), upper.at[index].set(value))
            task = fitted.setup.task(problem, fixed, search.x.at[index].set(value))
            best = eqx.tree_at(lambda t: t.warm, task, fitted.theta).run().best
            ok = best.status == Status.CONVERGED
            root = jnp.sqrt(jnp.maximum(2 * weight * (best.value - least), 0))
            inside = (best.status <= Status.STALLED) & (
                root < critical
            )  # any point this low will do
            short, long = select(inside, (distance, search.long), (search.short, distance))
            secant = distance + (critical - root) * (distance - search.last_distance) / (
                root - search.last_root
            )
            usable = ok & (secant > short) & (secant < jnp.minimum(long, 4 * distance))
            onward = jnp.where(
                usable, secant, jnp.where(jnp.isinf(long), 4 * distance, (short + long) / 2)
            )
            narrow = long - short <= 8 * epsilon(x) * jnp.abs(value)
            found = ok & (
                (jnp.abs(root - critical) <= 4 * epsilon(x) ** 0.5 * critical) | (narrow & ~inside)
            )
            result = jnp.where(inside & (distance > _FARTHEST * guesses[index]), wall, jnp.nan)
            result = jnp.where(found | (inside & (distance >= room)), value, result)
            return _Search(
                onward,
                short,
                long,
                distance,
                root,
                jnp.where(inside, best.x, search.x),
                result,
                search.steps + 1,
            )

        zero = jnp.zeros_like(least)
        start = _Search(
            guesses[index], zero, zero + jnp.inf, zero, zero, x, zero + jnp.nan, jnp.int32(0)
        )
        return jax.lax.while_loop(
            lambda s: jnp.isnan(s.result) & (s.steps < _MOST_FITS) & posterior.success, refit, start
        ).result

    sides = jnp.repeat(jnp.array([-1, 1], x.dtype), x.size)
    ends = jax.lax.map(end, (jnp.tile(jnp.arange(x.size), 2), sides)).reshape(2, -1)
    ends = jnp.where(posterior.unmeasured & posterior.success, jnp.stack([lower, upper]), ends)
    return Interval(*(problem.coordinates.unravel(row * unit, keep_others=False) for row in ends))
