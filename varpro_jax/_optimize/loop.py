"""The one loop: it steps a solver, leaves saddles, and decides the status."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.checks import Check, all_pass
from varpro_jax._linalg.dense import positive_or
from varpro_jax._linalg.staging import frozen, select
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import irregular
from varpro_jax._optimize.problem import LeastSquaresProblem, Point, Problem
from varpro_jax._optimize.solvers.base import Progress, Solver
from varpro_jax._optimize.status import Status
from varpro_jax._optimize.stopping import Rule, tolerance

_MOST_NUDGES = 4


class Best(NamedTuple):
    """The point that would be returned if the solve ended now, and its status."""

    x: Array
    value: Array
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
    nudges: Array
    steps: Array
    running: Array


class Task(eqx.Module):
    """A problem with all that is needed to solve it."""

    problem: Problem
    region: Region
    solver: Solver
    start: Array
    warm: Any

    def __check_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(
                f"solver must be a solver such as vp.LBFGS(), got {self.solver!r}."
                + (" Add the parentheses." if isinstance(self.solver, type) else "")
            )

    def checks(self) -> Iterator[Check]:
        coordinates = self.problem.coordinates
        yield from self.problem.checks()
        yield from self.region.checks(coordinates)
        bad = ~jnp.isfinite(self.start)
        yield Check(bad, "{} is NaN or infinite.", lambda i: coordinates.name_of(i, "x0"))

    def diagnose(self) -> Iterator[Check]:
        """The checks, and then those that need the function evaluated at the start."""
        task = frozen(self)
        yield from task.checks()
        yield from task.problem.start_checks(task.start)

    def begin(self) -> LoopState:
        x, valid = self.start, all_pass(self.checks())
        endless, no, zero = jnp.full((), jnp.inf, x.dtype), jnp.bool_(False), jnp.int32(0)
        blank = Point(x, endless, jnp.zeros_like(x), endless, endless, self.warm, ~no, no)
        point, solver_state = self.solver.init(self.problem, self.region, blank)
        rule = Rule(
            tolerance(self.solver.rtol, x), jnp.abs(x), endless, self.problem.coordinates.sizes
        )
        status = jnp.int32(jnp.where(valid, Status.NONFINITE, Status.INVALID_INPUT))
        best = Best(x, endless, self.warm, status, no)
        return LoopState(point, solver_state, rule, best, ~no, no, zero, zero, valid)

    def advance(self, state: LoopState) -> LoopState:
        progress = self.solver.step(
            self.problem, self.region, state.point, state.solver_state, state.rule, state.fresh
        )
        point, best = progress.point, state.best
        steps = state.steps + jnp.int32(~state.fresh)
        status = self._status(progress, state.rule)
        ended = status != Status.MAX_STEPS
        flat = progress.outlook.flat | point.degenerate

        margin = 4 * point.rounding + state.rule.rtol * point.size
        beats_best = point.usable & (
            point.value < best.value - jnp.where(state.on_trial, margin, 0)
        )
        supersedes = ~state.on_trial & (ended & (point.usable | jnp.isinf(best.value)))
        adopted = beats_best | supersedes
        best = select(adopted, Best(point.x, point.value, point.warm, status, flat), best)
        on_trial = state.on_trial & ~beats_best

        # By symmetry, a descent from where two terms coincide never separates them. So from an
        # end point that may be a saddle, descend once more from beside it, and keep the better.
        no_slope = jnp.isfinite(point.value) & point.inner_ok & ~point.usable
        suspect = ended & adopted & ((flat & point.usable) | (no_slope & (state.nudges == 0)))
        nudge = suspect & (state.nudges < _MOST_NUDGES) & (point.x.size > 0)
        best = best._replace(value=jnp.where(adopted & ~point.usable, jnp.inf, best.value))
        running = nudge | (~ended & (steps < self.solver.max_steps))
        unproven = on_trial & ~ended & ~running & (best.status == Status.CONVERGED)
        best = best._replace(status=jnp.where(unproven, jnp.int32(Status.MAX_STEPS), best.status))
        return LoopState(
            point=point._replace(x=jnp.where(nudge, self._beside(progress, state.nudges), point.x)),
            solver_state=progress.state,
            rule=state.rule.after(point, jnp.isinf(state.best.value)),
            best=best,
            fresh=nudge,
            on_trial=on_trial | (nudge & point.usable),
            nudges=state.nudges + jnp.int32(nudge),
            steps=steps,
            running=running,
        )

    def _status(self, progress: Progress, rule: Rule) -> Array:
        """The status if the solve ended here; MAX_STEPS if it should go on."""
        point, outlook = progress.point, progress.outlook
        unproven, free = outlook.saddle, self.region.free(point.x, point.gradient)
        if isinstance(self.problem, LeastSquaresProblem):
            # On a plateau, such as a peak far from the data, the model ignores x altogether.
            ignored = jnp.all(free & (outlook.scale == 0)) & (point.size > point.rounding)
            unproven |= ignored & (point.x.size > 0) & self.problem.is_small
        elif self.region.is_box:
            # Far enough down an endless slope, every step is small beside x.
            slope = jnp.abs(jnp.sum(jnp.where(free, point.gradient * point.x, 0)))
            unproven |= (point.value < -1e3 * jnp.abs(rule.first_value)) & (
                slope > 1e-3 * point.size
            )
        walled = progress.stuck & progress.refused
        cases = [
            (~point.inner_ok, Status.INNER_FAILED),
            (~point.usable, Status.NONFINITE),
            (progress.converged & unproven, Status.STALLED),
            (progress.converged, Status.CONVERGED),
            (walled & progress.inner_failed, Status.INNER_FAILED),
            (walled, Status.NONFINITE),
            (progress.stuck, Status.STALLED),
        ]
        status = jnp.int32(Status.MAX_STEPS)
        for holds, ending in reversed(cases):
            status = jnp.where(holds, jnp.int32(ending), status)
        return status

    def _beside(self, progress: Progress, nudges: Array) -> Array:
        """A nearby feasible point, in a direction that shares no symmetry with the problem."""
        x = progress.point.x
        pattern = irregular(x, nudges)
        by_effect = positive_or(
            0.3 * jnp.sqrt(progress.point.size) / progress.outlook.scale, jnp.inf
        )
        length = positive_or(jnp.minimum(by_effect, positive_or(0.05 * jnp.abs(x), jnp.inf)), 0.05)
        forward = self.region.project(x + length * pattern)
        return self.region.project(jnp.where(forward == x, x - length * pattern, forward))

    def run(self) -> LoopState:
        """Solve. Derivatives do not flow through this; `differentiable` attaches them."""
        task = frozen(self)
        return jax.lax.while_loop(
            lambda state: state.running, lambda state: task.advance(state), task.begin()
        )

    def status(self, best: Best) -> Array:
        holds = frozen(self.problem).inner_holds(best.x, best.warm)
        doubted = (best.status <= Status.STALLED) & ~holds
        return jnp.where(doubted, jnp.int32(Status.INNER_FAILED), best.status)
