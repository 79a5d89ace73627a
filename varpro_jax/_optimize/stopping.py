"""The one stopping rule.

A point has converged when the Newton step from it, taken with the Hessian or the Gauss–Newton
matrix, is negligible both in x and in the objective. Every comparison is between quantities of
the same unit, and none looks at the step that a solver happened to take.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.coordinates import SMALL, leafwise
from varpro_jax._linalg.dense import epsilon
from varpro_jax._optimize.problem import Point


class Outlook(NamedTuple):
    """What a quadratic model says lies between a point and the minimum."""

    step: Array
    decrease: Array
    scale: Array  # square roots of the diagonal of the curvature
    flat: Array  # the curvature is singular or negative in some direction
    saddle: Array  # it is negative


class Idleness(NamedTuple):
    """Counts the steps in a row that brought the minimum no nearer."""

    steps: Array
    least_decrease: Array

    @classmethod
    def first(cls, x: Array) -> "Idleness":
        return cls(jnp.int32(0), jnp.full((), jnp.inf, x.dtype))

    def after(self, old: Point, new: Point, outlook: Outlook) -> "Idleness":
        nearer = (old.value - new.value > old.rounding) | (
            outlook.decrease < 0.8 * self.least_decrease
        )
        return Idleness(
            jnp.where(nearer, 0, self.steps + 1),
            jnp.where(nearer, outlook.decrease, self.least_decrease),
        )


class Rule(eqx.Module):
    rtol: Array
    reach: Array  # the largest |x| so far, which gives meaning to "near zero"
    first_value: Array
    leaves: tuple[int, ...] = eqx.field(static=True)  # their sizes

    def after(self, point: Point, is_first: Array) -> "Rule":
        first_value = jnp.where(is_first, point.value, self.first_value)
        return Rule(self.rtol, jnp.maximum(self.reach, jnp.abs(point.x)), first_value, self.leaves)

    def has_converged(
        self, point: Point, outlook: Outlook, idleness: Idleness, stuck: Array
    ) -> Array:
        return (
            self.is_near(point, outlook)
            | ((idleness.steps >= 3) & is_unresolvable(point, outlook))
            | (stuck & self.is_near_enough_when_stuck(point, outlook))
        )

    def is_near(self, point: Point, outlook: Outlook, rtol: Any = None) -> Array:
        rtol = self.rtol if rtol is None else jnp.maximum(rtol, self.rtol)
        x, scale = jnp.abs(point.x), outlook.scale
        # In a large array, such as an image, an entry is judged by the size of the whole.
        slack = (
            rtol * (leafwise(jnp.max, x, self.leaves) if x.size > SMALL else x)
            + epsilon(x) * self.reach
        )
        blurred = scale * (jnp.abs(outlook.step) - slack) <= _blur(point, outlook)
        step_is_small = jnp.all((jnp.abs(outlook.step) <= slack) | ((scale > 0) & blurred))
        # A step can be small beside a large offset in x and still matter.
        gain_is_small = outlook.decrease <= self.negligible_gain(point, rtol)
        return step_is_small & (gain_is_small | is_unresolvable(point, outlook))

    def negligible_gain(self, point: Point, rtol: Any) -> Array:
        drop = jnp.nan_to_num(jnp.abs(self.first_value - point.value), posinf=0)
        return rtol * (point.size + rtol * drop)

    def is_near_enough_when_stuck(self, point: Point, outlook: Outlook) -> Array:
        """The allowance for functions with more error than rounding, such as ODE solutions."""
        loose = min(epsilon(point.x) ** (1 / 3), 1e-3)
        return self.is_near(point, outlook, loose) | is_unresolvable(point, outlook)


def _blur(point: Point, outlook: Outlook) -> Array:
    """The scaled step that rounding x itself amounts to."""
    return 2 * epsilon(point.x) * jnp.linalg.norm(outlook.scale * point.x)


def is_unresolvable(point: Point, outlook: Outlook) -> Array:
    """Whether what is left to gain is lost in the rounding of the objective."""
    return outlook.decrease <= point.rounding + _blur(point, outlook) ** 2


def tolerance(rtol: Any, like: Array) -> Array:
    """The user's rtol, or where that is NaN a default that follows the dtype."""
    rtol = jnp.asarray(rtol, like.dtype)
    return jnp.where(jnp.isnan(rtol), epsilon(like) ** (2 / 3), rtol)


def measured_decrease(old: Point, new: Point) -> Array:
    """How much the objective fell, from the gradients where the values cannot tell."""
    by_values = old.value - new.value
    by_slopes = -0.5 * jnp.sum((old.gradient + new.gradient) * (new.x - old.x))
    return jnp.where(jnp.abs(by_values) <= old.rounding, by_slopes, by_values)
