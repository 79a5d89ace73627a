"""`vp.objective` for a fit with groups whose z holds more than x. The rest of z is then θ too."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jax import Array

from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import TRUE, frozen, when, xp
from varpro_jax._optimize.constraints import Bounds, Region
from varpro_jax._optimize.derivative import differentiable
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.problem import Point, scalar_point
from varpro_jax._optimize.status import Status
from varpro_jax._problem.groups.problem import GroupedProblem, GroupTheta
from varpro_jax._problem.groups.start import first_outer
from varpro_jax._reduce import NestedProblem


class _Rest(NamedTuple):
    z: Array  # of which the head is x
    theta: GroupTheta


class OfSharedX(NestedProblem):
    """The minimum over shared coefficients, spreads and the noise's parameters, at fixed x."""

    whole: GroupedProblem
    region: Region  # of z

    def _holding(self, x: Array) -> Bounds:
        limits = self.region.limits(self.whole.coordinates.unit)
        return Bounds(*(xp.concatenate([x, end[len(x) :]]) for end in limits))

    def cold_start(self) -> _Rest:
        return _Rest(xp.zeros_like(self.whole.coordinates.unit), self.whole.cold_start())

    def _solve(self, x: Array, warm_start: _Rest) -> Any:
        problem, x, warm_start = frozen((self, x, warm_start))
        whole, region = problem.whole, problem._holding(x)
        start = when(~warm_start.theta.known, lambda _: first_outer(whole, x), warm_start.z)
        solver = whole.dense_solver().prepared(whole, region)
        return Task(whole, region, solver, region.project(start), warm_start.theta).run().best

    def solve_inner(self, x: Array, warm_start: _Rest) -> tuple[_Rest, Array]:
        best = self._solve(x, warm_start)
        return _Rest(best.x, best.warm_start), best.status == Status.CONVERGED

    def evaluate(self, x: Array, warm_start: _Rest) -> Point:
        best = self._solve(x, warm_start)
        found, ok = _Rest(best.x, best.warm_start), best.status == Status.CONVERGED
        return scalar_point(x, best.value, best.gradient[: len(x)], found, ok)

    def follow(self, x: Array, theta: _Rest) -> _Rest:
        if xp.on_host:
            return theta
        z = differentiable(self.whole, self._holding(x), theta.z, theta.theta, TRUE)
        return theta._replace(z=z)

    def joint_value(self, x: Array, theta: _Rest) -> Array:
        return self.whole.value(xp.concatenate([x, theta.z[len(x) :]]), theta.theta)

    def reported_value(self, value: Array) -> Array:
        return self.whole.reported_value(value)

    def reported_theta(self, x: Array, warm_start: _Rest) -> PyTree:
        return self.whole.reported_theta(*self.follow(x, warm_start))

    def checks(self) -> Iterator[Check]:
        return self.whole.checks()
