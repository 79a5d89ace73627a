"""Independent Gaussian noise, with known variances or one to estimate for each group."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jax import Array

from varpro_jax._data import Arrays, Dataset, Groups, Metric, weigh
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, as_floats
from varpro_jax._jax.namespace import FALSE, xp
from varpro_jax._jax.trees import as_function
from varpro_jax._labels import as_labels, count_groups
from varpro_jax._linalg.dense import abs_squared, epsilon, power_of_two, sum_of_squares
from varpro_jax._noise.base import (
    HALF_LOG_TWO_PI,
    Binding,
    Density,
    Known,
    Noise,
    Properties,
    per_group,
)
from varpro_jax._noise.correlated import KnownCovariance, KnownOperator
from varpro_jax._noise.scaled import ScaledDensity, groups_of


class Gaussian(Noise):
    """Gaussian noise: −log L = Σᵢ [log(2πσᵢ²) + rᵢ² / σᵢ²] / 2, for weighted residuals r.

    By default there is one unknown σ. With `groups`, each group has its own, re-estimated at every
    evaluation as σ² = mean(r²). For complex data, σ is that of the real part and of the imaginary.

    A group that the model fits exactly has no maximum of the likelihood. Its σ stops at 1e-8 of the
    typical size of its data (2e-6 in float32), and `fit.noise_at_floor` is set. A group with no
    points takes the geometric mean of the others' estimates.

    Args:
        sigma: the known standard deviation. It broadcasts against y or, with `groups`, has one
            entry for each group.
        cov: instead, the known covariance matrix along the last axis of y.
        groups: labels that broadcast against y: integers 0, 1, 2, ..., strings or categories.
        whiten: instead of sigma or cov, a linear function W of a residual shaped like y, where WᴴW
            is the known inverse covariance. The log-likelihood then lacks the constant log det W.
        num_groups: how many groups there are. Give it if `groups` is traced, or the estimates are
            padded to one for each entry of `groups`.

    >>> noise = vp.Gaussian(groups=[0, 0, 1, 1])
    >>> fit = vp.fit(lambda mean, _: jnp.full(4, mean), 0.5, [-1, 1, -3, 3], noise=noise)
    >>> fit.noise.sigma.round(3).tolist()
    [1.0, 3.0]
    """

    sigma: PyTree
    cov: PyTree
    groups: PyTree
    whiten: PyTree
    num_groups: int | None = eqx.field(static=True)

    def __init__(
        self,
        sigma: PyTree = None,
        cov: PyTree = None,
        groups: PyTree = None,
        *,
        whiten: PyTree = None,
        num_groups: int | None = None,
    ) -> None:
        if (cov is not None) + (whiten is not None) + (sigma is not None or groups is not None) > 1:
            raise ValueError("vp.Gaussian takes cov or whiten alone, without sigma or groups.")
        self.whiten = as_function(whiten)
        self.sigma, self.cov = as_floats((sigma, cov))
        self.groups = as_labels(groups)
        self.num_groups = count_groups(self.groups, num_groups, self.sigma)

    @property
    def _has_one_unknown_level(self) -> bool:
        return all(option is None for option in (self.sigma, self.cov, self.groups, self.whiten))

    @property
    def _couples_points(self) -> bool:
        return self.cov is not None or self.whiten is not None

    def _known_covariance(self, dataset: Dataset) -> Known:
        if self.sigma is None or self.groups is None:
            return Known(self.sigma, self.cov)
        groups = Groups.of(self.groups, self.num_groups, dataset.y, [dataset])
        sigma = per_group(self.sigma, groups.shape, "sigma", dataset.y.dtype)
        return Known(sigma=groups.spread(sigma)[0])

    def _bind(self, data: Binding) -> Density:
        if self.whiten is not None:
            return KnownOperator.of(self, self.whiten, data.datasets)
        if self.cov is not None:
            return KnownCovariance.of(self, self.cov, data.datasets, data.outline)
        kind = _Estimated if self.sigma is None else _Known
        return kind.of(self, data, "sigma", self.sigma, groups_of(self, data))


class _Known(ScaledDensity):
    @property
    def properties(self) -> Properties:
        return Properties(is_constant=True)

    def first_theta(self) -> Any:
        return None

    def information(self, residual: Arrays, theta: Any) -> list[Metric]:
        return self.first_metrics()

    def terms(self, residual: Arrays, theta: Any) -> Arrays:
        return [0.5 * abs_squared(z) for z in self.standardized(residual, xp.ones_like(self.unit))]

    def at_floor(self, residual: Arrays, theta: Any) -> Array:
        return FALSE

    def constant(self) -> Array:
        return self.parts * (self.log_units() + HALF_LOG_TWO_PI * xp.sum(self.counts))

    def reported(self, residual: Arrays, theta: Any) -> Gaussian:
        return self.noise

    def checks(self) -> Iterator[Check]:
        message = (
            "{} is zero, but must be positive. If it is the square root of a count, fit the counts "
            "with noise=vp.Poisson(), which allows for empty bins."
        )
        for sigma, dataset in zip(self.given or [], self.datasets, strict=False):
            yield Check(dataset.needed(sigma.shape) & (sigma == 0), message, self.name_in(dataset))
        yield from super().checks()


class _Estimated(_Known):
    """θ is each group's σ / unit."""

    @property
    def properties(self) -> Properties:
        return Properties(estimates_variance=True)

    def first_theta(self) -> Array:
        return xp.ones_like(self.unit)

    def estimate(self, residual: Arrays, warm_start: Array) -> tuple[Array, bool]:
        squares = [abs_squared(z) for z in self.standardized(residual, self.first_theta())]
        return xp.sqrt(self.floored(self.mean(squares) / self.parts, power=2)), True  # (18)

    def terms(self, residual: Arrays, factor: Array) -> Arrays:
        whitened = self.standardized(residual, factor)
        each = zip(self.datasets, self.log_factors(factor), whitened, strict=True)
        return [dataset.masked(log + 0.5 * abs_squared(z)) for dataset, log, z in each]

    def information(self, residual: Arrays, factor: Array) -> list[Metric]:
        return self.metrics(factor)

    def reported(self, residual: Arrays, factor: Array) -> Gaussian:
        sigma = self.filled(self.unit * factor)
        return Gaussian(sigma, groups=self.noise.groups, num_groups=self.noise.num_groups)

    def errors(self, residual: Arrays, factor: Array) -> dict[str, Array]:
        return {"sigma": self.unit * factor / xp.sqrt(2 * self.parts * self.counts)}

    def at_floor(self, residual: Arrays, factor: Array) -> Array:
        return ScaledDensity.at_floor(self, residual, factor)


class OneLevel(Density):
    """One unknown σ for all the data. The likelihood then falls as the RSS grows, whatever σ is.

    So `value` is half the RSS, in a unit that keeps it in range, and not a logarithm, which would
    have no minimum for exact data. `Likelihood.log_form` turns it into −log L.
    """

    unit: Array
    count: Array  # of real numbers

    @classmethod
    def of(cls, datasets: list[Dataset]) -> "OneLevel":
        peaks = xp.stack([xp.max(xp.abs(weigh(d.y, d.weights))) for d in datasets])
        count = sum(d.parts * d.total(xp.ones((), peaks.dtype)) for d in datasets)
        return cls(datasets, power_of_two(xp.max(peaks)), xp.asarray(count))

    @property
    def properties(self) -> Properties:
        return Properties(is_constant=True, estimates_variance=True, has_dispersion=True)

    def first_metrics(self) -> list[Metric]:
        return [Metric(level=1 / self.unit) for _ in self.datasets]

    def information(self, residual: Arrays, theta: None) -> list[Metric]:
        return self.first_metrics()

    def terms(self, residual: Arrays, theta: None) -> Arrays:
        return [0.5 * abs_squared(r / self.unit) for r in residual]

    def deviance(self, residual: Arrays, theta: None) -> Array:
        return sum_of_squares(residual)

    def dispersion(self, value: Array) -> Array:
        """The estimate of (σ / unit)², kept above zero by far less than rounding error."""
        return 2 * value / self.count + (epsilon(value) / 16) ** 2

    def constant(self) -> Array:
        return self.count * (xp.log(self.unit) + HALF_LOG_TWO_PI + 0.5)

    def reported(self, residual: Arrays, theta: None) -> Gaussian:
        return Gaussian(self.unit * xp.sqrt(self.dispersion(self.value(residual, None))))

    def half_widths(self, residual: Arrays, theta: None, level: Array, normal: Array) -> Arrays:
        return [normal * self.reported(residual, None).sigma] * len(residual)

    def errors(self, residual: Arrays, theta: None) -> dict[str, Array]:
        return {"sigma": self.reported(residual, None).sigma / xp.sqrt(2 * self.count)}
