"""The standard errors of the noise's own parameters.

Most built-in noise models have a formula. For any other, let v be its unknown parameters, H the
Hessian of −log L in v, and G the mixed derivative in v and in the model's parameters, whose
covariance at fixed v is Σ. Then v has the covariance (H − G Σ Gᵀ)⁻¹, which the delta method carries
to the values that `fit.noise` shows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._data import Arrays
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import frozen, xp
from varpro_jax._jax.program import trace_with
from varpro_jax._jax.running import kernel
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector, matmul
from varpro_jax._linalg.factorizations import inverse_cholesky
from varpro_jax._models.base import Features
from varpro_jax._noise.base import Density, Noise
from varpro_jax._problem.nuisance import Nuisance, NuisanceSolver
from varpro_jax._uncertainty.solution import AtSolution


class Curvature(NamedTuple):
    """Second derivatives of −log L, with a row for each entry of v."""

    own: Array  # H
    by_prediction: Arrays
    by_coef: Array


def noise_errors(at: AtSolution, explained: Callable[[Curvature], Any] = lambda _: 0) -> PyTree:
    """Objects like `fit.noise`, with the error of each estimate and None for all else.

    `explained` gives G Σ Gᵀ. Without it, the model's parameters are taken as known.
    """
    found: list[Noise] = []

    def add(density: Density, residual: Arrays, theta: PyTree) -> None:
        by_name = density.errors(residual, theta)
        if by_name is not None or not density.unconstrained(theta).size:
            found.append(_filled(density.reported(residual, theta), by_name or {}))
            return
        curvature = _curvature(at.problem.nuisance, at.features, at.theta, len(found))
        information = curvature.own - explained(curvature)
        found.append(_by_delta_method(density, residual, theta, information))

    at.likelihood.each(add, at.residual, at.theta.noise)
    return at.unless_failed(at.likelihood.structure.unflatten(found))


def errors_from_covariance(at: AtSolution, covariance: Array) -> PyTree:
    """As `noise_errors`, where the covariance of v is known."""
    found: list[Noise] = []
    first = 0

    def add(density: Density, residual: Arrays, theta: PyTree) -> None:
        nonlocal first
        own = slice(first, first + density.unconstrained(theta).size)
        block, first = covariance[own, own], own.stop
        if not block.size:
            found.append(_filled(density.reported(residual, theta), {}))
            return
        root = inverse_cholesky(block + xp.diag(block.diagonal() == 0).astype(block.dtype))
        found.append(_by_delta_method(density, residual, theta, matmul(root.T, root)))

    at.likelihood.each(add, at.residual, at.theta.noise)
    return at.unless_failed(at.likelihood.structure.unflatten(found))


def _filled(noise: Noise, by_name: dict[str, Array]) -> Noise:
    flat: Any = jax.tree.flatten_with_path(noise, lambda node: node is not noise)
    attributes, structure = flat
    return structure.unflatten(by_name.get(path[0].name) for path, _ in attributes)


@kernel
def _curvature(
    nuisance: NuisanceSolver, features: Features, theta: Nuisance, index: int
) -> Curvature:
    """For the noise model at this index."""
    likelihood = nuisance.likelihood
    density, own = likelihood.densities[index], theta.noise[index]
    layout = Coordinates.of(theta.coef, density.dtype)

    def value(v: Array, shifts: Arrays, coef: Array) -> Array:
        prediction = nuisance.linear.predict(features, layout.unravel(coef))
        residual = likelihood.residual(list(map(jnp.add, prediction, shifts)))
        noise = [*theta.noise[:index], density.constrained(v, own), *theta.noise[index + 1 :]]
        return likelihood.value(residual, noise)

    shifts = [jnp.zeros_like(dataset.y) for dataset in likelihood.datasets]
    slopes = jax.grad(value, argnums=(0, 1, 2))
    found = jax.jacfwd(slopes)(density.unconstrained(own), shifts, layout.ravel(theta.coef))
    return Curvature(*jax.tree.map(lambda rows: jnp.moveaxis(rows, -1, 0), found))


def _reported(given: tuple[Density, Arrays, PyTree], v: Array) -> Noise:
    density, residual, theta = given
    return density.reported(residual, density.constrained(v, theta))


def _numbers(given: tuple[Density, Arrays, PyTree], v: Array) -> Arrays:
    leaves = jax.tree.leaves(_reported(given, v))
    return [leaf if _is_inexact(leaf) else v[:0] for leaf in leaves]


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


@kernel
def _by_delta_method(
    density: Density, residual: Arrays, theta: PyTree, information: Array
) -> Noise:
    v, limits, given = density.unconstrained(theta), density.limits(), (density, residual, theta)
    is_free = (v > limits.lower) & (v < limits.upper)
    information = jnp.where(is_free & is_free[:, None], information, jnp.eye(v.size, dtype=v.dtype))
    root = inverse_cholesky(information) * is_free
    is_open = ~jnp.all(jnp.isfinite(frozen(root)))  # the likelihood is flat along some direction

    program = trace_with(_numbers, given, v)
    inputs = len(program.code.input_types)
    is_estimate = program.code.depends_on(tuple(i == inputs - 1 for i in range(inputs)))

    def estimates(v: Array) -> Arrays:
        return [leaf for leaf, moves in zip(program(v), is_estimate, strict=True) if moves]

    slopes = jax.jacfwd(lambda v: as_real_vector([v[:0], *estimates(v)]))(v)
    variances = jnp.sum(matmul(jnp.where(is_open, 0, root), slopes.T) ** 2, axis=0)
    errors = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
    layout = Coordinates.of(estimates(v), v.dtype)
    remaining = iter(layout.unravel(xp.where(is_open, np.inf, errors)))
    structure: Any = jax.tree.structure(_reported(given, v))
    return structure.unflatten(next(remaining) if moves else None for moves in is_estimate)
