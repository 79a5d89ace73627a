"""The curves behind the plots of a fit."""

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._optimize.status import Status
from varpro_jax._uncertainty.profile import held_at
from varpro_jax._uncertainty.solution import AtSolution, Fitted


def standardized(fitted: Fitted, levels: Array) -> tuple[Array, Array]:
    """The residuals, and the noise's mean central half-width for each probability.

    Both are in units of each point's 68.3% half-width, which is σ for a Gaussian. Deleted points
    are NaN.
    """
    at = AtSolution(fitted)
    residual = at.residual

    def flat(arrays: list[Array]) -> Array:
        parts = []
        for values, dataset in zip(arrays, at.likelihood.datasets, strict=True):
            values = xp.broadcast_to(xp.where(dataset.present, values, np.nan), dataset.y.shape)
            second = values.imag if np.iscomplexobj(values) else values
            parts += [values.real.ravel(), second.ravel()][: dataset.parts]
        return xp.concatenate(parts)

    def widths(level: Array) -> Array:
        normal = xp.special.ndtri((1 + level) / 2)
        return flat(at.likelihood.half_widths(residual, at.theta.noise, level, normal))

    unit = widths(xp.asarray(0.6826894921, at.x.dtype))
    spread = map_rows(
        lambda p: xp.nanmean(widths(p) / unit), levels.astype(at.x.dtype), together=False
    )
    return flat(residual) / unit, spread


def deviances(fitted: Fitted, index: int, values: Array) -> tuple[Array, Array]:
    """The values, moved within bounds, and twice the objective with an entry of x held at each."""
    at = AtSolution(fitted)
    unit = at.problem.coordinates.unit[index]

    def refit(value: Array) -> tuple[Array, Array]:
        best = held_at(at, at.x, index, value / unit)
        objective = at.solved_problem.reported_value(best.value)
        deviance = xp.where(best.status == Status.CONVERGED, 2 * objective, np.nan)
        return best.x[index] * unit, deviance

    return map_rows(refit, values.astype(at.x.dtype), together=False)
