"""Standard errors, covariances, intervals and bands of a fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._fitting.posterior import AtSolution, Fitted, Posterior
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.data import Arrays, Dataset, per_dataset
from varpro_jax._linalg.dense import as_real_vector
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.staging import compiled


class Parameters(NamedTuple):
    """A value for each entry of x and of the coefficients."""

    x: PyTree
    coef: PyTree


class Interval(NamedTuple):
    lower: PyTree
    upper: PyTree


@compiled
def predict(fitted: Fitted, args: PyTree) -> PyTree:
    at = AtSolution(fitted)
    return at.structure.unflatten(at.predict(fitted, args, at.x, at.theta.coef))


@compiled
def stderr(fitted: Fitted) -> Parameters:
    posterior = Posterior(fitted)
    return Parameters(*posterior.arranged(posterior.x_errors(), posterior.coef_errors()))


@compiled
def covariance(fitted: Fitted, joint: bool) -> Array:
    return Posterior(fitted).covariance(joint)


@compiled
def at_bound(fitted: Fitted) -> Parameters:
    posterior = AtSolution(fitted)
    held = posterior.problem.coordinates.unravel(
        posterior.held().astype(posterior.x.dtype), keep_others=False
    )
    coef = posterior.linear.reported(
        posterior.linear.at_bound(fitted.theta.coef), posterior.structure
    )
    return Parameters(jax.tree.map(lambda marks: marks != 0, held), coef)


@compiled
def interval(fitted: Fitted, level: Any) -> Interval:
    posterior = Posterior(fitted)
    x, coef = (
        posterior.x * posterior.problem.coordinates.unit,
        posterior.coef_layout.ravel(fitted.theta.coef),
    )
    x_errors, coef_errors, critical = (
        posterior.x_errors(),
        posterior.coef_errors(),
        posterior.critical(level),
    )
    return Interval(
        *(
            Parameters(*posterior.arranged(x + side * x_errors, coef + side * coef_errors))
            for side in (-critical, critical)
        )
    )


@compiled
def band(fitted: Fitted, args: PyTree, level: Any, with_noise: bool, sigma: PyTree) -> Interval:
    posterior = Posterior(fitted)
    layout = posterior.coef_layout

    def prediction(x: Array, coef: Array) -> Arrays:
        return posterior.predict(fitted, args, x, layout.unravel(coef))

    center, push = jax.linearize(prediction, posterior.x, layout.ravel(fitted.theta.coef))
    changes = jax.vmap(lambda x, coef: as_real_vector(push(x, coef)))
    own = posterior.own
    rows = jnp.concatenate(
        [
            changes(*posterior.shared),
            changes(jnp.zeros((len(own), posterior.x.size), own.dtype), own),
        ]
    )
    critical = posterior.critical(level)
    width = critical * posterior.deviation(rows, changes(*posterior.nulls))
    points = Coordinates.of(center, width.dtype)
    if with_noise:
        noise = _noise_widths(posterior, center, args is not None, level, critical, sigma)
        width = jnp.hypot(width, points.broadcast(noise, "the noise", 0))
    ends = (points.unravel(points.ravel(center) + side * width) for side in (-1, 1))
    return Interval(*map(posterior.structure.unflatten, ends))


def _noise_widths(
    posterior: Posterior, center: Arrays, is_new: bool, level: Any, critical: Array, sigma: PyTree
) -> Arrays:
    datasets = posterior.likelihood.datasets
    if sigma is not None:
        new = [Dataset(values, None, "the prediction") for values in center]
        return [
            critical * entry
            for entry in per_dataset(sigma, posterior.structure.unflatten(center), new, "sigma")
        ]
    normal = critical * jnp.sqrt(posterior.inflation)
    level = jnp.asarray(level, critical.dtype)
    widths = posterior.likelihood.half_widths(
        posterior.residual, posterior.theta.noise, level, normal
    )
    for width, dataset in zip(widths, datasets, strict=True):
        if is_new and width.ndim == dataset.y.ndim > 0 and width.shape[0] > 1:
            raise ValueError(
                f"The noise or weights of {dataset.name} differ from point to point, so they are "
                "not known at new args. Pass sigma, the noise's standard deviation there."
            )
    return widths
