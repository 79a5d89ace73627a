"""The state of a solve, and its passage from one phase to the next.

A descent ends when the stopping rule holds or the solver can go no further. Its last point may
still be no minimum, so there are further phases, each of which tests one doubt:

    START → DESCENT ─ an entry recedes ──→ LEAP ─ a false alarm → DESCENT
               │                             └ a runaway → OVER
               ├ an entry has no effect ────→ PROBE ──┐
               ├ the curvature is singular → ESCAPE ──┴ finds a lower point → DESCENT
               └ no doubt is left → OVER

`runaway.py` explains leaps and probes. An escape is a second descent, from beside a point that may
be a saddle: by symmetry, a descent from where two terms coincide never separates them.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import FALSE, TRUE, choose, integer, rarely, select, when, xp
from varpro_jax._linalg.dense import epsilon, positive_or
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import irregular
from varpro_jax._optimize.problem import Point
from varpro_jax._optimize.runaway import Probe, Trend, left_at_limit
from varpro_jax._optimize.solvers.base import Progress
from varpro_jax._optimize.status import Status
from varpro_jax._optimize.stopping import Rule

_MOST_RESTARTS = 4  # leaps and escapes
# After a leap, cancellation may keep the other entries from converging. They get this many
# steps to settle, and then the leap is judged where it stands.
_LEAP_STEPS = 40


class Phase(enum.IntEnum):
    START = 0  # the first evaluation, which is not counted as a step
    DESCENT = 1
    LEAP = 2
    PROBE = 3
    ESCAPE = 4
    OVER = 5


class Best(NamedTuple):
    """The point that would be returned if the solve ended now, and its status."""

    x: Array
    value: Array
    gradient: Array
    warm_start: Any
    status: Array
    flat: Array  # the curvature is singular or negative there
    is_on_kink: Array  # so it has no derivative
    runaway: Array  # for each entry, the sign of the infinity that it runs to, or 0

    @classmethod
    def at(cls, progress: Progress, status: Array) -> "Best":
        point, is_usable = progress.point, progress.point.usable
        has_no_slope = xp.isfinite(point.value) & point.inner_ok
        return cls(
            x=point.x,
            value=xp.where(is_usable, point.value, np.inf),
            gradient=point.gradient,
            warm_start=point.warm_start,
            status=status,
            flat=xp.where(is_usable, progress.newton.flat | point.degenerate, has_no_slope),
            is_on_kink=progress.is_on_kink,
            runaway=xp.zeros(point.x.shape, np.int8),
        )


class Plan(NamedTuple):
    """What the loop does next."""

    phase: Array
    target: Array  # the point to evaluate
    fresh: Array  # the solver starts anew there
    restarts: Array
    beside: Array  # where an escape would start
    probe: Any  # a `Probe`, if the solve looks for runaways
    leap: Any  # a `Leap`, if its solver can also hold an entry

    def restarted(self, phase: Phase, target: Array) -> "Plan":
        return self._replace(phase=integer(phase), target=target, fresh=TRUE)

    def ended(self) -> "Plan":
        return self._replace(phase=integer(Phase.OVER))


class LoopState(NamedTuple):
    plan: Plan
    point: Point
    solver_state: Any
    rule: Rule
    trend: Any  # a `Trend`, if the solve looks for runaways
    best: Best
    steps: Array
    running: Array


def change_from_best(point: Point, state: LoopState) -> Array:
    """−1 or 1 if the point is clearly lower or higher than the best, and otherwise 0."""
    margin = 4 * point.rounding + state.rule.rtol * point.size
    change = point.value - state.best.value
    return xp.where(point.usable & (xp.abs(change) > margin), xp.sign(change), 0)


class Pass(NamedTuple):
    """One pass of the loop, once the solver has had its say."""

    region: Region
    start: Array
    old: Point  # where the solver stood before it
    progress: Progress
    has_ended: Array  # the solver is done with this phase
    state: LoopState  # with all but the phase brought up to date

    def outcome(self) -> tuple[Plan, Best]:
        """The next plan, and the best point."""
        plan, best = self.state.plan, self.state.best
        receding = self._receding()
        is_due = self.has_ended | (plan.phase == Phase.PROBE) | xp.any(receding)
        if plan.leap is not None:
            is_due = is_due | choose(plan.phase == Phase.LEAP, self._has_landed, FALSE)
        # Most descents end with no doubt, so a batch seldom runs the code of the other phases.
        is_sure = choose(self._ends_descent, self._is_sure, FALSE)
        change = rarely(lambda _: self._next_phase(receding))
        plan, best = when(is_due & ~is_sure, change, (plan, best))
        return plan._replace(phase=select(is_sure, integer(Phase.OVER), plan.phase)), best

    @property
    def _ends_descent(self) -> Array:
        return self.has_ended & (self.state.plan.phase == Phase.DESCENT)

    def _is_sure(self) -> Array:
        state = self.state
        if state.trend is None:
            return ~state.best.flat
        doubtful = state.trend.doubtful(state.point, self.progress.newton.scale)
        return ~state.best.flat & ~xp.any(doubtful)

    def _receding(self) -> Array:
        """The entries that are worth a leap now."""
        plan, point, newton = self.state.plan, self.state.point, self.progress.newton
        if plan.leap is None:
            return FALSE
        # While the objective falls fast, the other entries may yet turn this one back.
        gain = self.old.value - point.value
        is_crawling = (gain > 0) & (gain < 0.02 * point.size)
        may_leap = (plan.phase == Phase.DESCENT) & (plan.restarts < _MOST_RESTARTS)
        return choose(
            is_crawling & may_leap & ~newton.flat,
            lambda: self.state.trend.receding(point.x, newton.step) & self._is_open(point.x),
            xp.zeros(point.x.shape, bool),
        )

    def _has_landed(self) -> Array:
        """Whether to judge a leap. So far out, cancellation may defeat the stopping rule."""
        point, progress = self.state.point, self.progress
        is_near = progress.newton.decrease < epsilon(point.x) ** 0.5 * point.size
        is_late = self.state.steps >= self.state.plan.leap.deadline
        return (is_near & (progress.trial.value > point.value)) | is_late

    def _next_phase(self, receding: Array) -> tuple[Plan, Best]:
        plan, best, phase = self.state.plan, self.state.best, self.state.plan.phase
        if self.start.size == 0:
            return plan.ended(), best
        is_judged = self._ends_descent
        plan, best = choose(is_judged, self._after_descent, (plan, best))
        if plan.probe is not None:
            plan, best = choose(phase == Phase.PROBE, self._after_probe, (plan, best))
            is_judged = is_judged | (phase == Phase.PROBE)
        following = choose(is_judged, lambda: self._next_test(plan, best), plan.ended())
        if plan.leap is None:
            return following, best
        leaps = xp.any(receding) & ~self.has_ended
        following = choose(leaps, lambda: self._leap(receding), following)
        return choose(phase == Phase.LEAP, self._after_leap, (following, best))

    def _after_descent(self) -> tuple[Plan, Best]:
        point, newton = self.state.point, self.progress.newton
        trend, best = self.state.trend, self.state.best
        plan = self.state.plan._replace(beside=self._beside())
        if trend is None:
            return plan, best
        is_at_rest = newton.is_dense & (best.status <= Status.STALLED) & point.usable
        free = self.region.free(point.x, point.gradient) & is_at_rest
        faded = trend.doubtful(point, newton.scale) & free
        has_receded = trend.receded(point.x) & free & newton.flat & ~faded
        best = self._with_runaways(best._replace(flat=best.flat | xp.any(faded)), has_receded)
        return plan._replace(probe=Probe.of(faded, point.x)), best

    def _after_probe(self) -> tuple[Plan, Best]:
        state, best = self.state, self.state.best
        is_higher = change_from_best(state.point, state) > 0
        probe, found = state.plan.probe.after(best.x, state.trend.anchor, is_higher)
        # A solve that could not leave a plateau has run nowhere.
        found = found & ((best.status != Status.STALLED) | (best.x != self.start))
        return state.plan._replace(probe=probe), self._with_runaways(best, found)

    def _next_test(self, plan: Plan, best: Best) -> Plan:
        """A probe or an escape, if a doubt about the best point is left."""
        is_singular = best.flat & (best.status != Status.DIVERGED)
        # A start with a value and no slope, as of √x at zero, gets one escape too.
        may_escape = plan.restarts < xp.where(xp.isinf(best.value), 1, _MOST_RESTARTS)
        escape = plan.restarted(Phase.ESCAPE, plan.beside)._replace(restarts=plan.restarts + 1)
        following = select(is_singular & may_escape, escape, plan.ended())
        if plan.probe is None:
            return following

        def probe() -> Plan:
            target = plan.probe.target(best.x, self.state.trend.anchor)
            return plan.restarted(Phase.PROBE, self.region.project(target))

        return choose(xp.any(plan.probe.pending), probe, following)

    def _leap(self, receding: Array) -> Plan:
        state = self.state
        deadline = state.steps + _LEAP_STEPS
        target, leap = state.trend.leap(state.point, self.progress.newton, receding, deadline)
        plan = state.plan.restarted(Phase.LEAP, self.region.project(target))
        return plan._replace(restarts=plan.restarts + 1, leap=leap)

    def _after_leap(self) -> tuple[Plan, Best]:
        state, point, leap = self.state, self.state.point, self.state.plan.leap
        outward = xp.where(leap.held, point.x, 0)
        curvature = xp.abs(xp.sum(outward * point.curvature * outward[:, None]))
        # The step that the others have left to take would change the slope by this much.
        doubt = xp.sqrt(2 * (self.progress.newton.decrease + point.rounding) * curvature)
        doubt, slope = doubt + point.rounding, xp.sum(point.gradient * outward)
        # On the way to a limit, the slope is all that is left to gain. If that is much, a minimum
        # may lie ahead or behind, and the descent goes on from the lower point.
        is_sloping = xp.abs(slope) > doubt + 10 * left_at_limit(point)
        # So far out the slope may be all noise, while the value still has its digits.
        is_foretold = xp.abs((state.best.value - point.value) / leap.expected - 0.95) < 0.25
        is_lower = change_from_best(point, state) < 0
        # On a plateau the slope says nothing of what the leap has passed over.
        is_falling = (slope <= doubt) & ~is_sloping & (curvature > point.rounding)
        is_runaway = is_lower & (is_foretold | is_falling)

        found = self._with_runaways(Best.at(self.progress, state.best.status), leap.suspects)
        plan = state.plan._replace(leap=leap._replace(held=xp.zeros_like(leap.held)))
        onward = plan.restarted(Phase.DESCENT, select(is_lower & is_sloping, point.x, state.best.x))
        return select(is_runaway, (plan.ended(), found), (onward, state.best))

    def _is_open(self, x: Array) -> Array:
        """Whether each entry is free to run to the infinity of its sign."""
        lower, upper = self.region.limits(x)
        return xp.isinf(xp.where(x > 0, upper, lower))

    def _with_runaways(self, best: Best, entries: Array) -> Best:
        entries = entries & self._is_open(best.x)
        return best._replace(
            status=xp.where(xp.any(entries), integer(Status.DIVERGED), best.status),
            runaway=xp.where(entries, xp.sign(best.x).astype(np.int8), best.runaway),
        )

    def _beside(self) -> Array:
        """A nearby feasible point, in a direction that shares no symmetry with the problem."""
        point, x = self.state.point, self.state.point.x
        by_effect = positive_or(0.3 * xp.sqrt(point.size) / self.progress.newton.scale, np.inf)
        # Where terms coincide, a curvature that stopped the solver is mostly rounding.
        is_doubtful = point.degenerate & (self.state.best.status != Status.CONVERGED)
        by_effect = xp.where(is_doubtful, np.inf, by_effect)
        length = positive_or(xp.minimum(by_effect, positive_or(0.05 * xp.abs(x), np.inf)), 0.05)
        step = length * irregular(x, self.state.plan.restarts)
        forward = self.region.project(x + step)
        return self.region.project(xp.where(forward == x, x - step, forward))


def followed(trend: Trend | None, progress: Progress, phase: Array) -> Trend | None:
    """The trend after a pass. Leaps and probes put x where no descent led, so they do not count."""
    if trend is None:
        return None
    point, newton = progress.point, progress.newton
    kept = choose(phase == Phase.LEAP, trend.anew, trend)
    is_telling = newton.is_dense & ((phase == Phase.DESCENT) | (phase == Phase.ESCAPE))
    return choose(
        is_telling, lambda: kept.after(point, newton.step, newton.scale, newton.flat), kept
    )
