"""The figures that describe a finished fit: its deviance, its counts and those of its summary."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import xp
from varpro_jax._problem.influence import influence_by_probes
from varpro_jax._uncertainty.posterior import Posterior
from varpro_jax._uncertainty.solution import AtSolution, Fitted

MOST_ROWS = 20  # that a summary shows of x, or of the coefficients


class Statistics(NamedTuple):
    """Vectors hold x and then the coefficients."""

    values: Array
    errors: Array
    held: Array
    fixed: Array
    covariance: Array  # of the leading entries
    points: Array
    parameters: Array  # of the model and the noise
    noise_parameters: Any
    deviance: Array


def statistics(fitted: Fitted) -> Statistics:
    at = AtSolution(fitted)
    x, region, likelihood = at.x, at.region, at.likelihood
    values, coef_held = xp.concatenate(at.estimates()), at.coef_held()
    held = xp.concatenate([at.held(), coef_held])
    x_fixed = xp.zeros(x.shape, bool)
    if region.is_box:
        x_fixed = xp.equal(*region.limits(x))
    fixed = xp.concatenate([x_fixed, xp.zeros_like(coef_held)])
    if at.problem.suits_dense:
        posterior = Posterior(fitted)
        errors = xp.concatenate([posterior.x_errors(), posterior.coef_errors()])
        covariance = posterior.covariance(joint=coef_held.size <= MOST_ROWS)
        count, residual = posterior.parameter_count, posterior.residual
    else:  # with a prior, the effective number of parameters would need the covariance
        errors, covariance = xp.full_like(values, np.nan), xp.zeros((0, 0))
        count = xp.sum(~held) if at.problem.prior is None else np.nan
        count = count if at.weight is None else at.weight.parameters
        residual = at.residual
    noise_count = likelihood.parameter_count()
    misfit = likelihood.deviance(residual, at.theta.noise)
    points, total = likelihood.count(), count + noise_count
    return Statistics(values, errors, held, fixed, covariance, points, total, noise_count, misfit)


def deviance(fitted: Fitted) -> Array:
    at = AtSolution(fitted)
    return at.likelihood.deviance(at.residual, at.theta.noise)


def effective_parameters(fitted: Fitted) -> Array:
    at = AtSolution(fitted)
    if at.problem.suits_dense:
        count = Posterior(fitted).parameter_count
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
    return statistics(fitted).parameters
