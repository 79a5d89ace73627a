"""Minimising nuisance parameters θ out of an objective, for `reduce` and for `fit` alike.

Theorem 2.1 of Aravkin and van Leeuwen gives the derivatives of g̃(x) = min over θ of g(x, θ). The
gradient is that of g with θ held at its best value θ̄(x), so it needs no derivative of the inner
solve. Only higher derivatives need to know how θ̄ follows x.
"""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from varpro_jax._jax.checks import Check, all_pass
from varpro_jax._jax.derivatives import nan_unless, tangent_of, with_derivative
from varpro_jax._jax.inputs import (
    PyTree,
    as_args,
    as_floats,
    real_dtype,
    require_callable,
    warn_if_truncated,
)
from varpro_jax._jax.namespace import TRUE, frozen, xp
from varpro_jax._jax.program import trace_with
from varpro_jax._jax.running import kernel, run
from varpro_jax._jax.source import Source, build
from varpro_jax._jax.trees import Node, as_function
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon
from varpro_jax._optimize.constraints import Box, Constraint, Region, place
from varpro_jax._optimize.derivative import differentiable
from varpro_jax._optimize.face import Face
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.problem import (
    Infimum,
    Objective,
    Point,
    Problem,
    ScalarProblem,
    require_scalar,
    scalar_point,
)
from varpro_jax._optimize.quadratic import newton_step_from_matrix, newton_step_from_products
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.solvers.damped import Newton
from varpro_jax._optimize.solvers.projected_quasi_newton import ProjectedQuasiNewton
from varpro_jax._optimize.status import Status, raise_for_bad_values, report


class NestedProblem(Problem):
    """The reduced objective g̃(x) = g(x, θ̄(x)), where θ̄(x) minimises g(x, ·)."""

    @abc.abstractmethod
    def joint_value(self, x: Array, theta: PyTree) -> Array:
        """g(x, θ)."""

    @abc.abstractmethod
    def solve_inner(self, x: Array, warm_start: PyTree) -> tuple[PyTree, Array]:
        """θ̄(x), by any means and without derivatives, and whether it was found."""

    @abc.abstractmethod
    def follow(self, x: Array, theta: PyTree) -> PyTree:
        """The same θ̄, as a differentiable function of x and the leaves."""

    def value(self, x: Array, warm_start: PyTree) -> Array:
        fixed, at, theta = frozen((self, x, warm_start))
        return with_derivative(_envelope_rule, (self, x, theta), fixed.joint_value(at, theta))

    def solved_value(self, x: Array, warm_start: PyTree) -> Array:
        theta, ok = self.solve_inner(x, warm_start)
        return self.value(x, theta) * nan_unless(ok, x)


def _envelope_rule(inputs: Any, tangents: Any, _: Array) -> Array:
    # Equation 8. Differentiating this again reaches `follow`, which adds the term of equation 9.
    problem, x, found = inputs
    theta = problem.follow(x, found)
    return tangent_of(lambda at: at[0].joint_value(at[1], theta), (problem, x), tangents[:2])[1]


class _AtFixedX(Node):
    joint: Callable[[Array, Array], Array]
    x: Array

    def __call__(self, theta: Array) -> Array:
        return self.joint(self.x, theta)


class ReducedProblem(NestedProblem):
    """min over θ of joint(x, θ), by a solver or by the user's `argmin`."""

    joint: Callable[[Array, Array], Array]
    theta_coordinates: Coordinates
    theta_region: Region
    theta_start: Array
    solver: Solver | None
    argmin: Callable[[Array], Array] | None

    def inner_problem(self, x: Array) -> ScalarProblem:
        return Infimum(self.theta_coordinates, _AtFixedX(self.joint, x))

    def solve_inner(self, x: Array, warm_start: Array) -> tuple[Array, Array]:
        fixed, x, warm_start = frozen((self, x, warm_start))
        if fixed.argmin is not None:
            theta = fixed.argmin(x)
            return theta, xp.all(xp.isfinite(theta))
        assert fixed.solver is not None
        task = Task(fixed.inner_problem(x), fixed.theta_region, fixed.solver, warm_start, None)
        best = task.run().best
        return best.x, (best.status == Status.CONVERGED) & ~best.flat

    def follow(self, x: Array, theta: Array) -> Array:
        return differentiable(self.inner_problem(x), self.theta_region, theta, None, TRUE)

    def joint_value(self, x: Array, theta: Array) -> Array:
        if not (self.theta_region.is_whole or xp.on_host):
            # θ moves with a constraint that holds it, which adds the multiplier's term.
            gradient, hessian = jax.linearize(lambda t: jax.grad(self.joint, 1)(x, t), theta)
            theta = Face(self.theta_region, theta, gradient, hessian).nearest
        return self.joint(x, theta)

    def reported_theta(self, x: Array, warm_start: Array) -> PyTree:
        return self.theta_coordinates.unflatten(self.follow(x, warm_start))

    def cold_start(self) -> Array:
        return self.theta_start

    def evaluate(self, x: Array, warm_start: Array) -> Point:
        theta, ok = self.solve_inner(x, warm_start)
        return scalar_point(x, *_value_and_gradient(self.joint, x, theta), theta, ok)

    def inner_holds(self, x: Array, warm_start: Array) -> Array:
        if self.argmin is None:
            return TRUE  # the solver has shown as much
        return _is_minimum(self.inner_problem(x), self.theta_region, warm_start)

    def checks(self) -> Iterator[Check]:
        names = self.theta_coordinates
        yield from self.theta_region.checks(names, "theta")
        bad = ~xp.isfinite(self.theta_start)
        yield Check(bad, "{} is NaN or infinite.", lambda i: names.name_of(i, "theta0"))


@kernel
def _value_and_gradient(joint: Callable[..., Array], x: Array, theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(joint)(x, theta)


@kernel
def _is_minimum(problem: ScalarProblem, region: Region, theta: Array) -> Array:
    """Whether what `argmin` returned has a positive definite Hessian and cannot be bettered."""
    if problem.is_small:
        point = problem.with_hessian(theta, None)
        newton = newton_step_from_matrix(point.curvature, point, region)
    else:
        point = problem.evaluate(theta, None)
        product = problem.hessian_product(point, region)
        newton = newton_step_from_products(product, point, region, lambda _: False)
    # Trying the step, not just measuring it, lets a minimum at a kink pass.
    lengths = xp.array([1, 0.25, 0.01], theta.dtype)[:, None]
    nearby = jax.vmap(lambda step: problem.value(region.project(theta + step), None))
    gain = point.value - xp.nanmin(nearby(lengths * newton.step))
    allowance = epsilon(theta) ** (1 / 3) * (point.size + xp.sum((newton.scale * theta) ** 2))
    return ~newton.flat & xp.isfinite(newton.decrease) & ~(gain > allowance)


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
        """The scalar g̃(x). Call the object itself, as `reduced(x, args)`."""
        return self._report(_value, x, args)

    def theta(self, x: PyTree, args: PyTree = None) -> PyTree:
        """The minimiser θ̄(x), differentiable to any order.

        For `vp.objective` it has the attributes `coef` and `noise`, which are as in a `vp.Fit`.
        """
        return self._report(_theta, x, args)

    def _report(self, function: Callable[..., Any], x: PyTree, args: PyTree) -> Any:
        x, args = as_floats(x), as_args(args)
        warn_if_truncated(x, args)
        source = build(_AtPoint.of, self, x, args).source
        raise_for_bad_values(source)
        result, status = run(function, source)
        report(status, None, source, _AtPoint.checks)
        return result


class _AtPoint(NamedTuple):
    problem: NestedProblem
    x: Array

    @classmethod
    def of(cls, reduced: Reduced, x: PyTree, args: PyTree) -> "_AtPoint":
        coordinates = Coordinates.of(x, reduced.dtype(x))
        problem = reduced.problem(coordinates, args)
        assert isinstance(problem, NestedProblem)
        return cls(problem, coordinates.flatten(x))

    def checks(self) -> Iterator[Check]:
        return self.problem.checks()

    def with_status(self, result: PyTree, ok: Array) -> tuple[PyTree, Array]:
        status = xp.where(ok, Status.CONVERGED, Status.INNER_FAILED)
        status = xp.where(all_pass(self.checks()), status, Status.INVALID_INPUT)
        factor = nan_unless(status == Status.CONVERGED, self.x)
        return jax.tree.map(lambda a: a * factor if eqx.is_inexact_array(a) else a, result), status


def _value(source: Source) -> tuple[Array, Array]:
    problem, x = at = source()
    theta, ok = problem.solve_inner(x, problem.cold_start())
    return at.with_status(problem.reported_value(problem.value(x, theta)), ok)


def _theta(source: Source) -> tuple[PyTree, Array]:
    problem, x = at = source()
    theta, ok = problem.solve_inner(x, problem.cold_start())
    holds = frozen(problem).inner_holds(frozen(x), theta)
    return at.with_status(problem.reported_theta(x, theta), ok & holds)


class Reduction(Reduced):
    g: Callable[..., Any]
    theta0: PyTree
    solver: Solver | None
    constraint: Constraint | None
    argmin: Callable[..., Any] | None

    def dtype(self, x: PyTree) -> Any:
        return real_dtype(x, self.theta0)

    def problem(self, coordinates: Coordinates, args: PyTree) -> ReducedProblem:
        example, argmin, solver = coordinates.unit, None, self.solver

        def find(given: Any, z: Array) -> PyTree:
            function, coordinates, args = given
            return jax.tree.map(xp.asarray, as_floats(function(coordinates.unflatten(z), args)))

        def joint(given: Any, z: Array, theta: Array) -> Array:
            g, coordinates, inner, args = given
            value = g(coordinates.unflatten(z), inner.unflatten(theta), args)
            return require_scalar(value, "g(x, theta, args)")

        if self.argmin is None:
            inner, region, start = place(self.theta0, self.constraint, example.dtype)
        else:
            found = trace_with(find, (self.argmin, coordinates, args), example)
            inner = Coordinates.of(found.code.example, example.dtype)
            region = Region() if self.constraint is None else self.constraint.region(inner)
            argmin, start = _Flattened(found, inner), xp.zeros_like(inner.unit)
        if start.size == 0:
            raise ValueError("theta must hold at least one number.")
        traced = trace_with(joint, (self.g, coordinates, inner, args), example, start)
        if solver is not None:
            inner_problem = ScalarProblem(inner, _AtFixedX(traced, example))
            solver = Task.of(inner_problem, region, solver, start).solver
        return ReducedProblem(coordinates, traced, inner, region, start, solver, argmin)


class _Flattened(Node):
    function: Callable[[Array], PyTree]
    coordinates: Coordinates

    def __call__(self, x: Array) -> Array:
        return self.coordinates.flatten(self.function(x))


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
        is_box = constraint is None or isinstance(constraint, Box)
        solver = Newton() if is_box else ProjectedQuasiNewton()
    return Reduction(as_function(g), as_floats(theta0), solver, constraint, as_function(argmin))
