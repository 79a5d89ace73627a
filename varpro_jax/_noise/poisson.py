"""Poisson noise, for counts.

The likelihood exists only for means μ ≥ 0, and where bins are empty its maximum may lie on that
edge. So that solvers can start beyond the edge and stop on it, the objective is continued there:
log μ by its tangent below a tiny floor, and the edge itself by a steep parabola for μ < 0.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import frozen, xp
from varpro_jax._jax.running import kernel
from varpro_jax._linalg.dense import epsilon
from varpro_jax._noise.base import HALF_LOG_TWO_PI, Binding, Density, Noise, Properties, Working

# An empty bin has no curvature, but least squares needs some: this share of its information.
_LEAST_BEND = 1e-3
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


class Poisson(Noise):
    """Counts y whose mean μ is the prediction: −log L = Σᵢ [μᵢ − yᵢ log μᵢ + log yᵢ!].

    The fit is the maximum of the likelihood over μ ≥ 0, with coefficients and gains projected out.
    The start may predict negative counts. If the maximum has μ = 0 in an empty bin, and no bound
    holds it there, μ ends just below zero: by about 1e-5 or less, and 0.03 or less in float32.
    If μ is below 2e-12 of the count in some bin (8e-6 in float32), the result is not the maximum,
    and `fit.noise_at_floor` is set.

    Errors come from the Fisher information 1 / μ, and the bootstrap draws new counts. A weight is
    an exposure: the counts are weight · y, with mean weight · μ. So a zero weight deletes a point.

    >>> fit = vp.fit(lambda rate, _: jnp.full(4, rate), 1.0, [0, 3, 1, 0], noise=vp.Poisson())
    >>> round(float(fit.x), 4), round(float(fit.stderr().x), 4)
    (1.0, 0.5)
    """

    def negative_log_likelihood(self, y: Array, prediction: Array, theta: PyTree) -> Array:
        """−log p(y | μ) for each count."""
        logs = jnp.log(jnp.where((y == 0) & (prediction == 0), 1, prediction))
        return prediction - y * logs + jax.scipy.special.gammaln(y + 1)

    def _bind(self, data: Binding) -> Density | None:
        if data.datasets[0].parts == 2:
            raise TypeError("vp.Poisson describes counts, but y or the model is complex.")
        if type(self).negative_log_likelihood is not Poisson.negative_log_likelihood:
            return None
        return _Density(data.datasets, self)


def _saturated_cost(y: Array) -> Array:
    """y − y log y + log y!, by Stirling's series for z = y + 9.

    Taken as it stands, it cancels for large counts, and `gammaln` alone takes twice as long.
    """
    z, is_positive = y + 9, y > np.finfo(y.dtype).tiny ** 0.5
    inverse, series, shift = 1 / z, xp.zeros_like(z), xp.ones_like(z)
    for coefficient in _STIRLING[::-1]:
        series = series * inverse**2 + coefficient
    for step in range(1, 9):
        shift = shift * (y + step) * inverse
    ratio = xp.log1p(xp.where(is_positive, 9, y + 8) / xp.where(is_positive, y, 1))  # log(z / y)
    cost = y * ratio - 9 + xp.log(xp.sqrt(z) / shift) + HALF_LOG_TWO_PI + series * inverse
    return cost - xp.where(y == 0, frozen(cost), 0)  # exactly zero in an empty bin


class _Bins:
    """The counts of one dataset and their means."""

    def __init__(self, counts: Array, residual: Array) -> None:
        self.counts, self.residual, self.mean = counts, residual, counts - residual
        self.size = xp.where(counts > 1, counts, 1)
        eps = epsilon(counts)
        self.least = 2.0 ** round(0.75 * math.log2(eps))  # of μ / size
        self.stiffness = eps**-0.4
        self.is_low = self.mean < self.least * self.size
        self.floored = xp.where(self.is_low, self.least * self.size, self.mean)
        self.deficit = xp.where(self.mean < 0, self.mean, 0)

    def half_deviance(self) -> Array:
        """μ − y − y log(μ / y), which keeps its digits where μ is near a large y."""
        counts, size = self.counts, self.size
        excess = (counts - size - self.residual) / size
        inside = xp.where(self.is_low, self.least - 1, excess)
        logs = xp.log1p(inside) + xp.where(self.is_low, (excess - inside) / self.least, 0)
        fraction = xp.log(xp.where(counts > 0, counts / size, 1))
        return counts * (fraction - logs) - self.residual + 0.5 * self.stiffness * self.deficit**2

    def score(self) -> Array:
        return self.counts / self.floored - 1 - self.stiffness * self.deficit

    def curvature(self) -> Array:
        """Newton's. Below the floor it is the secant, so that a step aims at the count itself."""
        span = xp.where(self.is_low, self.size - self.mean, self.mean)
        ratio, mean = self.counts / self.floored, xp.maximum(self.mean, 1 / self.stiffness)
        is_flat = ratio * mean < _LEAST_BEND * span
        bend = xp.where(is_flat, _LEAST_BEND, ratio) / xp.where(is_flat, mean, span)
        return bend + xp.where(self.mean < 0, self.stiffness, xp.zeros_like(bend))


class _Density(Density):
    """The formula of `Poisson.negative_log_likelihood`, with its derivatives in closed form."""

    noise: Poisson

    @property
    def properties(self) -> Properties:
        return Properties(depends_on_prediction=True, has_newton_steps=True)

    def _bins(self, residual: Arrays) -> list[_Bins]:
        return [_Bins(*pair) for pair in zip(self.weighted_data(), residual, strict=True)]

    def first_metrics(self) -> list[Metric]:
        return [Metric(1 / xp.sqrt(frozen(xp.abs(counts) + 1))) for counts in self.weighted_data()]

    def terms(self, residual: Arrays, theta: None) -> Arrays:
        return [bins.half_deviance() for bins in self._bins(residual)]

    def deviance(self, residual: Arrays, theta: None) -> Array:
        return 2 * self.value(residual, theta)

    def constant(self) -> Any:
        total = 0.0
        for y, dataset in zip(self.weighted_data(), self.datasets, strict=True):
            total = total + xp.sum(_saturated_cost(y))
            if dataset.weights is not None:  # unlike a density, a probability has no unit
                total = total + dataset.total(xp.log(xp.where(dataset.present, dataset.weights, 1)))
        return total

    def working(self, residual: Arrays, theta: None, is_near: Any = False) -> Working:
        each = self._bins(residual)
        curvatures = frozen([bins.curvature() for bins in each])
        pull = [bins.score() / curvature for bins, curvature in zip(each, curvatures, strict=True)]
        return Working([Metric(xp.sqrt(curvature)) for curvature in curvatures], pull)

    def scores(self, residual: Arrays, theta: None) -> Arrays:
        return [bins.score() for bins in self._bins(residual)]

    def information(self, residual: Arrays, theta: None) -> list[Metric]:
        least = epsilon(self.dtype) ** 0.6
        return [Metric(1 / xp.sqrt(xp.maximum(bins.mean, least))) for bins in self._bins(residual)]

    def deviations_at(self, prediction: Arrays) -> Arrays | None:
        if any(dataset.weights is not None for dataset in self.datasets):
            return None
        return [xp.sqrt(xp.maximum(mean, epsilon(mean) ** 2)) for mean in prediction]

    def draw(self, residual: Arrays, theta: None, seed: Array, stream: Array) -> Arrays:
        means = [xp.maximum(bins.mean, 0) for bins in self._bins(residual)]
        return _counts(seed, stream, means)

    def reported(self, residual: Arrays, theta: None) -> Poisson:
        return self.noise

    def at_edge(self, residual: Arrays, theta: None) -> Arrays:
        pairs = zip(self.datasets, self._bins(residual), strict=True)
        return [d.present & (bins.counts == 0) & (bins.mean < 0) for d, bins in pairs]

    def at_floor(self, residual: Arrays, theta: None) -> Array:
        unexplained = [b.is_low & (b.counts > b.least**0.5) for b in self._bins(residual)]
        return xp.any(xp.stack([xp.any(bins) for bins in unexplained]))

    def checks(self) -> Iterator[Check]:
        message = (
            "{} is negative, but vp.Poisson needs counts. Fit the raw counts, with any background "
            "as a part of the model."
        )
        for dataset in self.datasets:
            yield Check(dataset.y < 0, message, dataset.name)


@kernel
def _counts(seed: Array, stream: Array, means: Arrays) -> Arrays:
    def draw(key: Array, mean: Array) -> Array:
        # JAX draws counts in float32, which spoils their spread above this, where they are normal.
        is_large = mean > 1e5
        normal = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(key, mean.shape, mean.dtype))
        return jnp.where(is_large, normal, jax.random.poisson(key, jnp.where(is_large, 0, mean)))

    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), stream), len(means))
    return [draw(keys[i], mean) for i, mean in enumerate(means)]
