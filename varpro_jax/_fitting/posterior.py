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
import jax.numpy as jnp
from jax import Array

from varpro_jax._fitting.estimate import Setup
from varpro_jax._fitting.nuisance import Nuisance
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.data import Arrays
from varpro_jax._linalg.dense import (
    as_real_vector,
    columns_of,
    epsilon,
    matmul,
    positive_or,
    power_of_two,
    value_and_jacobian,
)
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.memory import require_memory
from varpro_jax._linalg.projection import orthonormalized
from varpro_jax._linalg.quantiles import student_t_half_width
from varpro_jax._linalg.staging import frozen
from varpro_jax._optimize.face import Face
from varpro_jax._optimize.status import Status


class Fitted(NamedTuple):
    """All that the methods of `Fit` work from."""

    setup: Setup
    x: PyTree
    theta: Nuisance
    status: Array


class Directions(NamedTuple):
    """Changes of x (in solver coordinates) and of the raveled coefficients, one to a row."""

    x: Array
    coef: Array


class AtSolution:
    def __init__(self, fitted: Fitted) -> None:
        self.problem, self.region, _ = fitted.setup.at(fitted.x)
        self.x, self.theta = self.problem.coordinates.flatten(fitted.x), fitted.theta
        self.success = fitted.status == Status.CONVERGED
        self.linear, self.likelihood = (
            self.problem.nuisance.linear,
            self.problem.nuisance.likelihood,
        )
        self.structure = self.problem.observations.structure
        self.coef_layout = Coordinates.of(self.theta.coef, self.x.dtype)

    def predict(self, fitted: Fitted, args: PyTree, x: Array, coef: Arrays) -> Arrays:
        objective = fitted.setup.objective
        args = objective.args if args is None else args
        features = objective.as_model().features(
            self.problem.coordinates.unflatten(x), args, self.structure
        )
        return self.linear.predict(features, coef)

    @functools.cached_property
    def along(self) -> Array:
        """Rows that span the directions in which the constraint lets x move."""
        problem, x = self.problem, self.x
        if self.region.is_box:
            return jnp.diag(~self.held()).astype(x.dtype)
        require_memory(x.size**2, x.dtype, "This constraint's face", "Use a vp.Box")
        gradient = jax.grad(problem.value)(x, frozen(self.theta))
        product = frozen(problem).curvature_product(
            frozen(problem).evaluate(*frozen((x, self.theta)))
        )
        along = columns_of(Face(self.region, x, gradient, product).along, x)
        return jnp.where(jnp.abs(jnp.diagonal(along))[:, None] > 100 * epsilon(x), along, 0)

    def held(self) -> Array:
        """Which entries of x the constraint holds still."""
        if not self.region.is_box:
            return jnp.all(self.along == 0, axis=1)
        problem, x, theta = frozen((self.problem, self.x, self.theta))
        return ~self.region.free(x, problem.evaluate(x, theta).gradient)

    def arranged(self, x: Array, coef: Array) -> tuple[PyTree, PyTree]:
        """Vectors of values for x and the coefficients, in the user's structures."""
        return (
            self.problem.coordinates.unravel(x, keep_others=False),
            self.linear.reported(self.coef_layout.unravel(coef), self.structure),
        )

    def unless_failed(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a * jnp.where(self.success, 1, jnp.nan), tree)


class Posterior(AtSolution):
    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        problem, x, likelihood = self.problem, self.x, self.likelihood
        self._require_feasible()
        features, self.push = jax.linearize(problem.features, x)
        self.residual = problem.nuisance.residual(features, self.theta.coef)
        self.metrics = likelihood.information(self.residual, self.theta.noise)
        prediction = self.linear.predict(features, self.theta.coef)
        self.projection = self.linear.project(
            features, prediction, self.metrics, self.theta.coef, keep=True
        )

        level = likelihood.one_level
        # What the information metric lacks of the maximum-likelihood 1/σ².
        self.precision = (
            1.0
            if level is None
            else 1 / level.variance(likelihood.value(self.residual, self.theta.noise))
        )
        root, nulls, leverage = self._factor(self.precision)
        self.parameter_count = self.projection.free_count + (
            jnp.round(leverage) if problem.prior is None else leverage
        )
        self.dof = jnp.maximum(likelihood.count() - self.parameter_count, 0).astype(x.dtype)
        self.inflation: Any = 1.0  # of the variances: n / (n − p) where they are estimated
        self.is_studentized = all(density.estimates_variance for density in likelihood.densities)
        if self.is_studentized:
            self.inflation = likelihood.count() / positive_or(self.dof, 1)
            if problem.prior is None:
                root = root * jnp.sqrt(self.inflation)
            else:
                root, nulls, _ = self._factor(self.precision / self.inflation)
        self.unmeasured = self.is_studentized & (self.dof < 0.5)  # no residual shows the noise

        self.shared = Directions(root, self._following(root))
        self.own, coef_nulls, self.blocks = self._coef_spread()
        self.nulls = Directions(
            jnp.concatenate([nulls, jnp.zeros((len(coef_nulls), x.size), x.dtype)]),
            jnp.concatenate([self._following(nulls), coef_nulls]),
        )

    def _require_feasible(self) -> None:
        alternative = "Use fit.stderr(rank=...) for a low-rank approximation"
        require_memory(self.problem.dense_entries, self.x.dtype, "The covariance", alternative)

    def changes(self, step: Array) -> tuple[Array, Array]:
        """Of the whitened prediction: as the coefficients follow x, and with them held."""
        projected, raw = self.projection.tangent(self.push(step))
        return as_real_vector(projected), as_real_vector(raw)

    def _following(self, steps: Array) -> Array:
        """The change of the coefficients along each of some changes of x."""
        if not self.theta.coef:
            return steps[:, :0]
        return jax.lax.map(
            lambda step: self.coef_layout.ravel(self.projection.coef_change(self.push(step))), steps
        )

    @functools.cached_property
    def _jacobians(self) -> tuple[Array, Array]:
        _, jacobian = value_and_jacobian(self.problem.masked_features, self.x)
        projected, raw = jax.vmap(self.projection.tangent)(jacobian)
        return as_real_vector(projected, 1), as_real_vector(raw, 1)

    def _factor(self, precision: Any) -> tuple[Array, Array, Array]:
        """Rows R with covariance RᵀR, rows spanning what is not determined, and the leverage.

        The leverage is the number of directions of x that the data determine, not the prior.
        """
        rows, raw = (jacobian * jnp.sqrt(precision) for jacobian in self._jacobians)
        data_size = rows.shape[1]
        if self.problem.prior is not None:
            _, prior = value_and_jacobian(self.problem.prior, self.x)
            rows, raw = (jnp.concatenate([own, prior], axis=1) for own in (rows, raw))
        # Measured against its size before projection, a redundant parameter shows as zero.
        peaks = power_of_two(jnp.max(jnp.abs(raw), axis=1, keepdims=True))
        sizes = (
            jnp.linalg.norm(
                frozen(matmul(jnp.abs(self.along), jnp.abs(raw)) / peaks), axis=1, keepdims=True
            )
            * peaks
        )
        along = self.along / positive_or(sizes, epsilon(raw))
        scaled = matmul(along, rows).T
        triangle = jnp.linalg.qr(jnp.pad(frozen(scaled), ((0, self.x.size), (0, 0))), mode="r")
        _, singular, directions = jnp.linalg.svd(jnp.nan_to_num(triangle))
        dropped = singular < epsilon(raw) ** 0.75
        columns, root = orthonormalized(
            scaled, directions.T * jnp.where(dropped, 0, 1 / singular), dropped
        )
        nulls = frozen(matmul(dropped[:, None] * directions, along))
        nulls = jnp.where(jnp.abs(nulls) > self.leak * jnp.sum(jnp.abs(along), axis=0), nulls, 0)
        return matmul(root.T, along), frozen(nulls), jnp.sum(columns[:data_size] ** 2)

    @property
    def leak(self) -> float:
        """The share of a null direction that counts as more than rounding."""
        return epsilon(self.x) ** 0.35

    def _coef_spread(self) -> tuple[Array, Array, Array]:
        """Rows for M and for the coefficients' null space, and the block of each coefficient."""
        spreads = self.projection.spread()
        if not spreads:
            return (
                jnp.zeros((0, 0), self.x.dtype),
                jnp.zeros((0, 0), self.x.dtype),
                jnp.zeros(0, int),
            )
        most = max(len(spread.probes) for spread in spreads)
        deviation = jnp.sqrt(self.inflation / self.precision)

        def stacked(parts: Arrays) -> Array:
            parts = [jnp.pad(p, [(0, most - len(p))] + [(0, 0)] * (p.ndim - 1)) for p in parts]
            parts = [jnp.concatenate([p, 1j * p]) if jnp.iscomplexobj(p) else p for p in parts]
            return as_real_vector(parts, 1) * deviation

        blocks = [
            jnp.tile(s.blocks.ravel() * len(spreads) + i, 2 if jnp.iscomplexobj(s.probes) else 1)
            for i, s in enumerate(spreads)
        ]
        return (
            stacked([s.probes for s in spreads]),
            frozen(stacked([s.nulls for s in spreads])),
            jnp.concatenate(blocks),
        )

    def critical(self, level: Any) -> Array:
        """How many standard errors hold the truth with probability `level`."""
        dof = positive_or(self.dof, 1) if self.is_studentized else jnp.inf
        return student_t_half_width(jnp.asarray(level, self.x.dtype), dof)

    def deviation(self, rows: Array, nulls: Array) -> Array:
        """The standard error of quantities, from their changes along each direction."""
        unit = power_of_two(jnp.max(jnp.abs(rows), axis=0, initial=0))
        variance = jnp.sum((rows / unit) ** 2, axis=0)
        deviation = (
            jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance))) * unit
        )
        loose = jnp.any(jnp.abs(nulls) > self.leak * deviation, axis=0) | (
            self.unmeasured & (deviation > 0)
        )
        return self.unless_failed(jnp.where(loose, jnp.inf, deviation))

    def x_errors(self) -> Array:
        errors = self.deviation(self.shared.x, self.nulls.x)
        loose = jnp.any(self.nulls.x != 0, axis=0) & self.success
        return jnp.where(loose, jnp.inf, errors * self.problem.coordinates.unit)

    def coef_errors(self) -> Array:
        return self.deviation(jnp.concatenate([self.shared.coef, self.own]), self.nulls.coef)

    def covariance(self, joint: bool) -> Array:
        rows, errors = self.shared.x * self.problem.coordinates.unit, self.x_errors()
        if joint:
            size = self.x.size + self.coef_layout.unit.size
            require_memory(
                size**2, self.x.dtype, "The joint covariance", "Use fit.stderr() for its diagonal"
            )
            rows = jnp.concatenate([rows, self.shared.coef], axis=1)
            errors = jnp.concatenate([errors, self.coef_errors()])
        matrix = matmul(rows.T, rows)
        if joint:
            own = jnp.where(self.blocks == self.blocks[:, None], matmul(self.own.T, self.own), 0)
            matrix += jnp.pad(own, (self.x.size, 0))
        loose = jnp.isinf(errors)
        unknown = jnp.where(jnp.eye(len(matrix), dtype=bool), jnp.inf, jnp.nan)
        return self.unless_failed(jnp.where(loose | loose[:, None], unknown, matrix))
