"""Entries of x that run to infinity, or fade until they have no effect.

Neither kind lets a descent end by the stopping rule, and neither must pass for a minimum. There
are two signs, and each is only a suspicion, which the loop then puts to a test.

An entry *fades* when changing it by its own size no longer changes the objective, as a rate does
once its decay is over within one sample. The solver holds it and finishes the others. The loop then
*probes* it: a runaway has higher values behind it and none ahead, while a redundant parameter has
the same value on both sides.

An entry *recedes* when the Newton step δ leads ever further out as it grows. If the model is smooth
in u = 1 / x and best at u*, then δ / x = 1 − u* / u. That stays below 1 if there is a minimum
ahead, and grows without limit if u* lies beyond zero. The loop then *leaps* far along the valley,
holds the entry there and fits the others. It is a runaway if the objective has fallen as that
foretold, or is lower and still falls by next to nothing.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import choose, integer, xp
from varpro_jax._linalg.dense import epsilon, positive_or
from varpro_jax._optimize.problem import Point
from varpro_jax._optimize.stopping import NewtonStep

_FAR = 16  # the factor by which a probe looks ahead, or behind if nothing better is known
_PROBES = 7  # of one entry: behind it, ahead of it, and five to find the edge of its plateau
_LEAST_RATIO = 0.2  # δ / x is 1 / p on the way to the limit of a power x⁻ᵖ
_LEAP_RATIO = 3


class Trend(NamedTuple):
    """What the descent so far has shown of each entry. A scale is the root of a curvature."""

    anchor: Array  # its value when it last had a clear effect
    anchor_scale: Array
    base: Array  # |x| when it began to recede
    base_ratio: Array  # δ / x then; infinite if it is not receding

    @classmethod
    def first(cls, x: Array) -> "Trend":
        return cls(x / _FAR, xp.zeros_like(x), xp.abs(x), xp.full_like(x, np.inf))

    def after(self, point: Point, step: Array, scale: Array, is_flat: Array) -> "Trend":
        x = point.x
        is_clear = (scale * x) ** 2 > 1e-4 * point.size + 100 * point.rounding
        ratio = step / x
        # Where the curvature is singular, the Newton step is mostly rounding.
        begins = ~is_flat & ~(ratio >= xp.maximum(0.5 * self.base_ratio, _LEAST_RATIO))
        return Trend(
            xp.where(is_clear, x, self.anchor),
            xp.where(is_clear | (self.anchor_scale == 0), scale, self.anchor_scale),
            xp.where(begins, xp.abs(x), self.base),
            xp.where(begins, xp.where(ratio >= _LEAST_RATIO, ratio, np.inf), self.base_ratio),
        )

    def anew(self) -> "Trend":
        """After a leap, an entry must show again that it recedes."""
        return self._replace(base_ratio=xp.full_like(self.base_ratio, np.inf))

    def faded(self, point: Point, scale: Array) -> Array:
        """The entries for a solver to hold. One that is on its way back is left free."""
        has_weakened = scale < 0.1 * self.anchor_scale  # which an entry that is just zero has not

        def is_lost() -> Array:
            returns = point.gradient * (point.x - self.anchor) > 0
            return has_weakened & _has_no_effect(point, scale) & ~returns

        return choose(xp.any(has_weakened), is_lost, has_weakened)

    def missing_curvature(self, point: Point, scale: Array) -> Array:
        """What JᵀJ lacks for an entry that nears zero, and on whose square the model depends.

        Its column of J vanishes with it, while the Hessian tends to the gradient over x.
        """
        share = xp.abs(point.x / self.anchor)
        is_even = (share < 0.3) & (scale < 3 * share * self.anchor_scale)
        return xp.where(is_even, positive_or(point.gradient / point.x, 0), 0)

    def doubtful(self, point: Point, scale: Array) -> Array:
        """The entries to probe at the end of a descent."""
        has_grown = (xp.abs(point.x) > xp.abs(self.anchor)) & (self.anchor != 0)
        return _has_no_effect(point, scale) & (has_grown | (scale < 0.1 * self.anchor_scale))

    def receding(self, x: Array, step: Array) -> Array:
        """The entries that are worth a leap."""
        is_far = step / x >= xp.maximum(4 * self.base_ratio, _LEAP_RATIO)
        # If u* is only just beyond zero, δ / x stays near 1 until rounding has taken over.
        is_persistent = (step / x >= 1.05) & (xp.abs(x) >= 100 * self.base)
        is_persistent = is_persistent & xp.isfinite(self.base_ratio)
        return (is_far & (xp.abs(x) >= 2 * self.base)) | is_persistent

    def receded(self, x: Array) -> Array:
        """The entries that receded a long way, and had not stopped when the curvature was lost.

        With exact data u* is zero, so δ / x never grows, and the descent runs on into rounding.
        """
        return xp.isfinite(self.base_ratio) & (xp.abs(x) >= 1e3 * self.base)

    def leap(
        self, point: Point, newton: NewtonStep, receding: Array, deadline: Array
    ) -> tuple[Array, "Leap"]:
        """A point far along the valley, and the test to make there."""
        x, step = point.x, newton.step
        ratio = xp.where(x == 0, 0, step / x)
        is_leader = xp.arange(x.size) == xp.argmax(xp.where(receding, ratio, 0))

        def of_leader(values: Array) -> Array:
            return xp.sum(xp.where(is_leader, values, 0))

        # δ / x has grown as some power of x. What is left to gain shrinks by that power.
        lead = of_leader(ratio)
        power = of_leader(xp.log(ratio / self.base_ratio) / xp.log(xp.abs(x) / self.base))
        left, power = newton.decrease * (2 * lead - 1) / lead**2, xp.maximum(power, 1)
        factor = xp.maximum((left / left_at_limit(point)) ** (1 / power), _FAR)
        # The others follow as whole powers of the leader, or as its logarithm, or tend to a limit.
        powers = xp.clip(xp.round(ratio / lead), -2, 2)
        follows = (ratio >= xp.maximum(2 * self.base_ratio, _LEAST_RATIO)) & (xp.abs(x) > self.base)
        shifted = x + step / lead * xp.where(follows, xp.log(factor), 1)
        target = xp.where(powers == 0, shifted, x * factor**powers)
        return target, Leap(is_leader, follows | (powers > 0), left / xp.round(power), deadline)


def left_at_limit(point: Point) -> Array:
    """What a leap aims to leave ungained. Further out, formulas like 1 − exp(−t / x) cancel."""
    return epsilon(point.x) ** (1 / 3) * point.size


def _has_no_effect(point: Point, scale: Array) -> Array:
    return xp.abs(point.gradient * point.x) + (scale * point.x) ** 2 <= point.rounding


class Leap(NamedTuple):
    """The test of receding entries."""

    held: Array  # the entry that the solver must keep still, while the test lasts
    suspects: Array  # the entries that run away if it succeeds
    expected: Array  # the gain, if the objective goes on falling as it has
    deadline: Array  # the step at which it is judged


class Probe(NamedTuple):
    """The test of faded entries, one at a time, with all the others at their best."""

    pending: Array  # the first of these is being tested
    made: Array  # how many probes of it so far
    edge: Array  # how far from its anchor towards x, in logarithms, the objective is still higher

    @classmethod
    def of(cls, pending: Array, x: Array) -> "Probe":
        return cls(pending, integer(0), xp.zeros((), x.dtype))

    def _entry(self) -> Array:
        return self.pending & (xp.arange(self.pending.size) == xp.argmax(self.pending))

    def _fraction(self) -> Array:
        return self.edge + xp.exp2(1 - self.made.astype(self.edge.dtype))

    def target(self, x: Array, anchor: Array) -> Array:
        behind = xp.where(x * anchor < 0, -anchor, anchor)
        # Ahead of an entry that faded towards zero lies the other sign.
        ahead = xp.where(xp.abs(x) > xp.abs(anchor), _FAR * x, -behind)
        # A long step may have passed over a minimum, which would lie at the edge of the plateau.
        between = behind * xp.abs(x / behind) ** self._fraction()
        moved = xp.where(self.made == 0, behind, xp.where(self.made == 1, ahead, between))
        return xp.where(self._entry(), moved, x)

    def after(self, x: Array, anchor: Array, is_higher: Array) -> tuple["Probe", Array]:
        """The test after a probe that was no lower, and the entry if it has proved a runaway."""
        entry = self._entry()
        has_grown = xp.any(entry & (xp.abs(x) > xp.abs(anchor)))
        is_redundant = (self.made == 0) & ~is_higher
        is_enclosed = (self.made == 1) & (is_higher | ~has_grown)
        is_runaway = self.made == _PROBES - 1
        is_over = is_redundant | is_enclosed | is_runaway
        edge = xp.where((self.made > 1) & is_higher, self._fraction(), self.edge)
        probe = Probe(
            self.pending & ~(entry & is_over),
            xp.where(is_over, integer(0), self.made + 1),
            xp.where(is_over, 0, edge),
        )
        return probe, entry & is_runaway
