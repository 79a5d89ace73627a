"""The compiled body of a fit."""

from collections.abc import Iterator
from typing import NamedTuple

from jax import Array

from varpro_jax._fitting.nuisance import Nuisance
from varpro_jax._fitting.objective import FitObjective
from varpro_jax._fitting.problem import FitProblem
from varpro_jax._linalg.checks import Check
from varpro_jax._linalg.data import Arrays
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.staging import compiled, frozen
from varpro_jax._models.base import Features
from varpro_jax._optimize.constraints import Constraint, Region, place
from varpro_jax._optimize.derivative import differentiable
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.minimize import void_derivatives
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.solvers.damped import LevenbergMarquardt
from varpro_jax._optimize.solvers.gauss_newton_cg import GaussNewtonCG
from varpro_jax._optimize.solvers.projected_quasi_newton import ProjectedQuasiNewton
from varpro_jax._optimize.status import Status


class Setup(NamedTuple):
    """All the inputs of a fit but its start."""

    objective: FitObjective
    constraint: Constraint | None
    solver: Solver | None

    def at(self, x: PyTree) -> tuple[FitProblem, Region, Array]:
        """The problem and the constraint in coordinates suited to x, and x moved into it."""
        coordinates, region, start = place(x, self.constraint, self.objective.dtype(x))
        return self.objective.problem(coordinates, None), region, start

    def task(self, problem: FitProblem, region: Region, start: Array) -> Task:
        solver = self.solver
        if solver is None and (region.is_subspace or not problem.suits_dense):
            solver = GaussNewtonCG()
        elif solver is None:
            solver = LevenbergMarquardt() if region.is_box else ProjectedQuasiNewton()
        return Task(problem, region, solver, start, problem.first_warm())


class Estimates(NamedTuple):
    """The fields of `Fit`, in its order."""

    x: PyTree
    coef: PyTree
    noise: PyTree
    prediction: PyTree
    residual: PyTree
    rss: Array
    log_likelihood: Array
    rank: PyTree
    noise_at_floor: Array
    status: Array
    steps: Array
    theta: Nuisance


@compiled
def estimate(setup: Setup, x0: PyTree) -> Estimates:
    problem, region, start = setup.at(x0)
    task = setup.task(problem, region, start)
    state = task.run()
    best = state.best
    return followed(problem, region, best.x, best.warm, task.status(best), state.steps)


def followed(
    problem: FitProblem, region: Region, x: Array, found: Nuisance, status: Array, steps: Array
) -> Estimates:
    """The estimates at the end of a solve, as differentiable functions of its inputs."""
    success = status == Status.CONVERGED
    x = differentiable(problem, region, x, found, success)
    features = problem.features(x)
    theta, projection = problem.nuisance.follow(features, found)
    estimates = described(problem, x, features, theta, projection.rank, status, steps)
    return void_derivatives(success, estimates)


def described(
    problem: FitProblem, x: Array, features: Features, theta: Nuisance, rank: Arrays, *end: Array
) -> Estimates:
    """`end` is the status and the number of steps."""
    nuisance = problem.nuisance
    residual = nuisance.residual(features, theta.coef)
    return Estimates(
        problem.coordinates.unflatten(x),
        *problem.described(features, theta),
        *problem.outputs(x, features, theta),
        rank=nuisance.linear.reported(rank, problem.observations.structure),
        noise_at_floor=nuisance.likelihood.at_floor(residual, theta.noise),
        status=end[0],
        steps=end[1],
        theta=theta,
    )


def diagnose(setup: Setup, x0: PyTree, x: PyTree) -> Iterator[Check]:
    """What in the inputs made a fit from x0 fail at x."""
    problem, region, start = frozen(setup.at(x0))
    yield from setup.task(problem, region, start).diagnose()
    yield from problem.nuisance.residual_checks(
        problem.masked_features(problem.coordinates.flatten(frozen(x)))
    )
