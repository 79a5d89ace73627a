"""`minimize` and `iterate`."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import tangent_of, with_derivative
from varpro_jax._jax.inputs import (
    PyTree,
    as_args,
    as_floats,
    real_dtype,
    require_callable,
    warn_if_truncated,
)
from varpro_jax._jax.namespace import frozen, integer, while_loop, xp
from varpro_jax._jax.running import is_tracing, run
from varpro_jax._jax.source import Source, build
from varpro_jax._jax.trees import Static, as_function
from varpro_jax._linalg.dense import epsilon
from varpro_jax._optimize.constraints import Constraint, Region, place
from varpro_jax._optimize.derivative import differentiable, failed_derivatives
from varpro_jax._optimize.loop import LoopState, Task
from varpro_jax._optimize.problem import Objective, Problem, ScalarProblem
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.solvers.from_jaxopt import LBFGS
from varpro_jax._optimize.solvers.projected_quasi_newton import ProjectedQuasiNewton
from varpro_jax._optimize.status import Status, raise_for_bad_values, report, succeeded


class Solution(eqx.Module):
    """The result of `vp.minimize`. It is a pytree, so it can be returned from `jit` and `vmap`.

    Attributes:
        x: the minimiser, shaped like x0; after a failure, the best point found.
        theta: the nuisance parameters at x, or None if the objective is not reduced.
        value: the objective at x.
        status: a `vp.Status`, as an integer array.
        steps: the number of steps taken.
    """

    x: PyTree
    theta: PyTree
    value: Array
    status: Array
    steps: Array

    @property
    def success(self) -> Array:
        """Whether the solve converged."""
        return succeeded(self.status)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def _task(fn: Any, x0: PyTree, args: PyTree, solver: Any, constraint: Any) -> Task:
    structured = isinstance(fn, Objective)
    dtype = fn.dtype(x0) if structured else real_dtype(x0)
    coordinates, region, start = place(x0, constraint, dtype)
    if start.size == 0:
        raise ValueError(f"x0 must hold at least one number, got {x0!r}.")
    if structured:
        problem = fn.problem(coordinates, args)
    else:
        problem = ScalarProblem.of(fn, coordinates, args)
    if solver is None:
        solver = LBFGS() if region.is_box else ProjectedQuasiNewton()
    return Task.of(problem, region, solver, start)


def _source(fn: Any, x0: PyTree, args: PyTree, solver: Any, constraint: Any) -> Source:
    require_callable(fn, "fn", "fn(x, args)")
    x0, args = as_floats(x0), as_args(args)
    warn_if_truncated(x0, args)
    source = build(_task, as_function(fn), x0, args, solver, constraint).source
    raise_for_bad_values(source)
    return source


def _solution(task: Task, state: LoopState) -> Solution:
    best, status, problem = state.best, task.status(state.best), frozen(task.problem)
    value = xp.where(xp.isinf(best.value), np.nan, problem.reported_value(best.value))
    found = best.x, value, problem.reported_theta(best.x, best.warm_start)
    inputs = task.problem, task.region, best.warm_start, status == Status.CONVERGED
    x, value, theta = with_derivative(_solution_rule, inputs, found)
    return Solution(problem.coordinates.unflatten(x), theta, value, status, state.steps)


def _solution_rule(inputs: Any, tangents: Any, found: Any) -> Any:
    warm_start, success = inputs[2:]

    def outcome(moving: tuple[Problem, Region]) -> Any:
        problem, region = moving
        x = differentiable(problem, region, found[0], warm_start, success)
        value = problem.reported_value(problem.value(x, warm_start))
        return eqx.filter((x, value, problem.reported_theta(x, warm_start)), eqx.is_inexact_array)

    return failed_derivatives(success, tangent_of(outcome, inputs[:2], tangents[:2])[1])


def _minimize(source: Source) -> tuple[Solution, Array]:
    task = source()
    end = task.run()
    return _solution(task, end), end.best.runaway


def minimize(
    fn: Callable[[PyTree, PyTree], Any],
    x0: PyTree,
    args: PyTree = None,
    solver: Solver | None = None,
    constraint: Constraint | None = None,
) -> Solution:
    """Find a local minimum x* of `fn(x, args)`.

    The result is differentiable to any order in `args`, the constraint and whatever `fn` closes
    over, by the implicit function theorem: ∇²f dx* = −d∇f on the entries that no bound holds.

    Args:
        fn: a real scalar function, which may come from `vp.reduce` or `vp.objective`.
        x0: the start, any pytree of real or complex numbers.
        args: passed on to `fn`. Arrays and floats in it can change without compiling again.
        solver: None means `vp.LBFGS()`, or `vp.ProjectedQuasiNewton()` for a set that is no box.
        constraint: a set that x must stay in, such as a `vp.Box`.

    Called eagerly, it raises ValueError for bad input and gives a `vp.ConvergenceWarning` if the
    solve fails. In compiled code it only sets the status.

    >>> def root(a):
    ...     return vp.minimize(lambda x, a: x**3 / 3 - a * x, 1.0, a).x
    >>> round(float(root(4.0)), 4), round(float(jax.grad(root)(4.0)), 4)
    (2.0, 0.25)
    """
    source = _source(fn, x0, args, solver, constraint)
    solution, runaway = run(_minimize, source)
    report(solution.status, solution.steps, source, Task.diagnose, runaway)
    return solution


def _begin(source: Source) -> LoopState:
    return source().begin()


def _advance(source: Source, state: LoopState) -> tuple[LoopState, Solution]:
    task, before = source(), state.steps
    state = while_loop(lambda s: s.running & (s.steps == before), task.advance, state)
    solution = _solution(task, state)
    status = xp.where(state.running, integer(Status.MAX_STEPS), solution.status)
    return state, eqx.tree_at(lambda s: s.status, solution, status)


def _belongs(source: Source, state: LoopState) -> Array:
    """Whether the objective has the value that a saved state records, at its best point."""
    best = state.best
    point = source().problem.evaluate(best.x, best.warm_start)
    slack = epsilon(best.x) ** (1 / 3)  # another machine may have saved it
    size = point.size + slack * xp.abs(state.rule.first_value)
    return xp.abs(point.value - best.value) <= slack * size + point.rounding


@jax.tree_util.register_pytree_with_keys_class
class _Steps(Iterator[Solution]):
    """A solve under way. As a pytree its leaves are the loop's state, and not the problem's."""

    def __init__(self, source: Source, state: LoopState, is_restored: bool = False) -> None:
        self._source, self._state = source, state
        self._is_restored, self._has_ended = is_restored, False

    def __next__(self) -> Solution:
        if self._has_ended:
            raise StopIteration
        is_doubtful = self._is_restored and np.isfinite(self._state.best.value)
        if is_doubtful and not run(_belongs, self._source, self._state):
            raise ValueError(
                "The saved steps are of another problem. Restore them into a vp.iterate with the "
                "same function, x0 and args."
            )
        self._state, solution = run(_advance, self._source, self._state)
        self._is_restored, self._has_ended = False, not self._state.running
        if self._has_ended:
            runaway = self._state.best.runaway
            report(solution.status, solution.steps, self._source, Task.diagnose, runaway)
        return solution

    def close(self) -> None:
        """End the iteration, as for a generator."""
        self._has_ended = True

    def tree_flatten_with_keys(self) -> tuple[Any, Static]:
        return [(jax.tree_util.GetAttrKey("state"), self._state)], Static(self._source)

    @classmethod
    def tree_unflatten(cls, source: Static, children: Any) -> "_Steps":
        return cls(source.value, children[0], is_restored=True)


def iterate(
    fn: Callable[[PyTree, PyTree], Any],
    x0: PyTree,
    args: PyTree = None,
    solver: Solver | None = None,
    constraint: Constraint | None = None,
) -> Iterator[Solution]:
    """The solve of `vp.minimize`, one step at a time.

    Each item is the best solution so far, with status MAX_STEPS until the last, which is what
    `vp.minimize` returns. Leave the loop to stop early, and loop over the same iterator again to
    resume. This is a Python loop, so it does not work under `jit` or `vmap`.

    The iterator is a pytree of the solver's state. To resume in another process, save it with
    `equinox.tree_serialise_leaves`, make the same call again, and pass the new iterator to
    `equinox.tree_deserialise_leaves`. Such a file suits only the version that wrote it.

    >>> steps = vp.iterate(lambda x, _: jnp.cosh(x - 1), 0.0)
    >>> values = [float(sol.value) for sol in steps]
    >>> values[0] > values[-1], round(values[-1], 4)
    (True, 1.0)
    """
    if is_tracing():
        raise TypeError("vp.iterate is a Python loop. Under jit or vmap, use vp.minimize.")
    source = _source(fn, x0, args, solver, constraint)
    return _Steps(source, run(_begin, source))
