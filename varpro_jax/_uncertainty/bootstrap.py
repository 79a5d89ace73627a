"""The bootstrap: of residuals or, where the noise depends on the prediction, of the noise."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._data import Dataset, Metric
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._jax.running import kernel
from varpro_jax._jax.source import Ready
from varpro_jax._optimize.status import Status
from varpro_jax._problem.estimate import estimate
from varpro_jax._uncertainty.population import posterior_of
from varpro_jax._uncertainty.posterior import Fitted


class Samples(NamedTuple):
    """The refits of `Fit.bootstrap`, stacked along a new first axis. Those that failed are NaN.

    Attributes:
        x: the estimate of x from each refit.
        coef: the coefficients from each refit, or None for a plain model.
        success: (samples,), whether each refit converged.
    """

    x: PyTree
    coef: PyTree
    success: Array


@kernel
def _draw(seed: Array, stream: Array, first: Array, end: Array) -> tuple[Array, Array]:
    pick, flip = jax.random.split(jax.random.fold_in(jax.random.key(seed), stream))
    return jax.random.randint(pick, first.shape, first, end), jax.random.rademacher(flip, end.shape)


class _Pool:
    """The whitened residuals of one dataset, sorted so that each group's lie together."""

    def __init__(self, dataset: Dataset, residual: Array, metric: Metric, labels: Array) -> None:
        self.dataset, self.residual, self.metric = dataset, residual, metric
        keys = xp.broadcast_to(xp.where(dataset.present, labels, -1), residual.shape).ravel()
        order = xp.argsort(keys, stable=True)
        self.white = metric.whiten(residual).ravel()[order]
        self.first, self.end = (
            xp.searchsorted(keys[order], keys, side) for side in ("left", "right")
        )

    def resampled(self, seed: Array, stream: Array, scale: Array) -> Array:
        picks, signs = _draw(seed, stream, self.first, self.end)
        white = self.white[picks] * scale * signs.astype(scale.dtype)
        present = self.dataset.present
        noise = self.metric.unwhiten(xp.where(present, white.reshape(self.residual.shape), 0))
        return self.dataset.y - self.residual + noise


def bootstrap(fitted: Fitted, samples: int, seed: Any) -> Samples:
    if fitted.solved.theta.has_effects:
        raise ValueError(
            "fit.bootstrap resamples residuals, which would leave the random effects as they are "
            "and so understate the errors. Use fit.profile, or fit to resampled groups."
        )
    posterior = posterior_of(fitted)
    likelihood = posterior.likelihood
    labels = [own for density in likelihood.densities for own in density.labels().labels]
    each = zip(likelihood.datasets, posterior.residual, posterior.metrics, labels, strict=True)
    pools = [_Pool(*inputs) for inputs in each]
    scale = xp.sqrt(posterior.freedom.residual_inflation)

    def refit(sample: Array) -> Samples:
        stream = sample * len(pools)
        drawn = likelihood.draw(posterior.residual, posterior.theta.noise, seed, stream)
        data = {
            pool.dataset.name: pool.resampled(seed, stream + i, scale) if y is None else y
            for i, (pool, y) in enumerate(zip(pools, drawn, strict=True))
        }

        def with_new_data(node: Any) -> Any:
            if not isinstance(node, Dataset):
                return node
            return Dataset(xp.where(node.present, data[node.name], 0), node.weights, node.name)

        problem = jax.tree.map(
            with_new_data, posterior.task.problem, is_leaf=lambda n: isinstance(n, Dataset)
        )
        task = dataclasses.replace(
            posterior.task, problem=problem, start=posterior.x, warm_start=posterior.solved_theta
        )
        again = estimate(Ready(task))
        success = (again.status == Status.CONVERGED) & posterior.success
        found = eqx.filter((again.x, again.coef), eqx.is_inexact_array)
        x, coef = jax.tree.map(lambda values: xp.where(success, values, np.nan), found)
        return Samples(x, coef, success)

    return map_rows(refit, xp.arange(samples, dtype=np.uint32), together=False)
