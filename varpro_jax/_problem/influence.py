"""How a penalty shapes a fit, for the model linearised at its solution.

Stack the whitened Jacobian in x and coef on the rows of the penalty, and let Π be the projector on
the range of the whole. Its block in the data's rows is the hat matrix. Its block in the penalty's
rows, S, has for eigenvalues the share of each direction that the penalty decides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._forward.base import traced_jacobian
from varpro_jax._jax.namespace import frozen, map_rows, xp
from varpro_jax._jax.running import kernel
from varpro_jax._linalg.cg import conjugate_gradients, solve_to_tolerance
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import (
    as_real_vector,
    epsilon,
    matmul,
    positive_or,
    power_of_two,
    sum_of_squares,
)
from varpro_jax._linalg.factorizations import eigh
from varpro_jax._linalg.projection import orthonormalized, rank_revealing
from varpro_jax._models.base import Features, Projection
from varpro_jax._models.coefficients import rank_of
from varpro_jax._problem.nuisance import Nuisance
from varpro_jax._problem.penalty_prior import PenaltyPrior

_PROBES = 16


class Influence(NamedTuple):
    """Slopes are in the logarithm of the weight."""

    parameters: Array  # τ, the trace of the hat matrix
    penalized: Array  # how many of them lie outside the penalty's null space: rank M − tr S
    shrinkage: Array  # −dτ
    penalty: Array  # weight · cᴴMc
    growth: Array  # the slope of the deviance
    deviance: Array


class Span(NamedTuple):
    """The range of a Jacobian in x."""

    columns: Array  # an orthonormal basis, with zero columns for what is not determined
    steps: Array  # rows: the change of x that gives each column
    nulls: Array  # rows: changes of x that have no effect
    units: Array  # rows: the directions in which x may move, each with an effect of about 1
    is_ill_conditioned: Array


def rank_tolerance(problem: Any) -> Any:
    """The singular value of the scaled Jacobian below which a direction is not determined.

    That is where a quarter of the model's digits are left, or where the noise of differences lies.
    """
    return xp.maximum(problem.forward.precision**0.75, problem.forward.slope_precision)


def span(rows: Array, raw: Array, along: Array, tolerance: Any) -> Span:
    """From the rows of Jᵀ, with and without projection, and the directions in which x may move."""
    # Measured against its size before projection, a redundant parameter shows as zero.
    peaks = power_of_two(xp.max(xp.abs(raw), axis=1, keepdims=True))
    reach = frozen(matmul(xp.abs(along), xp.abs(raw)) / peaks)
    sizes = peaks * xp.sqrt(xp.sum(reach**2, axis=1, keepdims=True))
    along = along / positive_or(sizes, epsilon(raw))
    scaled = matmul(along, rows).T
    transform, dropped = rank_revealing(frozen(scaled), tolerance)
    columns, root = orthonormalized(scaled, transform * ~dropped, dropped)
    nulls = frozen(matmul((transform * dropped).T, along))
    # The solver's normal equations square the condition number, so past this they lose all digits.
    is_ill = xp.any(xp.abs(transform) > 0.01 * epsilon(raw) ** -0.5)
    return Span(columns, matmul(root.T, along), nulls, along, is_ill)


def penalty_rows(projection: Projection) -> Array:
    """1 for the entries of the residual, as a real vector, that belong to the penalty on coef."""
    residual = projection.residual
    layout = Coordinates.of(residual, as_real_vector(residual).dtype)
    return layout.ravel(projection.penalty_part(layout.unravel(layout.unit)))


class _AtFit:
    """What both ways of finding the influence start from. All is in the units of the misfit."""

    def __init__(self, problem: Any, features: Features, theta: Nuisance) -> None:
        nuisance, likelihood = problem.nuisance, problem.nuisance.likelihood
        residual = nuisance.residual(features, theta.coef)
        metrics = likelihood.information(residual, theta.noise)
        prediction = nuisance.linear.predict(features, theta.coef)
        self.projection = nuisance.linear.project(features, prediction, metrics, theta.coef, True)
        self.coef_parameters = self.projection.free_count - self.projection.penalty_shares().total
        self.deviance = likelihood.deviance(residual, theta.noise)
        if likelihood.has_dispersion:  # the RSS, in the unit that keeps it in range
            self.deviance = 2 * likelihood.value(residual, theta.noise)
        self.prior_scale = 1.0
        if problem.is_profiled:  # the prior does not scale with the unknown level of the noise
            self.prior_scale = xp.sqrt(likelihood.dispersion(nuisance.misfit(features, theta)))


def influence(problem: Any, x: Array, theta: Nuisance, free: Array) -> Influence:
    """Of the `vp.Penalty`, on x or on coef. `free` marks the entries of x that may move."""
    features, jacobian = problem.features_and_jacobian(x)
    at = _AtFit(problem, features, theta)
    projection, along = at.projection, xp.diag(free).astype(x.dtype)
    rows, raw = (as_real_vector(part, 1) for part in map_rows(projection.tangent, jacobian))
    distance, prior = x[:0], rows[:, :0]
    if problem.prior is not None:
        distance, prior = (at.prior_scale * part for part in traced_jacobian(problem.prior, x))
    stacked, stacked_raw = (xp.concatenate([own, prior], axis=1) for own in (rows, raw))
    columns = span(stacked, stacked_raw, along, rank_tolerance(problem)).columns
    own, of_prior = xp.split(columns, [rows.shape[1]])

    is_penalty = penalty_rows(projection)
    of_data, of_penalty = own * (1 - is_penalty)[:, None], own * is_penalty[:, None]
    residual = as_real_vector(projection.residual) * is_penalty
    by_penalty, by_prior = matmul(residual, of_penalty), -matmul(distance, of_prior)
    parameters = at.coef_parameters + sum_of_squares(of_data)
    prior_gram = matmul(of_prior.T, of_prior)
    if problem.penalizes_x:
        rank = rank_of(frozen(matmul(prior, prior.T)) * free * free[:, None])
        return Influence(
            parameters,
            rank - sum_of_squares(of_prior),
            xp.sum(matmul(of_data.T, of_data) * prior_gram),
            sum_of_squares(distance),
            2 * matmul(by_prior, by_prior + by_penalty),
            at.deviance,
        )

    layout = Coordinates.of(projection.residual, x.dtype)

    def within_basis(vector: Array) -> Array:
        """The squared length of the part that the coefficients can follow."""
        return sum_of_squares(
            vector - layout.ravel(projection.remove_range(layout.unravel(vector)))
        )

    shares, gram = projection.penalty_shares(), matmul(of_penalty.T, of_penalty)
    total = shares.total + sum_of_squares(of_penalty)
    squares = shares.squares + 2 * xp.sum(map_rows(within_basis, of_penalty.T)) + xp.sum(gram**2)
    return Influence(
        parameters,
        projection.penalty_rank() - total,
        total - squares - xp.sum(gram * prior_gram),
        sum_of_squares(residual),
        2 * (within_basis(residual) + matmul(by_penalty, by_penalty + by_prior)),
        at.deviance,
    )


@kernel
def influence_by_probes(problem: Any, x: Array, theta: Nuisance, free: Array) -> Influence:
    """For a prior on a large x, by Hutchinson's estimate of a trace from random signs ξ.

    With v = (JᵀJ + M)⁻¹ Jᵀξ, the mean of ξᵀJv is τ and that of vᵀMv is −dτ.
    """
    features, feature_change = jax.linearize(problem.features, x)
    at = _AtFit(problem, features, theta)
    is_data = 1 - penalty_rows(at.projection)
    slope, curvature = jax.linearize(
        jax.grad(lambda x: at.prior_scale**2 * problem.prior.cost(x)), x
    )

    def data(v: Array) -> Array:
        return as_real_vector(at.projection.tangent(feature_change(v * free))[0])

    def penalty(v: Array) -> Array:
        return free * curvature(free * v)

    transposed = jax.linear_transpose(data, x)

    def solve(rhs: Array) -> Array:
        return jax.lax.custom_linear_solve(
            lambda v: transposed(data(v))[0] + penalty(v),
            rhs,
            lambda operator, b: solve_to_tolerance(operator, b, max(1e-4, epsilon(x) ** 0.5)),
            symmetric=True,
        )

    def probe(key: Array) -> tuple[Array, Array]:
        (rhs,) = transposed(is_data * jax.random.rademacher(key, is_data.shape, x.dtype))
        v = solve(rhs)
        return matmul(rhs, v), matmul(v, penalty(v))

    keys = jax.random.split(jax.random.key(0), _PROBES)
    leverage, shrinkage = map(jnp.mean, jax.lax.map(probe, keys))
    penalized = leverage
    if problem.penalizes_x:
        penalized = leverage - _nullity(frozen(problem.prior), free, x)
        # Where little but the null space is left, that difference is all noise, and equals −dτ.
        penalized = jnp.where((shrinkage < 0.3) & (penalized < 3), shrinkage, penalized)
    return Influence(
        at.coef_parameters + leverage,
        penalized,
        shrinkage,
        matmul(x, slope),
        2 * matmul(free * slope, solve(free * slope)),
        at.deviance,
    )


def _nullity(prior: PenaltyPrior, free: Array, like: Array) -> Array:
    """The dimension of the null space: without a matrix, of what probes have outside the range."""
    if prior.root is not None and prior.root.ndim == 1:
        return jnp.sum(free & (prior.root == 0), dtype=like.dtype)
    if prior.root is not None:
        rows = prior.root * free
        return jnp.sum(free, dtype=like.dtype) - rank_of(matmul(rows.T, rows))

    def operator(v: Array) -> Array:
        return free * prior.product(free * v)

    def remainder(key: Array) -> Array:
        probe = free * jax.random.normal(key, like.shape, like.dtype)
        most = min(10 * like.size, 20_000)
        found = conjugate_gradients(operator, operator(probe), epsilon(like) ** 0.7, most)
        return probe - found.solution

    left = jax.lax.map(remainder, jax.random.split(jax.random.key(1), _PROBES))
    values, _ = eigh(matmul(left, left.T))
    rank = jnp.sum(values > 0.01, dtype=like.dtype)
    return jnp.where(rank < _PROBES - 2, rank, jnp.mean(values))
