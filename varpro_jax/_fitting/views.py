"""The curves behind the plots of a fit."""

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._fitting.posterior import AtSolution, Fitted
from varpro_jax._linalg.staging import compiled


@compiled
def standardized(fitted: Fitted, levels: Array) -> tuple[Array, Array]:
    """The residuals, and the noise's mean central half-width for each probability.

    Both are in units of each point's 68.3% half-width, which is σ for a Gaussian. Deleted points
    are NaN.
    """
    at = AtSolution(fitted)
    residual = at.problem.nuisance.residual(at.problem.features(at.x), at.theta.coef)

    def flat(arrays: list[Array]) -> Array:
        parts = []
        for values, dataset in zip(arrays, at.likelihood.datasets, strict=True):
            values = jnp.broadcast_to(jnp.where(dataset.present, values, jnp.nan), dataset.y.shape)
            second = values.imag if jnp.iscomplexobj(values) else values
            parts += [values.real.ravel(), second.ravel()][: dataset.parts]
        return jnp.concatenate(parts)

    def widths(level: Array) -> Array:
        normal = jax.scipy.special.ndtri((1 + level) / 2)
        return flat(at.likelihood.half_widths(residual, at.theta.noise, level, normal))

    unit = widths(jnp.asarray(0.6826894921, at.x.dtype))
    spread = jax.lax.map(lambda level: jnp.nanmean(widths(level) / unit), levels.astype(at.x.dtype))
    return flat(residual) / unit, spread
