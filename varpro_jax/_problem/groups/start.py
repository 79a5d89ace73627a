"""Starts for the parts of z that the user gives none: shared coefficients, spreads and noise."""

import dataclasses

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import frozen, map_rows, xp
from varpro_jax._linalg.dense import as_real_vector, positive_or
from varpro_jax._linalg.elimination import factorize
from varpro_jax._problem.groups.layout import picked
from varpro_jax._problem.groups.problem import GroupedProblem


def first_outer(problem: GroupedProblem, shared: Array) -> Array:
    """z, from its shared entries of x. The coefficients and the spreads must have the unit 1."""
    z, layout, problem = shared, problem.layout, frozen(problem)
    if layout.shares_coef:
        z = xp.concatenate([z, _first_coef(problem, frozen(z))])
    if layout.effect_count:
        z = xp.concatenate([z, *_first_spreads_and_noise(problem, frozen(z))])
    return z


def _first_coef(problem: GroupedProblem, shared: Array) -> Array:
    """Those of least squares."""
    layout, (dataset,) = problem.layout, problem.observations.datasets
    (metric,) = problem.nuisance.likelihood.first_metrics()
    rest = layout.coef.unit.size + len(layout.spread_places[0])
    (values,), (jacobian,) = problem.forward.with_jacobian(xp.pad(shared, (0, rest)))
    rows = xp.concatenate([jacobian[len(shared) : layout.model_count], (dataset.y - values)[None]])
    columns = as_real_vector(map_rows(metric.whiten, rows), 1).T[None]
    coef = factorize(columns[..., :-1]).solve(columns[..., -1:])[0, :, 0]
    return xp.clip(coef, *problem.forward.groups.coef_limits())


def _first_spreads_and_noise(problem: GroupedProblem, head: Array) -> tuple[Array, Array]:
    """Each spread is half the size with which it could explain the whole residual."""
    layout, likelihood = problem.layout, problem.nuisance.likelihood
    rows, columns = layout.spread_places
    z, theta = xp.pad(head, (0, len(rows))), problem.forward.theta
    if problem.has_own_coef:
        theta = problem.with_first_coef(z, theta)
    features, (jacobian,) = dataclasses.replace(problem.forward, theta=theta).with_jacobian(z)
    residual, (metric,) = likelihood.residual(problem.masked(features)), likelihood.first_metrics()
    by_means = as_real_vector(map_rows(metric.whiten, picked(jacobian, layout.means, 0)), 1)
    sizes = xp.linalg.norm(metric.whiten(residual[0]).ravel()) / xp.linalg.norm(by_means, axis=1)
    # From a poor start that can be huge, and so wide a spread would let the groups stray.
    sizes = xp.minimum(positive_or(sizes, np.inf), xp.maximum(xp.abs(picked(z, layout.means)), 1))
    spreads = xp.where(rows == columns, 0.5 * picked(sizes, rows), 0)
    noise, _ = likelihood.estimate(residual, likelihood.first_theta())
    return spreads, likelihood.limits().project(likelihood.unconstrained(noise))
