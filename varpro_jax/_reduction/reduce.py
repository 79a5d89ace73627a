"""`reduce`: variable projection for any objective."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.checks import all_pass
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.inputs import (
    PyTree,
    as_args,
    as_floats,
    real_dtype,
    require_callable,
    warn_if_truncated,
)
from varpro_jax._linalg.staging import as_function, compiled, frozen, hoisted, zeros_like_result
from varpro_jax._optimize.constraints import Box, Constraint, Region, place
from varpro_jax._optimize.problem import Objective, Problem, require_scalar
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.solvers.damped import Newton
from varpro_jax._optimize.solvers.projected_quasi_newton import ProjectedQuasiNewton
from varpro_jax._optimize.status import Status, report
from varpro_jax._reduction.envelope import NestedProblem
from varpro_jax._reduction.problem import ReducedProblem


class Reduced(Objective):
    """A reduced objective g̃(x) = min over θ of g(x, θ), from `vp.reduce` or `vp.objective`.

    It is a plain JAX function. Where the inner solve fails, its value, θ and their derivatives
    are NaN, and an eager call gives a `vp.ConvergenceWarning`.
    """

    def __hash__(self) -> int:
        return id(self)  # `jax.jit` hashes the function that it is given, and arrays have no hash

    def __eq__(self, other: object) -> bool:
        return self is other

    def __call__(self, x: PyTree, args: PyTree = None) -> Array:
        """The scalar g̃(x)."""
        return self._report(_value, x, args)

    def theta(self, x: PyTree, args: PyTree = None) -> PyTree:
        """The minimiser θ̄(x), differentiable to any order."""
        return self._report(_theta, x, args)

    def _report(self, function: Callable[..., Any], x: PyTree, args: PyTree) -> Any:
        x, args = as_floats(x), as_args(args)
        warn_if_truncated(x, args)
        result, status = function(self, x, args)
        report(status, None, lambda: frozen(_problem_at(self, x, args)[0]).checks())
        return result


def _problem_at(reduced: Reduced, x: PyTree, args: PyTree) -> tuple[NestedProblem, Array]:
    coordinates = Coordinates.of(x, reduced.dtype(x))
    problem = reduced.problem(coordinates, args)
    assert isinstance(problem, NestedProblem)
    return problem, coordinates.flatten(x)


def _status(problem: Problem, ok: Array) -> Array:
    inner = jnp.where(ok, Status.CONVERGED, Status.INNER_FAILED)
    return jnp.where(all_pass(problem.checks()), inner, Status.INVALID_INPUT)


def _void_unless_converged(status: Array, tree: PyTree) -> PyTree:
    factor = jnp.where(status == Status.CONVERGED, 1.0, jnp.nan)
    return jax.tree.map(lambda a: a * factor if eqx.is_inexact_array(a) else a, tree)


@compiled
def _value(reduced: Reduced, x: PyTree, args: PyTree) -> tuple[Array, Array]:
    problem, z = _problem_at(reduced, x, args)
    inner = problem.solve_inner(z, problem.first_warm())
    status = _status(problem, inner.ok)
    return _void_unless_converged(status, problem.reported_value(z, inner)), status


@compiled
def _theta(reduced: Reduced, x: PyTree, args: PyTree) -> tuple[PyTree, Array]:
    problem, z = _problem_at(reduced, x, args)
    inner = problem.solve_inner(z, problem.first_warm())
    status = _status(problem, inner.ok & frozen(problem).inner_holds(frozen(z), inner.theta))
    return _void_unless_converged(status, problem.reported_theta(z, inner)), status


class _Reduction(Reduced):
    g: Callable[..., Any]
    theta0: PyTree
    solver: Solver | None
    constraint: Constraint | None
    argmin: Callable[..., Any] | None

    def dtype(self, x: PyTree) -> Any:
        return real_dtype(x, self.theta0)

    def problem(self, coordinates: Coordinates, args: PyTree) -> ReducedProblem:
        example, argmin = coordinates.unit, None
        if self.argmin is None:
            inner, region, start = place(self.theta0, self.constraint, example.dtype)
        else:
            find = self.argmin
            found = hoisted(lambda z: as_floats(find(coordinates.unflatten(z), args)), example)
            inner = Coordinates.of(zeros_like_result(found, example), example.dtype)
            argmin = hoisted(lambda z: inner.flatten(found(z)), example)
            region = Region() if self.constraint is None else self.constraint.region(inner)
            start = jnp.zeros_like(inner.unit)
        if start.size == 0:
            raise ValueError("theta must hold at least one number.")

        def joint(z: Array, theta: Array) -> Array:
            value = self.g(coordinates.unflatten(z), inner.unflatten(theta), args)
            return require_scalar(value, "g(x, theta, args)")

        joint = hoisted(joint, example, start)
        return ReducedProblem(coordinates, joint, inner, region, start, self.solver, argmin)


def reduce(
    g: Callable[[PyTree, PyTree, PyTree], Any],
    theta0: PyTree = None,
    solver: Solver | None = None,
    constraint: Constraint | None = None,
    *,
    argmin: Callable[[PyTree, PyTree], PyTree] | None = None,
) -> Reduced:
    """Minimise θ out of `g(x, theta, args)`, giving g̃(x) = g(x, θ̄(x)).

    The gradient is ∇ₓg at θ̄ and costs no linear solve. The Hessian is ∇²ₓg + ∇²ₓθ g ∇θ̄, where
    ∇θ̄ = −(∇²θ g)⁻¹ ∇²θₓ g. Both need ∇²θ g to be positive definite.

    Args:
        g: a real scalar function. x, θ and args are pytrees.
        theta0: where the inner solver starts. Within `vp.minimize`, each later inner solve starts
            from the previous θ̄.
        solver: the inner solver. None means `vp.Newton()`, unless the constraint rules it out.
        constraint: a set that θ must stay in, such as a `vp.Box`.
        argmin: in place of `theta0` and `solver`, a function `argmin(x, args)` that returns θ̄. It
            is never differentiated, so it may be a `jax.pure_callback`. `reduced.theta` and the end
            of `vp.minimize` test that its result is a minimum; the value and gradient trust it.

    >>> reduced = vp.reduce(lambda x, theta, _: (theta - x) ** 2 + theta**2, 0.0)
    >>> [round(float(f(2.0)), 4) for f in (reduced, reduced.theta, jax.hessian(reduced))]
    [2.0, 1.0, 1.0]
    """
    require_callable(g, "g", "g(x, theta, args)")
    if (theta0 is None) == (argmin is None):
        raise TypeError("Give vp.reduce either theta0, a start for the inner solver, or argmin.")
    if argmin is not None:
        require_callable(argmin, "argmin", "argmin(x, args)")
        if solver is not None:
            raise TypeError("vp.reduce takes either solver or argmin, not both.")
    elif solver is None:
        solver = (
            Newton()
            if constraint is None or isinstance(constraint, Box)
            else ProjectedQuasiNewton()
        )
    return _Reduction(as_function(g), as_floats(theta0), solver, constraint, as_function(argmin))
