"""Posterior standard errors for an x too large for a matrix, from products with the Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._jax.derivatives import without_derivatives
from varpro_jax._jax.memory import require_memory
from varpro_jax._jax.running import compiled
from varpro_jax._linalg.cg import solve_to_tolerance
from varpro_jax._linalg.dense import epsilon, matmul
from varpro_jax._linalg.factorizations import eigh, qr
from varpro_jax._models.base import Features
from varpro_jax._uncertainty.errors import Parameters
from varpro_jax._uncertainty.posterior import Fitted, Posterior

Operator = Callable[[Array], Array]


@compiled
def low_rank_stderr(fitted: Fitted, rank: int, seed: Any) -> Parameters:
    def errors(fitted: Fitted, seed: Any) -> Parameters:
        posterior = _LowRank(fitted, rank, seed)
        return Parameters(*posterior.arranged(posterior.x_errors(), posterior.coef_errors()))

    return without_derivatives(errors, "fit.stderr(rank=...)", fitted, seed)


class _LowRank(Posterior):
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

    def _add_noise_directions(self, prediction: Any) -> None:
        """They would need the Jacobian, so here the noise's parameters are taken as known."""

    def _for_responses(self, root: Array, inflation: Array) -> Array:
        """Draws do not give the hat matrix, so this counts the parameters as for one variance."""
        return inflation

    def _linearized(self) -> tuple[Features, Callable[[Array], Features]]:
        return jax.linearize(self.problem.features, self.x)

    def _factor(self, precision: Any) -> tuple[Array, Array, Array]:
        free, prior = ~self.held(), self.problem.prior

        def data(v: Array) -> Array:
            return jnp.sqrt(precision) * self.changes(v * free)[0]

        def by_sampling() -> tuple[Array, Array]:
            scale = jnp.sqrt(precision) if prior.is_relative else 1
            return self._samples(data, jax.linearize(lambda x: scale * prior(x), self.x)[1], free)

        if prior.sigma is None:
            rows, leverage, self.variances = *by_sampling(), None
        else:
            deviations = jnp.where(free, prior.sigma / self.problem.coordinates.unit, 0)

            def improper() -> tuple[Array, Array, Array]:
                rows, leverage = by_sampling()
                return rows, leverage, jnp.sum(rows**2, axis=0)

            rows, leverage, self.variances = jax.lax.cond(
                jnp.all(jnp.isfinite(deviations)),
                lambda: self._informed(data, deviations),
                improper,
            )
        return rows, rows[:0], leverage

    def _informed(self, data: Operator, deviations: Array) -> tuple[Array, Array, Array]:
        """From the leading eigenpairs (λ, V) of S JᵀJ S, for prior deviations S.

        The covariance is S (I − V λ/(1 + λ) Vᵀ) S. Directions left out keep their prior variance.
        """
        pull = jax.linear_transpose(data, self.x)
        sketch, draws = jax.random.normal(self.key, (2, self.rank, self.x.size), self.x.dtype)

        def apply(rows: Array) -> Array:
            return jax.lax.map(lambda v: deviations * pull(data(deviations * v))[0], rows)

        basis = jax.lax.fori_loop(
            0, 3, lambda _, rows: qr(apply(rows).T)[0].T, sketch[: self.x.size]
        )
        values, mix = eigh(matmul(basis, apply(basis).T))
        values, vectors = jnp.maximum(values, 0)[:, None], matmul(mix.T, basis)
        outside = 1 - jnp.sum(vectors**2, axis=0)
        outside = jnp.where(outside > 100 * epsilon(outside), outside, 0)
        variances = deviations**2 * (outside + jnp.sum(vectors**2 / (1 + values), axis=0))
        draws -= matmul(matmul(draws, vectors.T), (1 - (1 + values) ** -0.5) * vectors)
        return deviations * draws / self.rank**0.5, jnp.sum(values / (1 + values)), variances

    def _samples(self, data: Operator, prior: Operator, free: Array) -> tuple[Array, Array]:
        """Draws (AᵀA)⁻¹Aᵀξ from the posterior, where A stacks J and the prior's operator."""

        def stacked(v: Array) -> Array:
            return jnp.concatenate([data(v), prior(v * free)])

        pull, shape = jax.linear_transpose(stacked, self.x), jax.eval_shape(stacked, self.x).shape

        def draw(key: Array) -> tuple[Array, Array]:
            (rhs,) = pull(jax.random.normal(key, shape, self.x.dtype))
            sample = solve_to_tolerance(lambda v: pull(stacked(v))[0], rhs, epsilon(rhs) ** 0.5)
            return sample / self.rank**0.5, jnp.sum(data(sample) ** 2)

        rows, leverages = jax.lax.map(draw, jax.random.split(self.key, self.rank))
        return rows, jnp.mean(leverages)

    def x_errors(self) -> Array:
        if self.variances is None:
            return super().x_errors()
        return self.unless_failed(jnp.sqrt(self.variances) * self.problem.coordinates.unit)
