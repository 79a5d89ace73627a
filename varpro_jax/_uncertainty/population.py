"""The errors of a fit with random effects.

The marginal likelihood is no sum of squares, so the covariance of all that the solver moved is the
inverse of its Hessian: of the means, the spreads and the noise's parameters alike. Each group's
effects then scatter about their estimates as coefficients do.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import tangent_of, with_derivative
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import frozen, map_rows, xp
from varpro_jax._linalg.dense import epsilon, equilibrated, matmul, positive_or
from varpro_jax._linalg.factorizations import eigh, inverse_cholesky
from varpro_jax._noise.quantiles import student_t_half_width
from varpro_jax._problem.groups.laplace import deviations
from varpro_jax._problem.groups.layout import Kind, picked
from varpro_jax._uncertainty.noise import errors_from_covariance
from varpro_jax._uncertainty.posterior import Factor, Posterior
from varpro_jax._uncertainty.responses import Freedom
from varpro_jax._uncertainty.solution import AtSolution, Directions, Fitted


def posterior_of(
    fitted: Fitted, edge_weight: float | None = None, for_interval: bool = False
) -> Posterior:
    kind = RandomPosterior if fitted.solved.theta.has_effects else Posterior
    return kind(fitted, edge_weight, for_interval)


def random_effects(fitted: Fitted) -> PyTree:
    return fitted.source().problem.random(fitted.solved.theta)


def random_at_bound(at: AtSolution) -> PyTree:
    """Like `fit.random`: which means a constraint holds, and which spreads are zero."""
    problem, theta = at.solved_problem, at.solved_theta
    is_zero = xp.all(problem.user_root(at.x, theta) == 0, axis=1)
    effects = xp.broadcast_to(is_zero, (len(theta.ceiling), len(is_zero)))
    means = picked(at.held(), problem.layout.means)
    return problem.arranged_random(means, is_zero, is_zero | is_zero[:, None], effects)


class Spreads(NamedTuple):
    """Each estimated sigma and then each correlation, of one mark after another."""

    values: Array
    errors: Array
    at_bound: Array


def _hessian(problem: Any, z: Array, theta: Any) -> Array:
    """By central differences, which tell a flat direction from a weak one."""
    still = frozen((problem, z, theta))

    def one_sided(side: Array) -> Array:
        return still[0].with_hessian(*still[1:], side).curvature

    both = map_rows(one_sided, xp.array([1, -1], z.dtype), together=False)
    return with_derivative(_hessian_rule, (problem, z, still[2]), xp.mean(both, axis=0))


def _hessian_rule(inputs: Any, tangents: Any, _: Array) -> Array:
    def exact(at: tuple[Any, Array]) -> Array:
        return jax.hessian(at[0].value)(at[1], inputs[2])

    return tangent_of(exact, inputs[:2], tangents[:2])[1]


class RandomPosterior(Posterior):
    def held(self) -> Array:
        layout = self.solved_problem.layout
        is_zero = self.solved_problem.is_zero(self.solved_theta)[layout.spread_places]
        after = self.x.size - layout.model_count - len(is_zero)
        return super().held() | xp.pad(is_zero, (layout.model_count, after))

    def _factor(self, precision: Any) -> Factor:
        is_free = ~self.held()
        matrix = _hessian(self.solved_problem, self.x, self.solved_theta)
        matrix = xp.where(
            is_free & is_free[:, None], matrix, xp.eye(self.x.size, dtype=matrix.dtype)
        )
        scaled, scale = equilibrated(frozen(matrix))
        values, vectors = eigh(scaled)
        is_flat = values <= epsilon(values) ** 0.4  # the accuracy of the differences
        first = vectors.T / scale * xp.where(is_flat, 0, 1 / xp.sqrt(xp.abs(values)))[:, None]
        # One Cholesky step changes nothing but gives the root its derivative.
        white = matmul(first, matmul(matrix, first.T)) + xp.diag(is_flat).astype(matrix.dtype)
        root = matmul(inverse_cholesky(white), first) * is_free
        takes_part = is_flat[:, None] & (xp.abs(vectors.T) > 0.01)
        nulls = xp.where(takes_part, vectors.T / scale, 0)
        head = np.arange(self.x.size) < self.solved_problem.layout.model_count
        count = xp.sum(is_free & head) - xp.sum(is_flat & xp.any(takes_part & head, axis=1))
        return Factor(root, Directions(nulls, self.following(nulls)), count.astype(matrix.dtype))

    def _parameter_count(self, leverage: Array) -> Array:
        """The effects are integrated out, so they count only through their spreads."""
        layout = self.solved_problem.layout
        effects = len(self.solved_theta.ceiling) * layout.effect_count
        return leverage + len(layout.spread_places[0]) + self.projection.free_count - effects

    def _freedom(self, root: Array) -> Freedom:
        return Freedom.of(self.likelihood.count(), self.parameter_count, False)

    def _inflated(self, factor: Factor) -> Factor:
        return factor

    def _with_unknown_noise(self, shared: Directions) -> Directions:
        return shared

    @property
    def _estimates_covariance(self) -> bool:
        return False

    def critical(self, level: Any) -> Array:
        """What is known of a spread comes from the groups, however many points they have."""
        has_spreads = len(self.solved_problem.layout.spread_places[0]) > 0
        dof = len(self.solved_theta.ceiling) - 1 if has_spreads else np.inf
        return student_t_half_width(xp.asarray(level, self.x.dtype), dof)

    def noise_errors(self) -> PyTree:
        rows = map_rows(lambda row: self.solved_problem.layout.outer(row).noise, self.shared.x)
        return errors_from_covariance(self, matmul(rows.T, rows))

    def _covariance_changes(self, steps: Array) -> tuple[Array, Array]:
        """Λ Λᵀ, and its change along each step in z."""
        problem, theta = self.solved_problem, self.solved_theta
        root = problem.user_root(self.x, theta)

        def change(step: Array) -> Array:
            half = matmul(
                problem.user_root(self.x + step, theta) - root, root.T
            )  # Λ is linear in z
            return half + half.T

        return matmul(root, root.T), map_rows(change, steps)

    def _errors_of(self, slopes: Any) -> Array:
        """Of a function of the covariance, given `slopes(cov, change)`."""

        def along(steps: Array) -> Array:
            cov, changes = self._covariance_changes(steps)
            return map_rows(lambda change: slopes(cov, change), changes)

        return self.deviation(along(self.shared.x), along(self.factor.nulls.x))

    def random_errors(self) -> PyTree:
        problem, layout = self.solved_problem, self.solved_problem.layout
        root = problem.user_root(self.x, self.solved_theta)

        def of_effects(steps: Array) -> Array:
            blocks = steps.reshape(len(steps), *self.solved_theta.blocks.x.shape)
            return matmul(layout.block(blocks).effects, root.T)

        rows = xp.concatenate([self.shared.coef, self.own])
        return problem.arranged_random(
            picked(self.x_errors(), layout.means),
            self._errors_of(_sigma_change),
            self._errors_of(lambda _, change: change),
            self.deviation(of_effects(rows), of_effects(self.nulls.coef)),
        )

    def spreads(self) -> Spreads:
        problem = self.solved_problem
        root = problem.user_root(self.x, self.solved_theta)
        cov = matmul(root, root.T)
        sigma = deviations(cov)
        correlation = cov / positive_or(sigma * sigma[:, None], np.nan)
        errors = self._errors_of(_sigma_change), self._errors_of(_correlation_change)
        # A correlation is on its bound where Λ has lost a dimension that it involves.
        is_lost = root.diagonal() == 0
        at_bound = sigma == 0, is_lost | is_lost[:, None]

        def listed(of_sigma: Array, of_correlation: Array) -> Array:
            found, first = [of_sigma[:0]], 0
            for part in problem.layout.parts:
                if part.has_spreads:
                    own = slice(first, first + part.size)
                    found += [
                        of_sigma[own],
                        of_correlation[own, own][np.triu_indices(part.size, 1)],
                    ]
                first += part.size * (part.kind is Kind.RANDOM)
            return xp.concatenate(found)

        held = listed(*at_bound)
        return Spreads(listed(sigma, correlation), xp.where(held, 0, listed(*errors)), held)


def _sigma_change(cov: Array, change: Array) -> Array:
    return change.diagonal() / (2 * positive_or(deviations(cov), np.inf))


def _correlation_change(cov: Array, change: Array) -> Array:
    sigma = positive_or(deviations(cov), np.inf)
    relative = _sigma_change(cov, change) / sigma
    return (change - cov * (relative + relative[:, None])) / sigma / sigma[:, None]
