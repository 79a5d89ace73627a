"""A model, data, noise and prior as one reduced least-squares problem."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._fitting.nuisance import Nuisance, NuisanceSolver
from varpro_jax._fitting.observations import Observations
from varpro_jax._linalg.checks import Check
from varpro_jax._linalg.data import weigh
from varpro_jax._linalg.dense import (
    as_real_vector,
    epsilon,
    matmul,
    sum_of_squares,
    value_and_jacobian,
)
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.memory import fits_in_memory
from varpro_jax._linalg.staging import frozen, tangent_of
from varpro_jax._models.base import Features, NormalEquations, Projection
from varpro_jax._optimize.problem import LeastSquaresProblem, Linearization, Point
from varpro_jax._reduction.envelope import Inner, NestedProblem

# Up to this many parameters, derivatives ignore a model that is NaN at deleted points.
_FORWARD_MODE = 16
# Beyond this many, forming and factoring JᵀJ costs more than conjugate gradients usually does.
_MOST_DENSE = 2000
# From this many entries in J, forming JᵀJ is most of a step.
_COSTLY = 2**18


class Theta(NamedTuple):
    """The nuisance parameters of a fit."""

    coef: PyTree
    noise: PyTree


class Outputs(NamedTuple):
    prediction: PyTree
    residual: PyTree
    rss: Array
    log_likelihood: Array


class FitProblem(NestedProblem, LeastSquaresProblem):
    forward: Callable[[Array], Features]
    observations: Observations
    nuisance: NuisanceSolver
    prior: Any  # None, or a module that maps x to its whitened distance from the prior mean

    @property
    def dense_entries(self) -> int:
        unit = self.coordinates.unit

        def arrays(x: Array) -> Any:
            return self.forward(x), [] if self.prior is None else self.prior(x)

        features, prior = jax.eval_shape(arrays, unit)
        pairs = zip(features, self.observations.datasets, strict=True)
        rows = sum(
            d.parts * max(d.y.size, *(f.size for f in jax.tree.leaves(own))) for own, d in pairs
        )
        return unit.size * max(rows + sum(leaf.size for leaf in jax.tree.leaves(prior)), unit.size)

    @property
    def suits_dense(self) -> bool:
        unit = self.coordinates.unit
        return unit.size <= _MOST_DENSE and fits_in_memory(self.dense_entries, unit.dtype)

    @property
    def _has_weights(self) -> bool:
        return any(dataset.weights is not None for dataset in self.observations.datasets)

    def is_solved(self, features: Features) -> Any:
        """Whether any inner solve of the model itself succeeded."""
        return True

    def features(self, x: Array) -> Features:
        """The model's features, zero where no point needs them."""
        if self._has_weights and x.size <= _FORWARD_MODE and self.is_small:
            return _in_forward_mode((self, x))
        return self.masked_features(x)

    def masked_features(self, x: Array) -> Features:
        features = self.forward(x)
        if not self._has_weights:
            return features
        masks = self.nuisance.linear.needed(features, self.observations.datasets)
        return jax.tree.map(lambda f, needed: jnp.where(needed, f, 0), features, masks)

    # The reduced objective. With one unknown noise level and no prior it is half the RSS.

    def _shaped(self, misfit: Array) -> Array:
        level = self.nuisance.likelihood.one_level
        return misfit if level is None or self.prior is None else level.profiled(misfit)

    def _total(self, x: Array, misfit: Array) -> Array:
        return self._shaped(misfit) + (
            0 if self.prior is None else 0.5 * sum_of_squares(self.prior(x))
        )

    def joint_value(self, x: Array, theta: Nuisance) -> Array:
        return self._total(x, self.nuisance.misfit(self.features(x), theta))

    def first_warm(self) -> Nuisance:
        return self.nuisance.first()

    def solve_inner(self, x: Array, warm: Nuisance) -> Inner:
        steady, x, warm = frozen((self, x, warm))
        features = steady.masked_features(x)
        theta, ok, _ = steady.nuisance.solve(features, warm)
        return Inner(theta, ok & self.is_solved(features))

    def follow(self, x: Array, inner: Inner) -> Nuisance:
        return self.nuisance.follow(self.features(x), inner.theta)[0]

    def reported_value(self, x: Array, inner: Inner) -> Array:
        value, likelihood = self.reduced_value(x, inner), self.nuisance.likelihood
        if likelihood.one_level is not None and self.prior is None:
            value = likelihood.one_level.profiled(value)
        return value + likelihood.constant()

    def reported_theta(self, x: Array, inner: Inner) -> Theta:
        features = self.features(x)
        return self.described(features, self.nuisance.follow(features, inner.theta)[0])

    def described(self, features: Features, theta: Nuisance) -> Theta:
        residual = self.nuisance.residual(features, theta.coef)
        coef = self.nuisance.linear.reported(theta.coef, self.observations.structure)
        return Theta(coef, self.nuisance.likelihood.reported(residual, theta.noise))

    @property
    def value_unit(self) -> Any:
        level = self.nuisance.likelihood.one_level
        return 1.0 if level is None or self.prior is not None else level.unit**2

    # What solvers call.

    def _point(
        self, x: Array, features: Features, warm: Nuisance
    ) -> tuple[Point, Projection, Array]:
        """The point without its gradient, its projection, and d(value) / d(misfit)."""
        nuisance = self.nuisance
        theta, ok, projection = nuisance.solve(features, warm)
        squares = sum_of_squares(projection.residual)
        is_quadratic = nuisance.likelihood.is_constant
        if is_quadratic:
            misfit = 0.5 * squares
        elif theta.coef:
            misfit = nuisance.misfit(features, theta)
        else:
            misfit = nuisance.likelihood.value_at_estimate(
                nuisance.residual(features, []), theta.noise
            )
        weight = jax.grad(self._shaped)(misfit)
        value = self._total(x, misfit)

        eps = epsilon(x)
        is_logarithm = not is_quadratic or (
            self.prior is not None and nuisance.likelihood.one_level
        )
        size = nuisance.likelihood.count() / 2 if is_logarithm else value
        blur = 4 * eps * projection.magnitude
        spread = size * 2 if not is_quadratic else squares
        summing = 8 if is_quadratic else 64  # logarithms of many points round worse than squares
        rounding = weight * blur * (jnp.sqrt(spread) + blur) + summing * eps * (
            jnp.abs(value) + size
        )
        point = Point(
            x, value, x, size, rounding, theta, ok & self.is_solved(features), projection.degenerate
        )
        return point, projection, weight

    def evaluate(self, x: Array, warm: Nuisance) -> Point:
        features, pull = jax.vjp(self.features, x)
        point, _, weight = self._point(x, features, warm)
        (gradient,) = pull(
            jax.grad(lambda f: weight * self.nuisance.misfit(f, point.warm))(features)
        )
        if self.prior is not None:
            gradient += jax.grad(lambda x: 0.5 * sum_of_squares(self.prior(x)))(x)
        return point._replace(gradient=gradient)

    def with_curvature(self, x: Array, warm: Nuisance, last: Point | None = None) -> Point:
        features, jacobian = value_and_jacobian(self.masked_features, x)
        point, projection, weight = self._point(x, features, warm)
        matrix, gradient = self.normal_equations(x, projection, jacobian, weight)
        is_steady = not warm.coef and all(d.is_smooth for d in self.nuisance.likelihood.densities)
        if last is not None and is_steady and self.dense_entries >= _COSTLY:
            # The last steps only polish x. The gradient must be new, but the matrix need not.
            kept, step = last.curvature, x - last.x
            assert kept is not None
            scale = jnp.sqrt(jnp.diagonal(kept))
            same = (jnp.sum((scale * step) ** 2) < 1e-4 * last.size) & jnp.isfinite(last.value)
            same &= jnp.all(jnp.abs(step) <= 0.01 * jnp.abs(x)) & (
                jnp.abs(jnp.sum(step * gradient)) < 0.05 * jnp.abs(jnp.sum(step * last.gradient))
            )
            matrix = jax.lax.cond(
                same,
                lambda: kept,
                lambda: self.normal_equations(x, projection, jacobian, weight)[0],
            )
        return point._replace(gradient=gradient, curvature=matrix)

    def normal_equations(
        self, x: Array, projection: Projection, jacobian: Features, weight: Any
    ) -> tuple[Array, Array]:
        """The Gauss–Newton matrix (equation 21) and the gradient, with the prior's share."""
        if x.size == 0:
            return jnp.zeros((0, 0), x.dtype), x
        matrix, gradient = _without_redundant(projection.normal_equations(jacobian))
        matrix, gradient = weight * matrix, weight * gradient
        if self.prior is not None:
            distance, rows = value_and_jacobian(self.prior, x)
            matrix, gradient = matrix + matmul(rows, rows.T), gradient + matmul(rows, distance)
        return matrix, gradient

    def linearize(self, x: Array, warm: Nuisance) -> Linearization:
        features, push = jax.linearize(self.features, x)
        point, projection, weight = self._point(x, features, warm)
        root = jnp.sqrt(weight)
        residual = [-root * as_real_vector(projection.residual)]
        pushes = [lambda step: root * as_real_vector(projection.tangent(push(step))[0])]
        if self.prior is not None:
            distance, push_prior = jax.linearize(lambda x: self.prior(x), x)
            residual.append(distance)
            pushes.append(push_prior)
        return Linearization(point, residual, lambda step: [part(step) for part in pushes])

    def checks(self) -> Iterator[Check]:
        yield from self.observations.checks()
        yield from self.nuisance.likelihood.checks()
        yield from self.nuisance.linear.checks()
        if self.prior is not None:
            yield from self.prior.checks()

    def start_checks(self, x: Array) -> Iterator[Check]:
        several = len(self.observations.datasets) > 1
        for dataset, features in zip(
            self.observations.datasets, self.masked_features(x), strict=True
        ):
            named = features._asdict() if hasattr(features, "_asdict") else {"model": features}
            for name, values in named.items():
                if values is not None:
                    name = f"{name}(x0, args)" + (dataset.name[1:] if several else "")
                    yield Check(
                        ~jnp.isfinite(values), "{} is NaN or infinite. Choose another x0.", name
                    )

    def outputs(self, x: Array, features: Features, theta: Nuisance) -> Outputs:
        likelihood, observations = self.nuisance.likelihood, self.observations
        residual = self.nuisance.residual(features, theta.coef)
        misfit = likelihood.value(residual, theta.noise)
        if likelihood.one_level is not None:
            misfit = likelihood.one_level.profiled(misfit)
        everywhere = self.forward(x) if self._has_weights else features  # at deleted points too
        prediction = self.nuisance.linear.predict(everywhere, theta.coef)
        weighted = [
            weigh(r, d.weights) for r, d in zip(residual, observations.datasets, strict=True)
        ]
        return Outputs(
            observations.structure.unflatten(prediction),
            observations.structure.unflatten(map(jnp.subtract, observations.given, prediction)),
            sum_of_squares(weighted),
            -misfit - likelihood.constant(),
        )


def _without_redundant(equations: NormalEquations) -> tuple[Array, Array]:
    """Zero the parameters that the coefficients undo entirely, whose columns are only rounding."""
    matrix, gradient, unprojected = equations
    if unprojected is None:
        return matrix, gradient
    redundant = jnp.diagonal(matrix) < (32 * epsilon(matrix)) ** 2 * unprojected
    return jnp.where(redundant | redundant[:, None], 0, matrix), jnp.where(redundant, 0, gradient)


@eqx.filter_custom_jvp
def _in_forward_mode(inputs: tuple[FitProblem, Array]) -> Features:
    """The masked features. Reverse mode would spread 0 × NaN from a deleted point to all of x."""
    problem, x = inputs
    return problem.masked_features(x)


@_in_forward_mode.def_jvp
def _in_forward_mode_jvp(primals: Any, tangents: Any) -> tuple[Features, Features]:
    ((problem, x),), ((d_problem, dx),) = primals, tangents
    features = _in_forward_mode((problem, x))
    _, change = tangent_of(lambda problem: problem.masked_features(x), problem, d_problem)
    if dx is None:
        return features, change
    _, jacobian = value_and_jacobian(problem.masked_features, x)
    return features, jax.tree.map(
        lambda own, rows: own + jnp.tensordot(dx, rows, 1, precision="highest"), change, jacobian
    )
