"""The figures that describe a finished fit: its deviance, its counts and those of its summary."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._data import Metric
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import FALSE, xp
from varpro_jax._problem.influence import influence_by_probes
from varpro_jax._uncertainty.edge import held_entries
from varpro_jax._uncertainty.noise import noise_errors
from varpro_jax._uncertainty.population import posterior_of
from varpro_jax._uncertainty.solution import AtSolution, Fitted

MOST_ROWS = 20  # that a summary shows of x, or of the coefficients


class Statistics(NamedTuple):
    """Vectors hold x, with its local entries last, and then the coefficients."""

    values: Array
    errors: Array
    held: Array
    fixed: Array
    is_on_edge: Array  # whether a prediction of zero counts bounds the fit
    covariance: Array  # of the leading entries
    noise_errors: PyTree
    spreads: Any  # of the random effects, or None
    points: Array
    parameters: Array  # of the model and the noise
    noise_parameters: Any
    deviance: Array
    is_chi_square: bool  # whether the deviance is a sum of squares
    depends_on_prediction: bool  # as the noise of counts does
    whitened: list[Array | None]  # the residuals of each dataset whose rows count as independent


def statistics(fitted: Fitted) -> Statistics:
    at, held = AtSolution(fitted), held_entries(fitted)
    likelihood, values = at.likelihood, at.problem.listed(*at.estimates())
    spreads = None
    x_fixed = xp.equal(*at.region.limits(at.x)) if at.region.is_box else xp.zeros_like(held.x)
    if at.problem.suits_dense:
        at = posterior = posterior_of(fitted)
        errors = at.problem.listed(posterior.x_errors(), posterior.coef_errors())
        is_joint = held.coef.size <= MOST_ROWS and not at.problem.has_local_x
        covariance = posterior.covariance(True) if is_joint else posterior.shared_covariance()
        spreads = posterior.spreads()
        count, of_noise = posterior.parameter_count, posterior.noise_errors()
        metrics, shows_noise = posterior.metrics, posterior.shows_noise
    else:
        errors, covariance = xp.full_like(values, np.nan), xp.zeros((0, 0))
        count, of_noise = _count_without_covariance(at), noise_errors(at)
        metrics, shows_noise = [], FALSE  # there are no errors to warn of
    whitened = [
        None if _couples_rows(metric, residual) else metric.whiten(residual) * shows_noise
        for metric, residual in zip(metrics, at.residual, strict=False)
    ]

    def marks(of_x: Array, of_coef: Array) -> Array:
        return at.problem.listed(of_x.astype(at.x.dtype), of_coef.astype(at.x.dtype)) != 0

    return Statistics(
        values=values,
        errors=errors,
        held=marks(held.x, held.coef),
        fixed=marks(x_fixed, xp.zeros_like(held.coef)),
        is_on_edge=held.is_on_edge,
        covariance=covariance,
        noise_errors=of_noise,
        spreads=spreads,
        points=likelihood.count(),
        parameters=count + likelihood.parameter_count(),
        noise_parameters=likelihood.parameter_count(),
        deviance=likelihood.deviance(at.residual, at.theta.noise),
        is_chi_square=likelihood.is_constant,
        depends_on_prediction=likelihood.depends_on_prediction,
        whitened=whitened,
    )


def _couples_rows(metric: Metric, residual: Array) -> bool:
    """Whether the noise model allows for some correlation along the first axis of y."""
    return (metric._replace(mixing=None) if residual.ndim > 1 else metric).couples


def _count_without_covariance(at: AtSolution) -> Any:
    """The model's parameters. Under a prior, their effective number would need the covariance."""
    if at.weight is not None:
        return at.weight.parameters
    return xp.sum(~at.held()) + xp.sum(~at.coef_held()) if at.problem.prior is None else np.nan


def deviance(fitted: Fitted) -> Array:
    at = AtSolution(fitted)
    return at.likelihood.deviance(at.residual, at.theta.noise)


def effective_parameters(fitted: Fitted) -> Array:
    at = AtSolution(fitted)
    if at.problem.suits_dense:
        count = posterior_of(fitted).parameter_count
    elif at.problem.prior is None and not at.linear.has_penalty:
        projection = at.problem.nuisance.linearized(at.features, at.theta)
        count = xp.sum(~at.held()) + projection.free_count
    elif at.problem.prior is not None and at.region.is_box:
        count = influence_by_probes(at.problem, at.x, at.theta, ~at.held()).parameters
    else:
        raise ValueError(
            "x is too large for the hat matrix. Without it, effective_parameters needs a prior, "
            "and no constraint other than vp.Box."
        )
    return at.unless_failed(xp.asarray(count, at.x.dtype))


def parameter_count(fitted: Fitted) -> Array:
    """Of the model and the noise."""
    at = AtSolution(fitted)
    if at.problem.suits_dense:
        return posterior_of(fitted).parameter_count + at.likelihood.parameter_count()
    return _count_without_covariance(at) + at.likelihood.parameter_count()
