"""The one loop: it evaluates the point that a solver proposes, and decides how the solve ends.

A descent ends when the stopping rule holds or the solver can go no further. Its last point may
still be no minimum, so the loop has further phases, each of which tests one doubt:

    START → DESCENT ─ an entry recedes ──→ LEAP ─ a false alarm → DESCENT
               │                             │
               ├──────────── ends ───────────┘
               ├ an entry has no effect ──→ PROBE ─┐
               ├ the curvature is singular → ESCAPE ┴ finds a lower point → DESCENT
               └ no doubt is left: the solve is over

`runaway.py` explains leaps and probes. An escape is a second descent, from beside a point that may
be a saddle: by symmetry, a descent from where two terms coincide never separates them.
"""

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.checks import Check, all_pass
from varpro_jax._jax.namespace import (
    FALSE,
    TRUE,
    choose,
    frozen,
    integer,
    rarely,
    select,
    when,
    while_loop,
    xp,
)
from varpro_jax._jax.running import compiled, kernel
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.dense import epsilon, positive_or
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import irregular
from varpro_jax._optimize.problem import Point, Problem
from varpro_jax._optimize.runaway import Probe, Trend
from varpro_jax._optimize.solvers.base import Given, Progress, Solver
from varpro_jax._optimize.solvers.bundle import WithBundle
from varpro_jax._optimize.status import Status, first_that_holds, has_usable_point
from varpro_jax._optimize.stopping import Rule, tolerance

_MOST_RESTARTS = 4  # leaps and escapes
_LEAP_STEPS = 40
_MOST_HOST_STEPS = 500  # a solve that needs more repays its compilation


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
    warm: Any
    status: Array
    flat: Array  # the curvature is singular or negative there
    is_on_kink: Array  # so it has no derivative
    faded: Array  # the entries that have lost their effect
    runaway: Array  # for each entry, the sign of the infinity that it runs to, or 0


class Plan(NamedTuple):
    """What the loop does next."""

    phase: Array
    target: Array  # the point to evaluate
    fresh: Array  # the solver starts anew there
    restarts: Array
    probe: Probe
    held: Array  # the entry that a leap holds
    suspects: Array  # the entries that run away if the leap succeeds
    deadline: Array  # the step at which it is judged
    beside: Array  # where an escape would start


class LoopState(NamedTuple):
    plan: Plan
    point: Point
    solver_state: Any
    rule: Rule
    trend: Trend
    best: Best
    steps: Array
    running: Array


class Task(Node):
    """A problem with all that is needed to solve it."""

    problem: Problem
    region: Region
    solver: Solver
    start: Array
    warm: Any

    @classmethod
    def of(cls, problem: Problem, region: Region, solver: Any, start: Array) -> "Task":
        if not isinstance(solver, Solver):
            raise TypeError(
                f"solver must be a solver such as vp.LBFGS(), got {solver!r}."
                + (" Add the parentheses." if isinstance(solver, type) else "")
            )
        problem = problem.within(region) if region.is_box else problem
        return cls(problem, region, solver.prepared(problem, region), start, problem.first_warm())

    def checks(self) -> Iterator[Check]:
        coordinates = self.problem.coordinates
        yield from self.problem.checks()
        yield from self.region.checks(coordinates)
        bad = ~xp.isfinite(self.start)
        yield Check(bad, "{} is NaN or infinite.", lambda i: coordinates.name_of(i, "x0"))

    def diagnose(self) -> Iterator[Check]:
        """The checks, and then those that need the function evaluated at the start."""
        task = frozen(self)
        yield from task.checks()
        yield from task.problem.start_checks(task.start)

    def run(self) -> LoopState:
        """Solve. Derivatives do not flow through this; `differentiable` attaches them."""
        task = frozen(self)
        state = task.begin()
        if xp.on_host and not task.problem.is_costly:
            while state.running and state.steps < _MOST_HOST_STEPS:
                state = task.advance(state)
            return compiled(Task.finish)(task, state) if state.running else state
        return task.finish(state)

    def finish(self, state: LoopState) -> LoopState:
        return while_loop(lambda state: state.running, self.advance, state)

    def status(self, best: Best) -> Array:
        holds = frozen(self.problem).inner_holds(best.x, best.warm)
        doubted = has_usable_point(best.status) & ~holds
        return xp.where(doubted, integer(Status.INNER_FAILED), best.status)

    @property
    def _stepper(self) -> Solver | WithBundle:
        follows_kinks = self.problem.may_have_kinks and self._watches_entries
        return WithBundle(self.solver) if follows_kinks else self.solver

    def begin(self) -> LoopState:
        x, valid, count = self.problem.better_start(self), all_pass(self.checks()), integer(0)
        endless, zeros, none = (
            xp.full((), np.inf, x.dtype),
            xp.zeros_like(x),
            xp.zeros(x.shape, bool),
        )
        blank = Point(x, endless, zeros, endless, endless, self.warm, TRUE, FALSE)
        point, solver_state = self._stepper.init(self.problem, self.region, blank)
        rule = Rule(
            tolerance(self.solver.rtol, x), xp.abs(x), endless, self.problem.coordinates.sizes
        )
        status = xp.int32(xp.where(valid, Status.NONFINITE, Status.INVALID_INPUT))
        best = Best(x, endless, zeros, self.warm, status, FALSE, FALSE, none, zeros)
        plan = Plan(integer(Phase.START), x, TRUE, count, Probe.of(none, x), none, none, count, x)
        return LoopState(plan, point, solver_state, rule, Trend.first(x), best, count, valid)

    def advance(self, state: LoopState) -> LoopState:
        """Evaluate one point, and decide on the next."""
        plan, old = state.plan, state.point
        given = Given(self.problem, self.region, state.rule, state.trend, plan.held, plan.fresh)
        runs_as_it_is = self.solver.runs_on_host and self.region.is_box
        step = _traced_step if xp.on_host and not runs_as_it_is else _step
        progress = step(self._stepper, given, plan.target, old, state.solver_state)

        point, is_first = progress.point, plan.phase == Phase.START
        is_step = xp.where(plan.fresh, ~is_first, progress.is_step)
        steps = state.steps + xp.int32(is_step)
        may_end = progress.converged | progress.stuck | ~point.usable
        status = choose(may_end, lambda: self._status(progress, state), integer(Status.MAX_STEPS))

        # A probe or an escape that finds a clearly lower point becomes the descent.
        is_test = (plan.phase == Phase.PROBE) | (plan.phase == Phase.ESCAPE)
        wins = choose(is_test, lambda: _change(point, state) < 0, FALSE)
        phase = select(is_first | wins, integer(Phase.DESCENT), plan.phase)
        is_descent, has_ended = phase == Phase.DESCENT, status != Status.MAX_STEPS
        is_lower = point.usable & (point.value < state.best.value)
        is_last = has_ended & (point.usable | xp.isinf(state.best.value))
        is_best = is_descent & (is_lower | is_last)
        state = LoopState(
            plan=plan._replace(phase=phase, target=progress.target, fresh=FALSE),
            point=point,
            solver_state=progress.state,
            rule=state.rule.after(point, is_first),
            trend=self._trend(state.trend, progress, phase),
            best=choose(is_best, lambda: _as_best(progress, status), state.best),
            steps=steps,
            running=TRUE,
        )

        receding = self._receding(state, progress, old)
        has_landed = choose(phase == Phase.LEAP, lambda: _has_landed(state, progress), FALSE)
        # Most descents end with no doubt, so a batch seldom needs the code of the other phases.
        is_sure = choose(is_descent & has_ended, lambda: self._is_sure(state, progress), FALSE)
        is_due = has_ended | has_landed | (phase == Phase.PROBE) | xp.any(receding)
        plan, best = when(
            is_due & ~is_sure,
            rarely(lambda _: self._next_phase(state, progress, status, receding)),
            (state.plan, state.best),
        )
        is_over, is_spent = is_sure | (plan.phase == Phase.OVER), steps >= self.solver.max_steps
        # A point whose tests were cut short has not been shown to be a minimum.
        is_unproven = is_spent & ~is_over & (best.status == Status.CONVERGED)
        best = best._replace(status=select(is_unproven, integer(Status.MAX_STEPS), best.status))
        # A new start takes its nuisance parameters from the best point, and not from a failed test.
        point = choose(plan.fresh, lambda: _start_at(plan.target, point, best), point)
        return state._replace(plan=plan, point=point, best=best, running=~is_over & ~is_spent)

    def _status(self, progress: Progress, state: LoopState) -> Array:
        """The status if the descent ended here; MAX_STEPS if it should go on."""
        point, newton = progress.point, progress.newton
        free = self.region.free(point.x, point.gradient)
        is_doubtful = newton.saddle
        if self.region.is_box:
            first_value = state.rule.first_value
            is_doubtful = is_doubtful | self.problem.is_adrift(
                point, free, newton.scale, first_value
            )
        cannot_evaluate = progress.stuck & ~progress.trial.usable
        cases = [
            (~point.inner_ok, Status.INNER_FAILED),
            (~point.usable, Status.NONFINITE),
            (progress.converged & is_doubtful, Status.STALLED),
            (progress.converged, Status.CONVERGED),
            (cannot_evaluate & ~progress.trial.inner_ok, Status.INNER_FAILED),
            (cannot_evaluate, Status.NONFINITE),
            (progress.stuck, Status.STALLED),
        ]
        return first_that_holds(cases, Status.MAX_STEPS)

    def _is_sure(self, state: LoopState, progress: Progress) -> Array:
        """Whether the end of a descent needs no test."""
        if not self._watches_entries:
            return ~state.best.flat
        doubtful = state.trend.doubtful(progress.point, progress.newton.scale)
        return ~state.best.flat & ~xp.any(doubtful)

    # Runaways are looked for where each entry has its own curvature and its own bounds.

    @property
    def _watches_entries(self) -> bool:
        return self.region.is_box and self.problem.is_small and self.start.size > 0

    def _is_open(self, x: Array) -> Array:
        """Whether each entry is free to run to the infinity of its sign."""
        lower, upper = self.region.limits(x)
        return xp.isinf(xp.where(x > 0, upper, lower))

    def _trend(self, trend: Trend, progress: Progress, phase: Array) -> Trend:
        if not self._watches_entries:
            return trend
        point, newton = progress.point, progress.newton
        trend = choose(phase == Phase.LEAP, trend.anew, trend)
        is_telling = newton.is_dense & ((phase == Phase.DESCENT) | (phase == Phase.ESCAPE))
        return choose(
            is_telling, lambda: trend.after(point, newton.step, newton.scale, newton.flat), trend
        )

    def _receding(self, state: LoopState, progress: Progress, old: Point) -> Array:
        point, newton, none = progress.point, progress.newton, xp.zeros(self.start.shape, bool)
        if not (self._watches_entries and self.solver.can_hold):
            return none
        # While the objective falls fast, the other entries may yet turn this one back.
        gain = old.value - point.value
        is_crawling = (gain > 0) & (gain < 0.02 * point.size)
        may_leap = (state.plan.phase == Phase.DESCENT) & (state.plan.restarts < _MOST_RESTARTS)
        return choose(
            is_crawling & may_leap & ~newton.flat,
            lambda: state.trend.receding(point.x, newton.step) & self._is_open(point.x),
            none,
        )

    # The changes of phase. Each gives the next plan, and the best point.

    def _next_phase(
        self, state: LoopState, progress: Progress, status: Array, receding: Array
    ) -> tuple[Plan, Best]:
        plan, best, phase = state.plan, state.best, state.plan.phase
        has_ended = (phase == Phase.DESCENT) & (status != Status.MAX_STEPS)
        over = plan._replace(phase=integer(Phase.OVER))
        if self.start.size == 0:
            return over, best
        plan, best = choose(has_ended, lambda: self._after_descent(state, progress), (plan, best))
        is_judged = has_ended
        if self._watches_entries:
            is_probe = phase == Phase.PROBE
            plan, best = choose(is_probe, lambda: self._after_probe(state), (plan, best))
            is_judged = is_judged | is_probe
        following = choose(is_judged, lambda: self._next_test(plan, best, state.trend), over)
        if self._watches_entries and self.solver.can_hold:
            leaps = xp.any(receding) & ~has_ended
            following = choose(leaps, lambda: self._leap(state, progress, receding), following)
            is_leap = phase == Phase.LEAP
            return choose(is_leap, lambda: self._after_leap(state, progress), (following, best))
        return following, best

    def _after_descent(self, state: LoopState, progress: Progress) -> tuple[Plan, Best]:
        point, newton, best = progress.point, progress.newton, state.best
        plan = state.plan._replace(beside=self._beside(progress, state))
        if not self._watches_entries:
            return plan, best
        is_at_rest = newton.is_dense & (best.status <= Status.STALLED) & point.usable
        free = self.region.free(point.x, point.gradient) & is_at_rest
        faded = state.trend.doubtful(point, newton.scale) & free
        has_receded = state.trend.receded(point.x) & free & newton.flat & ~faded
        best = self._with_runaways(best._replace(faded=faded), has_receded)
        return plan._replace(probe=Probe.of(faded, point.x)), best

    def _after_probe(self, state: LoopState) -> tuple[Plan, Best]:
        best, is_higher = state.best, _change(state.point, state) > 0
        probe, found = state.plan.probe.after(best.x, state.trend.anchor, is_higher)
        # A solve that could not leave a plateau has run nowhere.
        found = found & ((best.status != Status.STALLED) | (best.x != self.start))
        return state.plan._replace(probe=probe), self._with_runaways(best, found)

    def _next_test(self, plan: Plan, best: Best, trend: Trend) -> Plan:
        """A probe or an escape, if a doubt about the best point is left."""
        is_singular = (best.flat | xp.any(best.faded)) & (best.status != Status.DIVERGED)
        # A start with a value and no slope, as of √x at zero, gets one escape too.
        may_escape = plan.restarts < xp.where(xp.isinf(best.value), 1, _MOST_RESTARTS)
        escape = _restart(plan, Phase.ESCAPE, plan.beside)._replace(restarts=plan.restarts + 1)
        following = select(
            is_singular & may_escape, escape, plan._replace(phase=integer(Phase.OVER))
        )
        if not self._watches_entries:
            return following

        def probe() -> Plan:
            target = self.region.project(plan.probe.target(best.x, trend.anchor))
            return _restart(plan, Phase.PROBE, target)

        return choose(xp.any(plan.probe.pending), probe, following)

    def _leap(self, state: LoopState, progress: Progress, receding: Array) -> Plan:
        target, held, suspects = state.trend.leap(state.point.x, progress.newton.step, receding)
        return _restart(state.plan, Phase.LEAP, self.region.project(target))._replace(
            restarts=state.plan.restarts + 1,
            held=held,
            suspects=suspects,
            deadline=state.steps + _LEAP_STEPS,
        )

    def _after_leap(self, state: LoopState, progress: Progress) -> tuple[Plan, Best]:
        point, plan = state.point, state.plan
        # The step that is left would change the slope by this much.
        doubt = xp.sqrt(2 * (progress.newton.decrease + point.rounding) * _curvature(point, plan))
        slope = xp.sum(xp.where(plan.held, point.gradient * point.x, 0))
        is_runaway = (_change(point, state) < 0) & (slope <= doubt + point.rounding)
        found = self._with_runaways(_as_best(progress, state.best.status), plan.suspects)
        plan = plan._replace(held=xp.zeros_like(plan.held))
        over, back = (
            plan._replace(phase=integer(Phase.OVER)),
            _restart(plan, Phase.DESCENT, state.best.x),
        )
        return select(is_runaway, (over, found), (back, state.best))

    def _with_runaways(self, best: Best, entries: Array) -> Best:
        entries = entries & self._is_open(best.x)
        return best._replace(
            status=xp.where(xp.any(entries), integer(Status.DIVERGED), best.status),
            runaway=xp.where(entries, xp.sign(best.x), best.runaway),
        )

    def _beside(self, progress: Progress, state: LoopState) -> Array:
        """A nearby feasible point, in a direction that shares no symmetry with the problem."""
        x = progress.point.x
        pattern = irregular(x, state.plan.restarts)
        by_effect = positive_or(0.3 * xp.sqrt(progress.point.size) / progress.newton.scale, np.inf)
        # Where terms coincide, a curvature that stopped the solver is mostly rounding.
        is_doubtful = progress.point.degenerate & (state.best.status != Status.CONVERGED)
        by_effect = xp.where(is_doubtful, np.inf, by_effect)
        length = positive_or(xp.minimum(by_effect, positive_or(0.05 * xp.abs(x), np.inf)), 0.05)
        forward = self.region.project(x + length * pattern)
        return self.region.project(xp.where(forward == x, x - length * pattern, forward))


def _step(solver: Any, given: Given, target: Array, point: Point, state: Any) -> Progress:
    """The one place where the loop evaluates the objective."""
    trial = solver.evaluate(given.problem, target, point, state)
    return solver.update(given, point, trial, state)


_traced_step = kernel(_step)


def _as_best(progress: Progress, status: Array) -> Best:
    point, is_usable = progress.point, progress.point.usable
    has_no_slope = xp.isfinite(point.value) & point.inner_ok
    return Best(
        x=point.x,
        value=xp.where(is_usable, point.value, np.inf),
        gradient=point.gradient,
        warm=point.warm,
        status=status,
        flat=xp.where(is_usable, progress.newton.flat | point.degenerate, has_no_slope),
        is_on_kink=progress.is_on_kink,
        faded=xp.zeros(point.x.shape, bool),
        runaway=xp.zeros_like(point.x),
    )


def _change(point: Point, state: LoopState) -> Array:
    """−1 or 1 if the point is clearly lower or higher than the best, and otherwise 0."""
    margin = 4 * point.rounding + state.rule.rtol * point.size
    change = point.value - state.best.value
    return xp.where(point.usable & (xp.abs(change) > margin), xp.sign(change), 0)


def _has_landed(state: LoopState, progress: Progress) -> Array:
    """Whether to judge a leap. So far out, cancellation may keep the stopping rule from holding."""
    point = progress.point
    is_near = progress.newton.decrease < epsilon(point.x) ** 0.5 * point.size
    return (is_near & (progress.trial.value > point.value)) | (state.steps >= state.plan.deadline)


def _curvature(point: Point, plan: Plan) -> Array:
    held = xp.where(plan.held, point.x, 0)
    return xp.abs(xp.sum(held * point.curvature * held[:, None]))


def _restart(plan: Plan, phase: Phase, target: Array) -> Plan:
    return plan._replace(phase=integer(phase), target=target, fresh=TRUE)


def _start_at(x: Array, point: Point, best: Best) -> Point:
    return point._replace(x=x, value=best.value, warm=best.warm)
