"""A finished fit: its problem at the estimates, and that problem to first order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric, times
from varpro_jax._jax.derivatives import nan_unless
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.memory import require_memory
from varpro_jax._jax.namespace import frozen, map_rows, xp
from varpro_jax._jax.running import kernel
from varpro_jax._jax.source import Source
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector, columns_of, diagonal, epsilon, sum_of_squares
from varpro_jax._models.base import Features, LinearPart
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import Face
from varpro_jax._optimize.status import Status
from varpro_jax._problem.boundary import information
from varpro_jax._problem.estimate import Solved
from varpro_jax._problem.nuisance import Nuisance
from varpro_jax._problem.weight_search import weighted


class Fitted(NamedTuple):
    """All that the methods of `Fit` work from."""

    source: Source
    x: PyTree
    solved: Solved
    status: Array


class Directions(NamedTuple):
    """Changes of x (in solver coordinates) and of the raveled coefficients, one to a row."""

    x: Array
    coef: Array


def along_rows(jacobian: Features, step: Array) -> Features:
    """The change of the features for a step in x."""
    return jax.tree.map(lambda rows: xp.tensordot(step, rows, 1), jacobian)


class AtSolution:
    """The problem of a fit at its estimates, with x in the solver's coordinates.

    `problem` is linear in the coefficients, which stand for all the parameters that a group has of
    its own. To fit again, use `solved_problem`.
    """

    def __init__(self, fitted: Fitted) -> None:
        self.task, solved = fitted.source(), fitted.solved
        self.solved_theta, self.gradient, self.weight = solved.theta, solved.gradient, solved.weight
        problem, self.region = self.task.problem, self.task.region
        if self.weight is not None:
            problem = weighted(problem, self.weight.value)
        self.solved_problem, self.x = problem, problem.position(fitted.x, solved.theta)
        self.problem, self.theta = problem.expanded(solved.theta)
        self.linear = self.problem.nuisance.linear
        self.likelihood = self.problem.nuisance.likelihood
        self.structure = self.problem.observations.structure
        self.coef_layout = Coordinates.of(self.theta.coef, self.x.dtype)

        self.success = fitted.status == Status.CONVERGED
        has_diverged = fitted.status == Status.DIVERGED
        # Where one parameter runs to infinity, the others are still at their best values.
        self.has_errors = self.success | has_diverged
        signs = xp.zeros(self.x.shape, int) if solved.runaway is None else solved.runaway
        self.runs_away = has_diverged & (signs != 0)

    @functools.cached_property
    def along(self) -> Array:
        """Rows that span the directions in which the constraint lets x move."""
        problem, x = self.problem, self.x
        if self.region.is_box:
            return xp.diag(~self.held()).astype(x.dtype)
        require_memory(x.size**2, x.dtype, "This constraint's face", "Use a vp.Box")
        return _face_directions(problem, self.region, x, self.theta)

    def held(self) -> Array:
        """Which entries of x the constraint holds still."""
        if not self.region.is_box:
            return xp.all(self.along == 0, axis=1)
        held = ~self.region.free(self.x, self.gradient)
        if self.region.is_whole:
            return held
        # A minimum on a bound need not press on it: a width that enters squared has no slope at 0.
        lower, upper = self.region.limits(self.x)
        return held | (self.has_errors & ((self.x <= lower) | (self.x >= upper)))

    def arranged(self, x: Array, coef: Array) -> tuple[PyTree, PyTree]:
        """Vectors of values for x and the coefficients, in the user's structures."""
        return self.problem.arranged(x, coef)

    def estimates(self) -> tuple[Array, Array]:
        """x in the user's units and the coefficients, as vectors for `arranged`."""
        return self.x * self.problem.coordinates.unit, self.coef_layout.ravel(self.theta.coef)

    def coef_held(self) -> Array:
        """Which of the raveled coefficients are on a bound."""
        marks = [mask.astype(self.x.dtype) for mask in self.linear.at_bound(self.theta.coef)]
        return self.coef_layout.ravel(marks) != 0

    @functools.cached_property
    def features(self) -> Features:
        return self.problem.features(self.x)

    @functools.cached_property
    def residual(self) -> Arrays:
        return self.problem.nuisance.residual(self.features, self.theta.coef)

    def unless_failed(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a * nan_unless(self.has_errors, self.x), tree)


@kernel
def _face_directions(problem: Any, region: Region, x: Array, theta: Nuisance) -> Array:
    gradient = jax.grad(problem.value)(x, frozen(theta))
    fixed = frozen(problem)
    product = fixed.curvature_product(fixed.evaluate(*frozen((x, theta))), region)
    along = columns_of(Face(region, x, gradient, product).along, x)
    # Rounding leaves a trace of a direction in an entry that cannot move.
    return xp.where(xp.abs(diagonal(along))[:, None] > 100 * epsilon(x), along, 0)


class Linearized(AtSolution):
    """The model to first order about the estimates, whitened by the noise's information.

    `edge_weight` multiplies the weight of each prediction that is on the edge of the possible.
    `for_interval` allows for the lopsided likelihood near that edge.
    """

    def __init__(
        self, fitted: Fitted, edge_weight: float | None = None, for_interval: bool = False
    ) -> None:
        super().__init__(fitted)
        self._require_feasible()
        self.features, self.jacobian, self.feature_change = self._linearized()
        self.metrics = self._metrics(edge_weight, for_interval)
        self.prediction = self.linear.predict(self.features, self.theta.coef)
        self.project(self.linear)
        # What the information metric lacks of the maximum-likelihood 1/σ².
        misfit = self.likelihood.value(self.residual, self.theta.noise)
        self.precision = 1 / self.likelihood.dispersion(misfit)

    def project(self, linear: LinearPart) -> None:
        """Eliminate the coefficients."""
        given = self.features, self.prediction, self.metrics, self.theta.coef
        self.linear, self.projection = linear, linear.project(*given, keep=True)
        vars(self).pop("jacobians", None)

    def _require_feasible(self) -> None:
        alternative = "Use fit.stderr(rank=...) for a low-rank approximation"
        require_memory(self.problem.dense_entries, self.x.dtype, "The covariance", alternative)

    def _linearized(self) -> tuple[Features, Features | None, Callable[[Array], Features]]:
        """The features, their Jacobian if it is formed, and their change for a step in x."""
        features, jacobian = self.problem.features_and_jacobian(self.x)
        return features, jacobian, functools.partial(along_rows, jacobian)

    def _metrics(self, edge_weight: float | None, for_interval: bool) -> list[Metric]:
        metrics = information(
            self.problem.nuisance, self.features, self.theta, self.jacobian, for_interval
        )
        if edge_weight is None:
            return metrics

        def heavier(metric: Metric, marks: Array | None) -> Metric:
            if marks is None:
                return metric
            factors = xp.where(marks, edge_weight, 1).astype(self.x.dtype)
            return metric._replace(weights=times(metric.weights, factors))

        return list(map(heavier, metrics, self.likelihood.at_edge(self.residual, self.theta.noise)))

    def whitened(self, values: Arrays) -> Arrays:
        return [metric.whiten(own) for metric, own in zip(self.metrics, values, strict=True)]

    def prediction_change(self, step: Array, coef_step: Array) -> Arrays:
        coef = self.theta.coef
        change = self.linear.predict(self.feature_change(step), coef)
        if not coef:
            return change
        moved = self.linear.predict_linear(self.features, self.coef_layout.unravel(coef_step))
        return list(map(xp.add, change, moved))

    def projected_change(self, step: Array) -> Array:
        """Of the whitened prediction, as the coefficients follow x."""
        return as_real_vector(self.projection.tangent(self.feature_change(step))[0])

    def following(self, steps: Array) -> Array:
        """The change of the coefficients along each of some changes of x."""
        if not self.theta.coef:
            return steps[:, :0]

        def follow(step: Array) -> Array:
            return self.coef_layout.ravel(self.projection.coef_change(self.feature_change(step)))

        # Each row needs a copy of the features, so many rows go one at a time.
        return map_rows(follow, steps, together=len(steps) <= 8)

    @functools.cached_property
    def jacobians(self) -> tuple[Array, Array]:
        """The rows of the whitened Jᵀ: as the coefficients follow x, and with them held."""
        projected, raw = map_rows(self.projection.tangent, self.jacobian)
        return as_real_vector(projected, 1), as_real_vector(raw, 1)

    @functools.cached_property
    def _sizes(self) -> tuple[Array, Array, Array]:
        """Whitened norms: of each slope, of the terms of the prediction, and of the residual."""
        slopes = xp.sqrt(xp.sum(frozen(self.jacobians[1]) ** 2, axis=1))
        # Data that are all zero have no size, so the terms at the start stand in for it.
        is_blank = xp.all(xp.stack([xp.all(data.y == 0) for data in self.likelihood.datasets]))
        size = xp.where(is_blank, xp.max(slopes, initial=0), frozen(self.projection.magnitude))
        return slopes, size, xp.sqrt(sum_of_squares(frozen(self.whitened(self.residual))))

    @property
    def shows_noise(self) -> Array:
        """Whether the residual is more than what rounding and the solver's tolerance leave."""
        _, size, misfit = self._sizes
        return misfit > epsilon(self.x) ** 0.6 * size

    @functools.cached_property
    def has_effect(self) -> Array:
        """Which entries of x have a slope that is more than rounding error.

        Where the data hold none of a term, as constant data hold no decay, its amplitude comes out
        as rounding error, and so does the slope in its rate. The residual is rounding error too,
        and the ratio of the two would pass for a standard error. Only a fit that is exact is
        judged, since elsewhere an amplitude is as large as the noise.
        """
        precision = self.problem.forward.precision
        slopes, size, misfit = self._sizes
        is_exact = misfit <= 32 * precision * size
        effects = slopes * xp.maximum(xp.abs(frozen(self.x)), 1)  # over its size, or its start's
        return ~(is_exact & (effects <= precision ** (2 / 3) * size))

    def coef_spread(self, inflation: Any) -> tuple[Array, Array, Array]:
        """At fixed x: rows for the coefficients' covariance and null space, and their blocks."""
        spreads = self.projection.spread()
        if not spreads:
            empty = xp.zeros((0, 0), self.x.dtype)
            return empty, empty, xp.zeros(0, int)
        most = max(len(spread.probes) for spread in spreads)
        deviation = xp.sqrt(inflation / self.precision)

        def stacked(parts: Arrays) -> Array:
            parts = [xp.pad(p, [(0, most - len(p))] + [(0, 0)] * (p.ndim - 1)) for p in parts]
            parts = [xp.concatenate([p, 1j * p]) if np.iscomplexobj(p) else p for p in parts]
            return as_real_vector(parts, 1) * deviation

        blocks = [
            xp.tile(s.blocks.ravel() * len(spreads) + i, 2 if np.iscomplexobj(s.probes) else 1)
            for i, s in enumerate(spreads)
        ]
        return (
            stacked([s.probes for s in spreads]),
            frozen(stacked([s.nulls for s in spreads])),
            xp.concatenate(blocks),
        )
