"""A reduced objective as solvers see it."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.checks import Check
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.staging import frozen
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.derivative import differentiable
from varpro_jax._optimize.face import Face
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.problem import Point, ScalarProblem, scalar_point
from varpro_jax._optimize.quadratic import outlook_from_matrix, outlook_from_products
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.status import Status
from varpro_jax._reduction.envelope import Inner, NestedProblem


class _AtFixedX(eqx.Module):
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

    def _inner_problem(self, x: Array) -> ScalarProblem:
        return ScalarProblem(self.theta_coordinates, _AtFixedX(self.joint, x))

    def solve_inner(self, x: Array, warm: Array) -> Inner:
        steady, x, warm = frozen((self, x, warm))
        if steady.argmin is not None:
            theta = steady.argmin(x)
            return Inner(theta, jnp.all(jnp.isfinite(theta)))
        assert steady.solver is not None
        task = Task(steady._inner_problem(x), steady.theta_region, steady.solver, warm, None)
        best = task.run().best
        return Inner(best.x, (best.status == Status.CONVERGED) & ~best.flat)

    def follow(self, x: Array, inner: Inner) -> Array:
        return differentiable(
            self._inner_problem(x), self.theta_region, inner.theta, None, inner.ok
        )

    def joint_value(self, x: Array, theta: Array) -> Array:
        if not self.theta_region.is_whole:
            # θ moves with a constraint that holds it, which adds the multiplier's term.
            gradient, hessian = jax.linearize(lambda t: jax.grad(self.joint, 1)(x, t), theta)
            theta = Face(self.theta_region, theta, gradient, hessian).nearest
        return self.joint(x, theta)

    def reported_theta(self, x: Array, inner: Inner) -> PyTree:
        return self.theta_coordinates.unflatten(self.follow(x, inner))

    def first_warm(self) -> Array:
        return self.theta_start

    def evaluate(self, x: Array, warm: Array) -> Point:
        inner = self.solve_inner(x, warm)
        value, gradient = jax.value_and_grad(self.joint)(x, inner.theta)
        return scalar_point(x, value, gradient, inner.theta, inner.ok)

    def inner_holds(self, x: Array, warm: Array) -> Array:
        """Whether what `argmin` returned has a positive definite Hessian and cannot be bettered."""
        if self.argmin is None:
            return jnp.bool_(True)  # the solver has shown as much
        problem, region = self._inner_problem(x), self.theta_region
        if problem.is_small:
            point = problem.with_hessian(warm, None)
            assert point.curvature is not None
            outlook = outlook_from_matrix(point.curvature, point, region)
        else:
            point = problem.evaluate(warm, None)
            outlook = outlook_from_products(
                problem.hessian_product(point), point, region, lambda _: False
            )
        # Trying the step, not just measuring it, lets a minimum at a kink pass.
        lengths = jnp.array([1, 0.25, 0.01], warm.dtype)[:, None]
        nearby = jax.vmap(lambda step: problem.value(region.project(warm + step), None))
        gain = point.value - jnp.nanmin(nearby(lengths * outlook.step))
        allowance = epsilon(warm) ** (1 / 3) * (point.size + jnp.sum((outlook.scale * warm) ** 2))
        return ~outlook.flat & jnp.isfinite(outlook.decrease) & ~(gain > allowance)

    def checks(self) -> Iterator[Check]:
        names = self.theta_coordinates
        yield from self.theta_region.checks(names, "theta")
        bad = ~jnp.isfinite(self.theta_start)
        yield Check(bad, "{} is NaN or infinite.", lambda i: names.name_of(i, "theta0"))
