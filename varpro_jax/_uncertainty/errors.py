"""Standard errors, covariances, intervals and bands of a fit."""

from typing import Any, NamedTuple

import jax
from jax import Array

from varpro_jax._data import Arrays, Dataset, per_dataset
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._jax.program import Bound
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector
from varpro_jax._uncertainty.posterior import Posterior
from varpro_jax._uncertainty.solution import AtSolution, Directions, Fitted, along_rows


class Parameters(NamedTuple):
    """A value for each entry of x and of the coefficients, as from `Fit.stderr`.

    Attributes:
        x: the values for x, shaped like `fit.x`.
        coef: the values for the coefficients, shaped like `fit.coef`, or None for a plain model.
    """

    x: PyTree
    coef: PyTree


class Interval(NamedTuple):
    """The two ends that `Fit.interval`, `Fit.profile` and `Fit.band` return.

    Attributes:
        lower: the lower ends.
        upper: the upper ends.
    """

    lower: PyTree
    upper: PyTree


def _features_at(at: AtSolution, program: Bound | None) -> Any:
    """The model as a function of x: at the fit's own args, or traced at others."""
    return at.problem.forward if program is None else at.problem.forward.at(program)


def predict(fitted: Fitted, program: Bound | None) -> PyTree:
    at = AtSolution(fitted)
    features = _features_at(at, program)(at.x)
    return at.structure.unflatten(at.linear.predict(features, at.theta.coef))


def stderr(fitted: Fitted) -> Parameters:
    posterior = Posterior(fitted)
    return Parameters(*posterior.arranged(posterior.x_errors(), posterior.coef_errors()))


def covariance(fitted: Fitted, joint: bool) -> Array:
    return Posterior(fitted).covariance(joint)


def at_bound(fitted: Fitted) -> Parameters:
    at = AtSolution(fitted)
    held = at.problem.coordinates.unravel(at.held().astype(at.x.dtype), keep_others=False)
    coef = at.linear.reported(at.linear.at_bound(at.theta.coef), at.structure)
    return Parameters(jax.tree.map(lambda marks: marks != 0, held), coef)


def interval(fitted: Fitted, level: Any) -> Interval:
    posterior = Posterior(fitted)
    x, coef = posterior.estimates()
    x_errors, coef_errors = posterior.x_errors(), posterior.coef_errors()

    def end(factor: Array) -> Parameters:
        return Parameters(*posterior.arranged(x + factor * x_errors, coef + factor * coef_errors))

    critical = posterior.critical(level)
    return Interval(end(-critical), end(critical))


def band(
    fitted: Fitted, program: Bound | None, level: Any, with_noise: bool, sigma: PyTree
) -> Interval:
    posterior = Posterior(fitted)
    linear, coef = posterior.linear, posterior.theta.coef
    features, jacobian = _features_at(posterior, program).with_jacobian(posterior.x)
    center = linear.predict(features, coef)

    def change(step: Array, coef_step: Array) -> Array:
        total = as_real_vector(linear.predict(along_rows(jacobian, step), coef))
        if not coef:
            return total
        moved = linear.predict_linear(features, posterior.coef_layout.unravel(coef_step))
        return total + as_real_vector(moved)

    own = Directions(
        xp.zeros((len(posterior.own), posterior.x.size), posterior.x.dtype), posterior.own
    )
    rows = xp.concatenate([map_rows(change, *posterior.shared), map_rows(change, *own)])
    critical = posterior.critical(level)
    width = critical * posterior.deviation(rows, map_rows(change, *posterior.nulls))
    points = Coordinates.of(center, width.dtype)
    if with_noise:
        noise = _noise_widths(posterior, center, program is not None, level, critical, sigma)
        width = xp.hypot(width, points.broadcast(noise, "the noise", 0))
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
    normal = critical * xp.sqrt(posterior.freedom.inflation)
    level = xp.asarray(level, critical.dtype)
    widths = posterior.likelihood.half_widths(
        posterior.residual, posterior.theta.noise, level, normal
    )
    for i, deviation in enumerate(posterior.likelihood.deviations_at(center)):
        width, dataset = widths[i], datasets[i]
        if deviation is not None:
            widths[i] = normal * deviation
        elif is_new and width.ndim == dataset.y.ndim > 0 and width.shape[0] > 1:
            raise ValueError(
                f"The noise or weights of {dataset.name} differ from point to point, so they are "
                "not known at new args. Pass sigma, the noise's standard deviation there."
            )
    return widths
