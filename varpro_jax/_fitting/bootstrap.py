"""The residual bootstrap."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._fitting.estimate import estimate
from varpro_jax._fitting.posterior import Fitted, Posterior
from varpro_jax._linalg.data import Dataset, Metric
from varpro_jax._linalg.dense import positive_or
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.staging import compiled
from varpro_jax._optimize.status import Status


class Samples(NamedTuple):
    """Refits, stacked along a new first axis. Those that failed are NaN."""

    x: PyTree
    coef: PyTree
    success: Array


class _Pool:
    """The whitened residuals of one dataset, sorted so that each group's lie together."""

    def __init__(self, dataset: Dataset, residual: Array, metric: Metric, labels: Array) -> None:
        self.dataset, self.residual, self.metric = dataset, residual, metric
        keys = jnp.broadcast_to(jnp.where(dataset.present, labels, -1), residual.shape).ravel()
        order = jnp.argsort(keys)
        self.white = metric.whiten(residual).ravel()[order]
        self.first, self.end = (
            jnp.searchsorted(keys[order], keys, side) for side in ("left", "right")
        )

    def resampled(self, key: Array, stretch: Array) -> Array:
        pick, flip = jax.random.split(key)
        white = self.white[jax.random.randint(pick, self.first.shape, self.first, self.end)]
        white *= stretch * jax.random.rademacher(flip, white.shape, stretch.dtype)
        present = self.dataset.present
        noise = self.metric.unwhiten(jnp.where(present, white.reshape(self.residual.shape), 0))
        return self.dataset.y - self.residual + noise


@compiled
def bootstrap(fitted: Fitted, samples: int, seed: Any) -> Samples:
    fitted.setup.objective.as_model()  # refuses an implicit model
    posterior = Posterior(fitted)
    likelihood, observations = posterior.likelihood, posterior.problem.observations
    labels = [own for density in likelihood.densities for own in density.labels().labels]
    each = zip(likelihood.datasets, posterior.residual, posterior.metrics, labels, strict=True)
    pools = [_Pool(*inputs) for inputs in each]
    stretch = jnp.sqrt(likelihood.count() / positive_or(posterior.dof, jnp.nan))

    def refit(key: Array) -> Samples:
        parts = zip(pools, jax.random.split(key, len(pools)), observations.given, strict=True)
        y = [
            jnp.where(pool.dataset.present, pool.resampled(k, stretch), given)
            for pool, k, given in parts
        ]
        objective = eqx.tree_at(
            lambda o: o.y, fitted.setup.objective, posterior.structure.unflatten(y)
        )
        again = estimate(fitted.setup._replace(objective=objective), fitted.x)
        success = (again.status == Status.CONVERGED) & posterior.success
        found = eqx.filter((again.x, again.coef), eqx.is_inexact_array)
        x, coef = jax.tree.map(lambda values: jnp.where(success, values, jnp.nan), found)
        return Samples(x, coef, success)

    return jax.lax.map(refit, jax.random.split(jax.random.key(seed), samples))
