"""Posterior standard errors for an x too large for a matrix, from products with the Jacobian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import without_derivatives
from varpro_jax._jax.memory import require_memory
from varpro_jax._jax.running import compiled
from varpro_jax._linalg.cg import solve_to_tolerance
from varpro_jax._linalg.dense import epsilon, matmul, norm, positive_or
from varpro_jax._linalg.factorizations import eigh, qr
from varpro_jax._models.base import Features
from varpro_jax._uncertainty.errors import Errors, errors_of
from varpro_jax._uncertainty.posterior import Factor, Posterior
from varpro_jax._uncertainty.responses import Freedom
from varpro_jax._uncertainty.solution import Directions, Fitted

Operator = Callable[[Array], Array]

_ROOT_DEGREE = 1000  # the square of the root then errs by 1e-7 of the largest eigenvalue at zero


@compiled
def low_rank_stderr(fitted: Fitted, rank: int, seed: Any) -> Errors:
    def errors(fitted: Fitted, seed: Any) -> Errors:
        return errors_of(_LowRank(fitted, rank, seed))

    return without_derivatives(errors, "fit.stderr(rank=...)", fitted, seed)


class _LowRank(Posterior):
    """Without the Jacobian as a matrix, the noise's parameters are taken as nearly known."""

    def __init__(self, fitted: Fitted, rank: int, seed: Any) -> None:
        self.rank, self.key = rank, jax.random.key(seed)
        super().__init__(fitted)

    def _require_feasible(self) -> None:
        if self.problem.prior is None or not self.region.is_box:
            raise ValueError(
                "fit.stderr(rank=...) needs a prior, and takes no constraint other than vp.Box."
            )
        require_memory(
            self.rank * self.x.size, self.x.dtype, f"rank={self.rank}", "Choose a lower rank"
        )

    def _linearized(self) -> tuple[Features, None, Callable[[Array], Features]]:
        features, change = jax.linearize(self.problem.features, self.x)
        return features, None, change

    def _freedom(self, root: Array) -> Freedom:
        return Freedom.of(self.likelihood.count(), self.parameter_count, self.is_studentized)

    def _with_unknown_noise(self, shared: Directions) -> Directions:
        return shared

    def _factor(self, precision: Any) -> Factor:
        free, prior = ~self.held(), self.problem.prior

        def data(v: Array) -> Array:
            return jnp.sqrt(precision) * self.projected_change(v * free)

        def by_sampling() -> tuple[Array, Array]:
            scale = jnp.sqrt(precision) if prior.is_relative else 1
            if not prior.has_rows:

                def product(v: Array) -> Array:
                    return scale**2 * prior.product(v)

                return self._samples(data, product, functools.partial(_root_times, product), free)
            apply = jax.linearize(lambda x: scale * prior(x), self.x)[1]
            transposed = jax.linear_transpose(apply, self.x)
            return self._samples(
                data, lambda v: transposed(apply(v))[0], lambda v: transposed(v)[0], free
            )

        if prior.sigma is None:
            rows, leverage, variances = *by_sampling(), None
        else:
            deviations = jnp.where(free, prior.sigma / self.problem.coordinates.unit, 0)

            def improper() -> tuple[Array, Array, Array]:
                rows, leverage = by_sampling()
                return rows, leverage, jnp.sum(rows**2, axis=0)

            rows, leverage, variances = jax.lax.cond(
                jnp.all(jnp.isfinite(deviations)),
                lambda: self._informed(data, deviations),
                improper,
            )
        nulls = Directions(rows[:0], jnp.zeros((0, self.coef_layout.unit.size), rows.dtype))
        return Factor(rows, nulls, leverage, variances=variances)

    def _informed(self, data: Operator, deviations: Array) -> tuple[Array, Array, Array]:
        """From the leading eigenpairs (λ, V) of S JᵀJ S, for prior deviations S.

        The covariance is S (I − V λ/(1 + λ) Vᵀ) S. Directions left out keep their prior variance.
        """
        transposed = jax.linear_transpose(data, self.x)
        sketch, draws = jax.random.normal(self.key, (2, self.rank, self.x.size), self.x.dtype)

        def product(rows: Array) -> Array:
            return jax.lax.map(lambda v: deviations * transposed(data(deviations * v))[0], rows)

        basis = jax.lax.fori_loop(
            0, 3, lambda _, rows: qr(product(rows).T)[0].T, sketch[: self.x.size]
        )
        values, mix = eigh(matmul(basis, product(basis).T))
        values, vectors = jnp.maximum(values, 0)[:, None], matmul(mix.T, basis)
        outside = 1 - jnp.sum(vectors**2, axis=0)
        outside = jnp.where(outside > 100 * epsilon(outside), outside, 0)
        variances = deviations**2 * (outside + jnp.sum(vectors**2 / (1 + values), axis=0))
        draws -= matmul(matmul(draws, vectors.T), (1 - (1 + values) ** -0.5) * vectors)
        return deviations * draws / self.rank**0.5, jnp.sum(values / (1 + values)), variances

    def _samples(
        self, data: Operator, prior: Operator, root: Operator, free: Array
    ) -> tuple[Array, Array]:
        """Draws (JᵀJ + M)⁻¹ (Jᵀξ + Rη) from the posterior, for the prior's precision M = R Rᵀ."""
        transposed, count = jax.linear_transpose(data, self.x), jax.eval_shape(data, self.x).size

        def precision(v: Array) -> Array:
            return transposed(data(v))[0] + free * prior(free * v)

        def draw(key: Array) -> tuple[Array, Array]:
            noise = jax.random.normal(key, (count + self.problem.prior.size,), self.x.dtype)
            rhs = transposed(noise[:count])[0] + free * root(noise[count:])
            sample = solve_to_tolerance(precision, rhs, epsilon(rhs) ** 0.5)
            return sample / self.rank**0.5, jnp.sum(data(sample) ** 2)

        rows, leverages = jax.lax.map(draw, jax.random.split(self.key, self.rank))
        return rows, jnp.mean(leverages)

    def x_errors(self) -> Array:
        if self.factor.variances is None:
            return super().x_errors()
        return self.unless_failed(jnp.sqrt(self.factor.variances) * self.problem.coordinates.unit)


def _root_times(operator: Operator, vector: Array) -> Array:
    """√M v for a positive semi-definite M, by the Chebyshev series of the square root."""

    def amplified(_: Array, v: Array) -> Array:
        return operator(v / positive_or(norm(v), 1))

    top = positive_or(1.2 * norm(jax.lax.fori_loop(0, 60, amplified, vector)), 1)

    def shifted(v: Array) -> Array:
        return 2 * operator(v) / top - v

    def add(state: Any, coefficient: Any) -> tuple[Any, None]:
        total, last, term = state
        return (total + coefficient * term, term, 2 * shifted(term) - last), None

    k = np.arange(1, _ROOT_DEGREE + 1)
    coefficients = (2 * (-1.0) ** k / (1 - 4 * k**2)).astype(vector.dtype)
    (total, _, _), _ = jax.lax.scan(add, (vector, vector, shifted(vector)), coefficients)
    return 2 / np.pi * jnp.sqrt(top) * total
