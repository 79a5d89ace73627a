"""The one loop: it steps a solver, leaves saddles, and decides the status.

A solver only proposes points. The loop keeps the best one, and ends when the stopping rule holds or
the solver can go no further. If the curvature there is singular, the point may be a saddle, so the
loop starts again from beside it and keeps the better end.
"""

from collections.abc import Callable, Iterator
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
    select,
    when,
    while_loop,
    xp,
)
from varpro_jax._jax.running import compiled, kernel
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.dense import positive_or
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import irregular
from varpro_jax._optimize.problem import LeastSquaresProblem, Point, Problem
from varpro_jax._optimize.solvers.base import Progress, Solver
from varpro_jax._optimize.status import Status
from varpro_jax._optimize.stopping import Rule, tolerance

_MOST_RESTARTS = 4
_MOST_HOST_STEPS = 500  # a solve that needs more repays its compilation


class Best(NamedTuple):
    """The point that would be returned if the solve ended now, and its status."""

    x: Array
    value: Array
    gradient: Array
    warm: Any
    status: Array
    flat: Array


class LoopState(NamedTuple):
    point: Point
    solver_state: Any
    rule: Rule
    best: Best
    fresh: Array  # the point has not been evaluated yet
    on_trial: Array  # `best` is finished, and this descent from beside it has yet to beat it
    restarts: Array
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

    def begin(self) -> LoopState:
        x, valid = self.problem.better_start(self), all_pass(self.checks())
        endless, zero = xp.full((), np.inf, x.dtype), integer(0)
        blank = Point(x, endless, xp.zeros_like(x), endless, endless, self.warm, TRUE, FALSE)
        point, solver_state = self.solver.init(self.problem, self.region, blank)
        rule = Rule(
            tolerance(self.solver.rtol, x), xp.abs(x), endless, self.problem.coordinates.sizes
        )
        status = xp.int32(xp.where(valid, Status.NONFINITE, Status.INVALID_INPUT))
        best = Best(x, endless, blank.gradient, self.warm, status, FALSE)
        return LoopState(point, solver_state, rule, best, TRUE, FALSE, zero, zero, valid)

    def advance(self, state: LoopState) -> LoopState:
        step: Callable[..., Progress] = type(self.solver).step
        if xp.on_host and not (self.solver.runs_on_host and self.region.is_box):
            step = _traced_step
        progress = step(
            self.solver,
            self.problem,
            self.region,
            state.point,
            state.solver_state,
            state.rule,
            state.fresh,
        )
        point, best = progress.point, state.best
        is_usable = point.usable
        steps = state.steps + xp.int32(~state.fresh)
        may_end = progress.converged | progress.stuck | ~is_usable
        status = choose(
            may_end, lambda: self._status(progress, state.rule), integer(Status.MAX_STEPS)
        )
        ended = status != Status.MAX_STEPS
        flat = progress.newton.flat | point.degenerate

        margin = 4 * point.rounding + state.rule.rtol * point.size
        beats_best = is_usable & (point.value < best.value - xp.where(state.on_trial, margin, 0))
        supersedes = ~state.on_trial & (ended & (is_usable | xp.isinf(best.value)))
        adopted = beats_best | supersedes
        best = select(
            adopted, Best(point.x, point.value, point.gradient, point.warm, status, flat), best
        )
        on_trial = state.on_trial & ~beats_best

        # By symmetry, a descent from where two terms coincide never separates them. So from an
        # end point that may be a saddle, descend once more from beside it, and keep the better.
        no_slope = xp.isfinite(point.value) & point.inner_ok & ~is_usable
        suspect = ended & adopted & ((flat & is_usable) | (no_slope & (state.restarts == 0)))
        restart = suspect & (state.restarts < _MOST_RESTARTS) & (point.x.size > 0)
        best = best._replace(value=xp.where(adopted & ~is_usable, np.inf, best.value))
        running = restart | (~ended & (steps < self.solver.max_steps))
        unproven = on_trial & ~ended & ~running & (best.status == Status.CONVERGED)
        best = best._replace(status=select(unproven, integer(Status.MAX_STEPS), best.status))
        x = when(restart, lambda _: self._beside(progress, status, state.restarts), point.x)
        return LoopState(
            point=point._replace(x=x),
            solver_state=progress.state,
            rule=state.rule.after(point, xp.isinf(state.best.value)),
            best=best,
            fresh=restart,
            on_trial=on_trial | (restart & is_usable),
            restarts=state.restarts + xp.int32(restart),
            steps=steps,
            running=running,
        )

    def _status(self, progress: Progress, rule: Rule) -> Array:
        """The status if the solve ended here; MAX_STEPS if it should go on."""
        point, newton = progress.point, progress.newton
        unproven, free = newton.saddle, self.region.free(point.x, point.gradient)
        if isinstance(self.problem, LeastSquaresProblem):
            # On a plateau, such as a peak far from the data, the model ignores x altogether.
            ignored = xp.all(free & (newton.scale == 0)) & (point.size > point.rounding)
            should_matter = self.problem.is_small and not self.problem.ignores_x
            unproven = unproven | (ignored & (should_matter and point.x.size > 0))
        elif self.region.is_box:
            # Far enough down an endless slope, every step is small beside x.
            slope = xp.abs(xp.sum(xp.where(free, point.gradient * point.x, 0)))
            has_fallen_far = point.value < -1e3 * xp.abs(rule.first_value)
            unproven = unproven | (has_fallen_far & (slope > 1e-3 * point.size))
        cannot_evaluate = progress.stuck & progress.refused
        cases = [
            (~point.inner_ok, Status.INNER_FAILED),
            (~point.usable, Status.NONFINITE),
            (progress.converged & unproven, Status.STALLED),
            (progress.converged, Status.CONVERGED),
            (cannot_evaluate & progress.inner_failed, Status.INNER_FAILED),
            (cannot_evaluate, Status.NONFINITE),
            (progress.stuck, Status.STALLED),
        ]
        status = integer(Status.MAX_STEPS)
        for holds, ending in reversed(cases):
            status = xp.where(holds, integer(ending), status)
        return status

    def _beside(self, progress: Progress, status: Array, restarts: Array) -> Array:
        """A nearby feasible point, in a direction that shares no symmetry with the problem."""
        x = progress.point.x
        pattern = irregular(x, restarts)
        by_effect = positive_or(0.3 * xp.sqrt(progress.point.size) / progress.newton.scale, np.inf)
        # Where terms coincide, a curvature that stopped the solver is mostly rounding.
        is_doubtful = progress.point.degenerate & (status != Status.CONVERGED)
        by_effect = xp.where(is_doubtful, np.inf, by_effect)
        length = positive_or(xp.minimum(by_effect, positive_or(0.05 * xp.abs(x), np.inf)), 0.05)
        forward = self.region.project(x + length * pattern)
        return self.region.project(xp.where(forward == x, x - length * pattern, forward))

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
        doubted = (best.status <= Status.STALLED) & ~holds
        return xp.where(doubted, integer(Status.INNER_FAILED), best.status)


@kernel
def _traced_step(solver: Solver, *inputs: Any) -> Progress:
    return solver.step(*inputs)
