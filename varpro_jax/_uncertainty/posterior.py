"""The Gaussian approximation to the errors of a fit.

With the coefficients projected out, JᵀJ is the Schur complement of the joint information, so its
inverse C is the covariance of x. The coefficients follow x by B = ∂coef/∂x and scatter about that
with covariance M, which is block diagonal. So the joint covariance is

    [ C    C Bᵀ        ]
    [ B C  B C Bᵀ + M  ]

and its diagonal costs time and memory linear in the number of coefficients.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._forward.base import traced_jacobian
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.memory import require_memory
from varpro_jax._jax.namespace import frozen, map_rows, scatter, xp
from varpro_jax._linalg.dense import as_real_vector, epsilon, matmul, positive_or, power_of_two
from varpro_jax._noise.quantiles import student_t_half_width
from varpro_jax._problem.influence import penalty_rows, rank_tolerance, span
from varpro_jax._uncertainty.coupling import with_noise_directions
from varpro_jax._uncertainty.noise import Curvature, noise_errors
from varpro_jax._uncertainty.responses import Freedom, corrected_for_responses
from varpro_jax._uncertainty.solution import AtSolution, Directions, Fitted, Linearized

__all__ = ["AtSolution", "Factor", "Fitted", "Posterior"]


class Factor(NamedTuple):
    """What the data, with any prior, tell of x."""

    root: Array  # rows R, with covariance RᵀR
    nulls: Directions  # that are not determined
    leverage: Array  # how many directions the data determine, and not a prior or penalty
    is_ill_conditioned: Any = False
    variances: Array | None = None  # if they are known better than from the root


class Posterior(Linearized):
    """The errors, as rows whose outer products sum to the covariance.

    `shared` holds the rows of C, each with the change of the coefficients that follows it. `own`
    holds those of M, and `blocks` the block of each coefficient. `nulls` holds the directions that
    the data do not determine: first those of x, and then those of the coefficients alone.
    """

    def __init__(
        self, fitted: Fitted, edge_weight: float | None = None, for_interval: bool = False
    ) -> None:
        super().__init__(fitted, edge_weight, for_interval)
        self.rank_tolerance = rank_tolerance(self.problem)
        # The share of a null direction that counts as more than the Jacobian's noise.
        self.null_tolerance = xp.maximum(epsilon(self.x) ** 0.35, self.rank_tolerance**0.5)
        factor = self._factor(self.precision)
        self.parameter_count = self._parameter_count(factor.leverage)
        self.is_studentized = self.likelihood.estimates_variance
        self.freedom = self._freedom(factor.root)
        self.unmeasured = self.is_studentized & (self.freedom.dof < 0.5)  # no residual shows noise
        self.factor = self._inflated(factor)

        root, nulls = self.factor.root, self.factor.nulls
        self.at_known_noise = Directions(root, self.following(root))
        self.shared = self._with_unknown_noise(self.at_known_noise)
        self.own, coef_nulls, self.blocks = self.coef_spread(self.freedom.inflation)
        self.nulls = Directions(
            xp.concatenate([nulls.x, xp.zeros((len(coef_nulls), self.x.size), self.x.dtype)]),
            xp.concatenate([nulls.coef, coef_nulls]),
        )

    def _factor(self, precision: Any) -> Factor:
        scale = xp.sqrt(precision) * self.has_effect[:, None]
        rows, raw = (jacobian * scale for jacobian in self.jacobians)
        data_size = rows.shape[1]
        if self.problem.prior is not None:
            _, prior = traced_jacobian(self.problem.prior, self.x)
            prior = prior * xp.sqrt(precision) if self.problem.prior.is_relative else prior
            rows, raw = (xp.concatenate([own, prior], axis=1) for own in (rows, raw))
        found = span(rows, raw, self.along, self.rank_tolerance)
        # Noise in the Jacobian leaks a little of each null direction into every other entry.
        least = self.null_tolerance * xp.sum(xp.abs(found.units), axis=0)
        nulls = frozen(xp.where(xp.abs(found.nulls) > least, found.nulls, 0))
        shares = found.columns[:data_size] ** 2
        if self.linear.has_penalty:
            shares = shares * (1 - penalty_rows(self.projection))[:, None]
        undetermined = Directions(nulls, self.following(nulls * self.has_effect))
        return Factor(found.steps, undetermined, xp.sum(shares), found.is_ill_conditioned)

    def _parameter_count(self, leverage: Array) -> Array:
        if self.problem.prior is None and not self.linear.has_penalty:
            leverage = xp.round(leverage)  # a rank, but for rounding
        return self.projection.free_count - self.projection.penalty_shares().total + leverage

    def _freedom(self, root: Array) -> Freedom:
        plain = Freedom.of(self.likelihood.count(), self.parameter_count, self.is_studentized)
        if not self._estimates_covariance:
            return plain
        return corrected_for_responses(self, root, self.parameter_count, plain)

    @property
    def _estimates_covariance(self) -> bool:
        return self.is_studentized and any(d.covariance_rows() for d in self.likelihood.densities)

    def _inflated(self, factor: Factor) -> Factor:
        """For the unbiased variance, where that is estimated."""
        inflation, prior = self.freedom.inflation, self.problem.prior
        if not self.is_studentized:
            return factor
        if prior is not None and not prior.is_relative:  # its width does not grow with the noise's
            if self.problem.has_local_x:
                self.project(self.problem.with_heavier_prior(inflation))
            return self._factor(self.precision / inflation)
        return factor._replace(root=factor.root * xp.sqrt(inflation))

    def _with_unknown_noise(self, shared: Directions) -> Directions:
        return with_noise_directions(self, shared)

    def profile_weight(self, critical: Array) -> Any:
        """The factor that makes twice the objective's rise `critical`² at an interval's end."""
        inflation, residual_inflation, dof = self.freedom
        if self._estimates_covariance:  # the deviance of a t statistic is n log(1 + t² / dof)
            dof = positive_or(dof, 1)
            return critical**2 / (residual_inflation * dof * xp.log1p(critical**2 / dof))
        # For one unknown level the value is half the RSS, and this gives the F statistic.
        return (1 if self.problem.is_profiled else self.precision) / inflation

    def critical(self, level: Any) -> Array:
        """How many standard errors hold the truth with probability `level`."""
        dof = positive_or(self.freedom.dof, 1) if self.is_studentized else np.inf
        return student_t_half_width(xp.asarray(level, self.x.dtype), dof)

    def by_block(self, rows: Array, slope: Array) -> Array:
        """The changes of slope · coef, where each row is an independent direction in each block."""
        coef = self.theta.coef
        count = len(coef) * max([own.size for own in coef], default=0)
        total = xp.zeros((count, len(rows)), self.x.dtype)
        return scatter("add", total, self.blocks, (rows * slope).T).ravel() if count else slope

    def changes_of(self, by_x: Array, by_coef: Array) -> Array:
        """Of a quantity with these slopes, along independent directions of one standard error."""
        shared = matmul(self.shared.x, by_x) + matmul(self.shared.coef, by_coef)
        return xp.concatenate([shared, self.by_block(self.own, by_coef)])

    def deviation(self, rows: Array, nulls: Array) -> Array:
        """The standard error of quantities, from their changes along each direction."""
        unit = power_of_two(xp.max(xp.abs(rows), axis=0, initial=0))  # or squares could overflow
        variance = xp.sum((rows / unit) ** 2, axis=0)
        # The root has no derivative at zero, which is the variance of whatever is held.
        deviation = xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance))) * unit
        is_open = xp.any(xp.abs(nulls) > self.null_tolerance * deviation, axis=0)
        is_open = is_open | (self.unmeasured & (deviation > 0))
        return self.unless_failed(xp.where(is_open, np.inf, deviation))

    def x_errors(self) -> Array:
        errors = self.deviation(self.shared.x, self.nulls.x)
        is_open = xp.any(self.nulls.x != 0, axis=0) | self._is_unresolved | self.runs_away
        return xp.where(is_open & self.has_errors, np.inf, errors * self.problem.coordinates.unit)

    @functools.cached_property
    def _is_unresolved(self) -> Array:
        """The entries that a solver left short of the minimum, by more than their errors allow.

        Normal equations cannot see a direction in which half the digits are lost.
        """
        rows = frozen(self.shared.x)
        gradient = self.gradient * (1 if self.problem.is_profiled else frozen(self.precision))
        newton_step = matmul(matmul(rows, gradient), rows)
        is_short = xp.abs(newton_step) > 0.1 * self.deviation(rows, self.nulls.x)
        return self.factor.is_ill_conditioned & self.success & is_short

    def coef_errors(self) -> Array:
        errors = self.deviation(xp.concatenate([self.shared.coef, self.own]), self.nulls.coef)
        is_open = xp.any(self.nulls.coef[len(self.factor.nulls.x) :] != 0, axis=0)
        if self.theta.coef:
            is_open = is_open | xp.any(self._is_unresolved)
        return xp.where(is_open & self.has_errors, np.inf, errors)

    def noise_errors(self) -> PyTree:
        """Objects like `fit.noise`, with the error of each estimate and None for all else."""
        is_open = self.unmeasured & self.has_errors
        errors = noise_errors(self, self._explained)
        return jax.tree.map(lambda error: xp.where(is_open, np.inf, error), errors)

    def _explained(self, curvature: Curvature) -> Array:
        """The information on the noise's parameters that goes to fitting x and the coefficients."""

        def along(step: Array, coef_step: Array) -> Array:
            changes = self.prediction_change(step, coef_step)
            pairs = zip(curvature.by_prediction, changes, strict=True)
            return xp.asarray(sum(xp.tensordot(g, change, change.ndim).real for g, change in pairs))

        shared = map_rows(along, *self.at_known_noise, together=False)
        own = map_rows(lambda slope: self.by_block(self.own, slope), curvature.by_coef)
        return matmul(shared.T, shared) + matmul(own, own.T)

    def covariance(self, joint: bool) -> Array:
        """Of the user's x, flattened, and if `joint` then of the coefficients."""
        if not (joint or self.problem.has_local_x):
            return self.shared_covariance()

        def flattened(x: Array, coef: Array) -> Array:
            parts = self.arranged(x, coef.astype(x.dtype))
            return as_real_vector([x[:0], parts if joint else parts[0]])

        errors, zero = flattened(self.x_errors(), self.coef_errors()), xp.zeros_like(self.x)
        name = "The joint covariance" if joint else "The covariance of all the groups"
        require_memory(errors.size**2, self.x.dtype, name, "Use fit.stderr() for its diagonal")
        rows = map_rows(flattened, self.shared.x * self.problem.coordinates.unit, self.shared.coef)
        own = map_rows(lambda row: flattened(zero, row), self.own)
        blocks = flattened(zero, self.blocks)
        matrix = matmul(rows.T, rows) + xp.where(blocks == blocks[:, None], matmul(own.T, own), 0)
        return self._marked(matrix, errors)

    def shared_covariance(self) -> Array:
        """Of the entries of x that the solver moved."""
        size = self.problem.shared_size
        rows = (self.shared.x * self.problem.coordinates.unit)[:, :size]
        return self._marked(matmul(rows.T, rows), self.x_errors()[:size])

    def random_errors(self) -> PyTree:
        return None

    def spreads(self) -> Any:
        """Those of any random effects, for a summary."""
        return None

    def _marked(self, matrix: Array, errors: Array) -> Array:
        is_open = xp.isinf(errors)
        unknown = xp.where(xp.eye(len(matrix), dtype=bool), np.inf, np.nan)
        return self.unless_failed(xp.where(is_open | is_open[:, None], unknown, matrix))
