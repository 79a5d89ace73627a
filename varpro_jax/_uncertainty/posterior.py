"""The Gaussian approximation to the errors of a fit.

With the coefficients projected out, JᵀJ is the Schur complement of the joint information, so its
inverse C is the covariance of x. The coefficients follow x by B = ∂coef/∂x and scatter about that
with covariance M, which is block diagonal. So the joint covariance is

    [ C    C Bᵀ        ]
    [ B C  B C Bᵀ + M  ]

and its diagonal costs time and memory linear in the number of coefficients.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays
from varpro_jax._jax.derivatives import nan_unless
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.memory import require_memory
from varpro_jax._jax.namespace import frozen, map_rows, xp
from varpro_jax._jax.running import kernel
from varpro_jax._jax.source import Source
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import (
    as_real_vector,
    columns_of,
    diagonal,
    epsilon,
    matmul,
    positive_or,
    power_of_two,
)
from varpro_jax._models.base import Features
from varpro_jax._noise.quantiles import student_t_half_width
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import Face
from varpro_jax._optimize.status import Status
from varpro_jax._problem.estimate import Solved
from varpro_jax._problem.forward import traced_jacobian
from varpro_jax._problem.influence import penalty_rows, span
from varpro_jax._problem.nuisance import Nuisance
from varpro_jax._problem.weight_search import weighted
from varpro_jax._uncertainty.coupling import with_noise_directions
from varpro_jax._uncertainty.responses import corrected_for_responses


class Fitted(NamedTuple):
    """All that the methods of `Fit` work from."""

    source: Source
    x: PyTree
    solved: Solved
    status: Array


def along_rows(jacobian: Features, step: Array) -> Features:
    """The change of the features for a step in x."""
    return jax.tree.map(lambda rows: xp.tensordot(step, rows, 1), jacobian)


class Directions(NamedTuple):
    """Changes of x (in solver coordinates) and of the raveled coefficients, one to a row."""

    x: Array
    coef: Array


class AtSolution:
    """The problem of a fit at its estimates, with x in the solver's coordinates."""

    def __init__(self, fitted: Fitted) -> None:
        self.task = fitted.source()
        self.problem, self.region = self.task.problem, self.task.region
        self.x = self.problem.coordinates.flatten(fitted.x)
        solved = fitted.solved
        self.theta, self.gradient, self.weight = solved.theta, solved.gradient, solved.weight
        if self.weight is not None:
            self.problem = weighted(self.problem, self.weight.value)
        self.success = fitted.status == Status.CONVERGED
        self.linear = self.problem.nuisance.linear
        self.likelihood = self.problem.nuisance.likelihood
        self.structure = self.problem.observations.structure
        self.coef_layout = Coordinates.of(self.theta.coef, self.x.dtype)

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
        return ~self.region.free(self.x, self.gradient)

    def arranged(self, x: Array, coef: Array) -> tuple[PyTree, PyTree]:
        """Vectors of values for x and the coefficients, in the user's structures."""
        return (
            self.problem.coordinates.unravel(x, keep_others=False),
            self.linear.reported(self.coef_layout.unravel(coef), self.structure),
        )

    def unless_failed(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a * nan_unless(self.success, self.x), tree)


@kernel
def _face_directions(problem: Any, region: Region, x: Array, theta: Nuisance) -> Array:
    gradient = jax.grad(problem.value)(x, frozen(theta))
    steady = frozen(problem)
    product = steady.curvature_product(steady.evaluate(*frozen((x, theta))), region)
    along = columns_of(Face(region, x, gradient, product).along, x)
    return xp.where(xp.abs(diagonal(along))[:, None] > 100 * epsilon(x), along, 0)


class Posterior(AtSolution):
    """The errors, as rows whose outer products sum to the covariance.

    `shared` holds the rows of C, each with the change of the coefficients that follows it. `own`
    holds those of M, and `blocks` the block of each coefficient. `nulls` holds the directions that
    the data do not determine: first those of x, and then those of the coefficients alone.
    """

    has_jacobian = True  # without it, the noise's parameters are taken as nearly known

    is_ill_conditioned: Any = None

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        problem, x, likelihood = self.problem, self.x, self.likelihood
        self._require_feasible()
        features, self.push = self._linearized()
        self.features = features
        self.residual = problem.nuisance.residual(features, self.theta.coef)
        self.metrics = likelihood.information(self.residual, self.theta.noise)
        prediction = self.linear.predict(features, self.theta.coef)
        self.projection = self.linear.project(
            features, prediction, self.metrics, self.theta.coef, keep=True
        )

        level = likelihood.one_level
        # What the information metric lacks of the maximum-likelihood 1/σ².
        self.precision = (
            np.ones((), x.dtype)
            if level is None
            else 1 / level.variance(likelihood.value(self.residual, self.theta.noise))
        )
        root, nulls, leverage = self._factor(self.precision)
        if problem.prior is None and not self.linear.has_penalty:
            leverage = xp.round(leverage)
        shares = self.projection.penalty_shares()
        self.parameter_count = self.projection.free_count - shares.total + leverage
        self.dof = xp.maximum(likelihood.count() - self.parameter_count, 0).astype(x.dtype)
        self.stretch = likelihood.count() / positive_or(self.dof, np.nan)  # of squared residuals
        # Of the variances: n / (n − p) where they are estimated.
        self.inflation: Any = np.ones((), x.dtype)
        self.is_studentized = all(density.estimates_variance for density in likelihood.densities)
        has_covariance = any(density.covariance_rows() for density in likelihood.densities)
        self.has_responses = has_covariance and self.is_studentized and self.has_jacobian
        if self.is_studentized:
            self.inflation = likelihood.count() / positive_or(self.dof, 1)
            if self.has_responses:
                self.inflation, self.stretch, self.dof = corrected_for_responses(self, root)
            if problem.prior is None or problem.prior.is_relative:
                root = root * xp.sqrt(self.inflation)
            else:
                root, nulls, _ = self._factor(self.precision / self.inflation)
        self.unmeasured = self.is_studentized & (self.dof < 0.5)  # no residual shows the noise

        self.shared = Directions(root, self.following(root))
        self.own, coef_nulls, self.blocks = self.coef_spread(self.inflation)
        self.nulls = Directions(
            xp.concatenate([nulls, xp.zeros((len(coef_nulls), x.size), x.dtype)]),
            xp.concatenate([self.following(nulls), coef_nulls]),
        )
        if likelihood.depends_on_prediction and self.has_jacobian:
            self.shared = Directions(*with_noise_directions(self, prediction))

    def prediction_change(self, step: Array, coef_step: Array) -> Arrays:
        coef = self.theta.coef
        change = self.linear.predict(self.push(step), coef)
        if not coef:
            return change
        moved = self.linear.predict_linear(self.features, self.coef_layout.unravel(coef_step))
        return list(map(xp.add, change, moved))

    def profile_weight(self, critical: Array) -> Any:
        """The factor that makes twice the objective's rise `critical`² at an interval's end."""
        if self.has_responses:  # the deviance of a t statistic is n log(1 + t² / dof)
            dof = positive_or(self.dof, 1)
            return critical**2 / (self.stretch * dof * xp.log1p(critical**2 / dof))
        # For one unknown level the value is half the RSS, and this gives the F statistic.
        return (1 if self.problem.is_profiled else self.precision) / self.inflation

    def _require_feasible(self) -> None:
        alternative = "Use fit.stderr(rank=...) for a low-rank approximation"
        require_memory(self.problem.dense_entries, self.x.dtype, "The covariance", alternative)

    def _linearized(self) -> tuple[Features, Callable[[Array], Features]]:
        features, self.jacobian = self.problem.features_and_jacobian(self.x)
        return features, functools.partial(along_rows, self.jacobian)

    def changes(self, step: Array) -> tuple[Array, Array]:
        """Of the whitened prediction: as the coefficients follow x, and with them held."""
        projected, raw = self.projection.tangent(self.push(step))
        return as_real_vector(projected), as_real_vector(raw)

    def following(self, steps: Array) -> Array:
        """The change of the coefficients along each of some changes of x."""
        if not self.theta.coef:
            return steps[:, :0]

        def follow(step: Array) -> Array:
            return self.coef_layout.ravel(self.projection.coef_change(self.push(step)))

        return map_rows(follow, steps, together=len(steps) <= 8)

    @functools.cached_property
    def jacobians(self) -> tuple[Array, Array]:
        projected, raw = map_rows(self.projection.tangent, self.jacobian)
        return as_real_vector(projected, 1), as_real_vector(raw, 1)

    def _factor(self, precision: Any) -> tuple[Array, Array, Array]:
        """Rows R with covariance RᵀR, rows spanning what is not determined, and the leverage.

        The leverage is the number of directions of x that the data determine, not a prior or
        penalty.
        """
        rows, raw = (jacobian * xp.sqrt(precision) for jacobian in self.jacobians)
        data_size = rows.shape[1]
        if self.problem.prior is not None:
            _, prior = traced_jacobian(self.problem.prior, self.x)
            prior = prior * xp.sqrt(precision) if self.problem.prior.is_relative else prior
            rows, raw = (xp.concatenate([own, prior], axis=1) for own in (rows, raw))
        columns, root, nulls, units, self.is_ill_conditioned = span(rows, raw, self.along)
        least = self.null_tolerance * xp.sum(xp.abs(units), axis=0)
        nulls = xp.where(xp.abs(nulls) > least, nulls, 0)
        shares = columns[:data_size] ** 2
        if self.linear.has_penalty:
            shares = shares * (1 - penalty_rows(self.projection))[:, None]
        return root, frozen(nulls), xp.sum(shares)

    @property
    def null_tolerance(self) -> float:
        """The share of a null direction that counts as more than rounding."""
        return epsilon(self.x) ** 0.35

    def coef_spread(self, inflation: Any) -> tuple[Array, Array, Array]:
        """Rows for M and for the coefficients' null space, and the block of each coefficient."""
        spreads = self.projection.spread()
        if not spreads:
            return (
                xp.zeros((0, 0), self.x.dtype),
                xp.zeros((0, 0), self.x.dtype),
                xp.zeros(0, int),
            )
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

    def critical(self, level: Any) -> Array:
        """How many standard errors hold the truth with probability `level`."""
        dof = positive_or(self.dof, 1) if self.is_studentized else np.inf
        return student_t_half_width(xp.asarray(level, self.x.dtype), dof)

    def deviation(self, rows: Array, nulls: Array) -> Array:
        """The standard error of quantities, from their changes along each direction."""
        unit = power_of_two(xp.max(xp.abs(rows), axis=0, initial=0))
        variance = xp.sum((rows / unit) ** 2, axis=0)
        deviation = xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance))) * unit
        loose = xp.any(xp.abs(nulls) > self.null_tolerance * deviation, axis=0)
        loose = loose | (self.unmeasured & (deviation > 0))
        return self.unless_failed(xp.where(loose, np.inf, deviation))

    def x_errors(self) -> Array:
        errors = self.deviation(self.shared.x, self.nulls.x)
        loose = (xp.any(self.nulls.x != 0, axis=0) | self._is_unresolved(errors)) & self.success
        return xp.where(loose, np.inf, errors * self.problem.coordinates.unit)

    def _is_unresolved(self, errors: Array) -> Any:
        """The entries that a solver left short of the minimum, by more than their errors allow.

        Normal equations cannot see a direction in which half the digits are lost.
        """
        if self.is_ill_conditioned is None:
            return False
        rows = frozen(self.shared.x)
        gradient = self.gradient * (1 if self.problem.is_profiled else frozen(self.precision))
        step = matmul(matmul(rows, gradient), rows)
        return self.is_ill_conditioned & (xp.abs(step) > 0.1 * errors)

    def coef_errors(self) -> Array:
        errors = self.deviation(xp.concatenate([self.shared.coef, self.own]), self.nulls.coef)
        loose = xp.any(self.nulls.coef[len(self.nulls.coef) - len(self.own) :] != 0, axis=0)
        if self.is_ill_conditioned is not None and self.shared.coef.size:
            unresolved = self._is_unresolved(self.deviation(self.shared.x, self.nulls.x))
            loose = loose | xp.any(unresolved)
        return xp.where(loose & self.success, np.inf, errors)

    def covariance(self, joint: bool) -> Array:
        rows, errors = self.shared.x * self.problem.coordinates.unit, self.x_errors()
        if joint:
            size = self.x.size + self.coef_layout.unit.size
            require_memory(
                size**2, self.x.dtype, "The joint covariance", "Use fit.stderr() for its diagonal"
            )
            rows = xp.concatenate([rows, self.shared.coef], axis=1)
            errors = xp.concatenate([errors, self.coef_errors()])
        matrix = matmul(rows.T, rows)
        if joint:
            own = xp.where(self.blocks == self.blocks[:, None], matmul(self.own.T, self.own), 0)
            matrix = matrix + xp.pad(own, (self.x.size, 0))
        loose = xp.isinf(errors)
        unknown = xp.where(xp.eye(len(matrix), dtype=bool), np.inf, np.nan)
        return self.unless_failed(xp.where(loose | loose[:, None], unknown, matrix))
