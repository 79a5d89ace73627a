"""`minimize` and `iterate`."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.inputs import (
    PyTree,
    as_args,
    as_floats,
    is_traced,
    real_dtype,
    require_callable,
    warn_if_truncated,
)
from varpro_jax._linalg.staging import as_function, compiled, frozen
from varpro_jax._optimize.constraints import Constraint, place
from varpro_jax._optimize.derivative import differentiable, poison
from varpro_jax._optimize.loop import LoopState, Task
from varpro_jax._optimize.problem import Objective, ScalarProblem
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.solvers.from_jaxopt import LBFGS
from varpro_jax._optimize.solvers.projected_quasi_newton import ProjectedQuasiNewton
from varpro_jax._optimize.status import Status, report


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
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


@jax.custom_jvp
def _void_unless(success: Array, value: Array) -> Array:
    return value


_void_unless.defjvps(None, lambda tangent, value, success, _: tangent * poison(success, value))


def void_derivatives(success: Array, tree: PyTree) -> PyTree:
    """The same values, with NaN derivatives unless the solve succeeded."""
    return jax.tree.map(lambda a: _void_unless(success, a) if eqx.is_inexact_array(a) else a, tree)


def _inputs(fn: Any, x0: PyTree, args: PyTree, solver: Any, constraint: Any) -> tuple[Any, ...]:
    require_callable(fn, "fn", "fn(x, args)")
    x0, args = as_floats(x0), as_args(args)
    warn_if_truncated(x0, args)
    return as_function(fn), x0, args, solver, constraint


def _task(fn: Any, x0: PyTree, args: PyTree, solver: Any, constraint: Any) -> Task:
    structured = isinstance(fn, Objective)
    coordinates, region, start = place(
        x0, constraint, fn.dtype(x0) if structured else real_dtype(x0)
    )
    if start.size == 0:
        raise ValueError(f"x0 must hold at least one number, got {x0!r}.")
    problem = (
        fn.problem(coordinates, args) if structured else ScalarProblem.of(fn, coordinates, args)
    )
    if solver is None:
        solver = LBFGS() if region.is_box else ProjectedQuasiNewton()
    return Task(problem, region, solver, start, problem.first_warm())


def _solution(task: Task, state: LoopState) -> Solution:
    best, problem = state.best, task.problem
    status = task.status(best)
    success = status == Status.CONVERGED
    x = differentiable(problem, task.region, best.x, best.warm, success)
    value, theta = void_derivatives(success, problem.outcome(x, best.warm))
    return Solution(problem.coordinates.unflatten(x), theta, value, status, state.steps)


@compiled
def _minimize(*inputs: Any) -> Solution:
    task = _task(*inputs)
    return _solution(task, task.run())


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
    inputs = _inputs(fn, x0, args, solver, constraint)
    solution = _minimize(*inputs)
    report(solution.status, solution.steps, lambda: _task(*inputs).diagnose())
    return solution


@compiled
def _begin(*inputs: Any) -> LoopState:
    return frozen(_task(*inputs)).begin()


@compiled
def _advance(state: LoopState, *inputs: Any) -> tuple[LoopState, Solution]:
    task = _task(*inputs)
    steady = frozen(task)
    # Evaluations at a new start are not steps, so pass over them.
    state = jax.lax.while_loop(
        lambda new: new.running & ((new.steps == state.steps) | new.fresh),
        lambda new: steady.advance(new),
        state,
    )
    solution = _solution(task, state)
    status = jnp.where(state.running, jnp.int32(Status.MAX_STEPS), solution.status)
    return state, eqx.tree_at(lambda s: s.status, solution, status)


def iterate(
    fn: Callable[[PyTree, PyTree], Any],
    x0: PyTree,
    args: PyTree = None,
    solver: Solver | None = None,
    constraint: Constraint | None = None,
) -> Iterator[Solution]:
    """The solve of `vp.minimize`, one compiled step at a time.

    Each item is the best solution so far, with status MAX_STEPS until the last, which is what
    `vp.minimize` returns. Leave the loop to stop early, and loop over the same iterator again to
    resume. This is a Python loop, so it does not work under `jit` or `vmap`.

    >>> steps = vp.iterate(lambda x, _: jnp.cosh(x - 1), 0.0)
    >>> values = [float(sol.value) for sol in steps]
    >>> values[0] > values[-1], round(values[-1], 4)
    (True, 1.0)
    """
    inputs = _inputs(fn, x0, args, solver, constraint)
    state = _begin(*inputs)
    if is_traced(state.running):
        raise TypeError("vp.iterate is a Python loop. Under jit or vmap, use vp.minimize.")

    def solutions(state: LoopState) -> Iterator[Solution]:
        while True:
            state, solution = _advance(state, *inputs)
            if not state.running:
                break
            yield solution
        report(solution.status, solution.steps, lambda: _task(*inputs).diagnose())
        yield solution

    return solutions(state)
