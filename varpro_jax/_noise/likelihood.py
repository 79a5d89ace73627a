"""All the noise models of a fit, each over the datasets that it pools."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Dataset, Metric, Residuals, predictions_of, times, weigh
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, flatten
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.trees import Node, static
from varpro_jax._noise.base import Binding, Density, Noise, Working
from varpro_jax._noise.custom import CustomDensity
from varpro_jax._noise.dependent import DependentDensity
from varpro_jax._noise.gaussian import OneLevel
from varpro_jax._optimize.constraints import Bounds


def is_noise(value: Any) -> bool:
    return isinstance(value, Noise)


def depends_on_prediction(noise: Noise) -> bool:
    return type(noise).negative_log_likelihood is not Noise.negative_log_likelihood


def _density(noise: Noise, data: Binding) -> Density:
    custom = DependentDensity if depends_on_prediction(noise) else CustomDensity
    return noise._bind(data) or custom.of(noise, data.datasets)


class Likelihood(Node):
    """Its methods take residuals y − prediction, before weighting, and a θ for each density.

    −log L = `log_form(value)` + `constant()`. `log_form` is the identity, except that one unknown
    Gaussian level for all the data is kept out of θ: then `value` is half the RSS, and the level is
    its `dispersion`.
    """

    densities: list[Density]
    structure: Any = static()  # of the user's noise objects

    @classmethod
    def of(
        cls,
        noise: PyTree,
        datasets: list[Dataset],
        structure: Any,
        *,
        profiled: bool = True,
        series: Array | None = None,
    ) -> "Likelihood":
        """Unless `profiled`, one unknown level is a part of θ like any other.

        `series` has an integer for each row: the independent series, unless the noise has its own.
        """
        models, noise_structure = flatten(noise, is_leaf=is_noise)
        if not models or not all(map(is_noise, models)):
            raise TypeError(
                "noise must be a noise model such as vp.Gaussian(), or a list or dict of them "
                "that matches y. Known errors go in vp.Gaussian(sigma)."
            )
        if profiled and is_noise(noise) and noise._has_one_unknown_level:
            return cls([OneLevel.of(datasets)], noise_structure)
        outline = structure.unflatten(dataset.y for dataset in datasets)
        if isinstance(noise, list | tuple) and isinstance(outline, list | tuple):
            outline = type(noise)(outline)
        try:
            shares = noise_structure.flatten_up_to(outline)
        except ValueError:
            raise ValueError(
                f"noise must be one object or match y: y is {structure}, noise is "
                f"{noise_structure}."
            ) from None
        remaining = iter(datasets)
        densities = []
        for model, share in zip(models, shares, strict=True):
            own = [next(remaining) for _ in jax.tree.leaves(share)]
            densities.append(_density(model, Binding(own, share, series)))
        return cls(densities, noise_structure)

    @property
    def datasets(self) -> list[Dataset]:
        return [dataset for density in self.densities for dataset in density.datasets]

    # A density with a dispersion is the only one, so the first answers for all.

    @property
    def has_dispersion(self) -> bool:
        return self.densities[0].properties.has_dispersion

    @property
    def unit(self) -> Any:
        """What residuals are divided by in a sum of squares, to keep it in range; otherwise 1."""
        return 1 / self.densities[0].first_metrics()[0].level if self.has_dispersion else 1.0

    def dispersion(self, value: Array) -> Array:
        return self.densities[0].dispersion(value)

    def log_form(self, value: Array) -> Array:
        """−log L − `constant()`, from `value`. Its slope is 1 / `dispersion`."""
        if not self.has_dispersion:
            return value
        return 0.5 * self.count() * xp.log(self.dispersion(value))

    # The properties of the densities, for them all.

    @property
    def is_constant(self) -> bool:
        return all(density.properties.is_constant for density in self.densities)

    @property
    def estimates_variance(self) -> bool:
        return all(density.properties.estimates_variance for density in self.densities)

    @property
    def is_gaussian(self) -> bool:
        """Whether the weights of least squares depend on the residual only through θ."""
        each = [density.properties for density in self.densities]
        return all(own.is_constant or own.estimates_variance for own in each)

    @property
    def depends_on_prediction(self) -> bool:
        return any(density.properties.depends_on_prediction for density in self.densities)

    @property
    def has_newton_steps(self) -> bool:
        return all(density.properties.has_newton_steps for density in self.densities)

    @property
    def has_kinks(self) -> bool:
        return any(density.properties.has_kinks for density in self.densities)

    @property
    def needs_line_search(self) -> bool:
        """Whether a whole step for the coefficients may be unsafe."""
        return self.has_newton_steps or self.depends_on_prediction

    def count(self) -> Array:
        """How many real numbers the data hold."""
        one = xp.ones((), self.densities[0].dtype)
        return xp.asarray(sum(d.parts * d.total(one) for d in self.datasets))

    def residual(self, prediction: Arrays) -> Residuals:
        pairs = zip(self.datasets, prediction, strict=True)
        return Residuals([dataset.y - values for dataset, values in pairs], prediction)

    def _predictions(self, residual: Arrays) -> Arrays:
        return predictions_of(residual, lambda: [dataset.y for dataset in self.datasets])

    def each(self, method: Callable[..., Any], residual: Arrays, theta: list[PyTree]) -> list[Any]:
        """`method(density, its weighted residuals, its θ)` for each density."""
        found, first = [], 0
        for density, own in zip(self.densities, theta, strict=True):
            rows = slice(first, first + len(density.datasets))
            weights = [dataset.weights for dataset in density.datasets]
            weighted = list(map(weigh, residual[rows], weights))
            if density.properties.depends_on_prediction:
                means = list(map(weigh, self._predictions(residual)[rows], weights))
                weighted = Residuals(weighted, means)
            found.append(method(density, weighted, own))
            first = rows.stop
        return found

    def _weighted(self, metrics: list[list[Metric]]) -> list[Metric]:
        pairs = zip((metric for own in metrics for metric in own), self.datasets, strict=True)
        return [m._replace(weights=times(m.weights, d.weights)) for m, d in pairs]

    def first_theta(self) -> list[PyTree]:
        return [density.first_theta() for density in self.densities]

    def first_metrics(self) -> list[Metric]:
        return self._weighted([density.first_metrics() for density in self.densities])

    def estimate(self, residual: Arrays, warm_start: list[PyTree]) -> tuple[list[PyTree], Array]:
        found = self.each(lambda d, r, t: d.estimate(r, t), residual, warm_start)
        return [theta for theta, _ in found], xp.all(xp.array([ok for _, ok in found]))

    def follow(self, residual: Arrays, theta: list[PyTree]) -> list[PyTree]:
        return self.each(lambda d, r, t: d.follow(r, t), residual, theta)

    def value(self, residual: Arrays, theta: list[PyTree]) -> Array:
        return xp.asarray(sum(self.each(lambda d, r, t: d.value(r, t), residual, theta)))

    def terms(self, residual: Arrays, theta: list[PyTree]) -> Arrays:
        """Each point's share of `value`, shaped like y and zero at deleted points."""
        found = self.each(lambda d, r, t: d.terms(r, t), residual, theta)
        return [terms for own in found for terms in own]

    def unconstrained(self, theta: list[PyTree]) -> Array:
        """The unknown parameters in θ, as one real vector."""
        pairs = zip(self.densities, theta, strict=True)
        return xp.concatenate([density.unconstrained(own) for density, own in pairs])

    def constrained(self, vector: Array, theta: list[PyTree]) -> list[PyTree]:
        """θ with its unknown parameters taken from the vector."""
        pairs = list(zip(self.densities, theta, strict=True))
        ends = np.cumsum([density.unconstrained(own).size for density, own in pairs])
        each = zip(pairs, xp.split(vector, ends[:-1]), strict=True)
        return [density.constrained(part, own) for (density, own), part in each]

    def limits(self) -> Bounds:
        """Of that vector. They are equal for an entry that has no data."""
        limits = [density.limits() for density in self.densities]
        return jax.tree.map(lambda *ends: xp.concatenate(ends), *limits)

    def parameter_count(self) -> Array:
        """How many of the noise's parameters are estimated."""
        limits = self.limits()
        return xp.sum(limits.lower < limits.upper) + int(self.has_dispersion)

    def deviance(self, residual: Arrays, theta: list[PyTree]) -> Array:
        return xp.asarray(sum(self.each(lambda d, r, t: d.deviance(r, t), residual, theta)))

    def constant(self) -> Any:
        """What `value` lacks of the negative log-likelihood of y."""
        constant = sum(density.constant() for density in self.densities)
        for d in self.datasets:
            if d.weights is not None:
                constant = constant - d.parts * d.total(xp.log(xp.where(d.present, d.weights, 1)))
        return constant

    def working(
        self, residual: Arrays, theta: list[PyTree], is_near: Any = False
    ) -> tuple[list[Metric], Arrays]:
        """The metrics and targets of the least-squares problem that stands in for this one."""
        found: list[Working] = self.each(lambda d, r, t: d.working(r, t, is_near), residual, theta)
        working: list[Array | None] = []
        for own in found:
            working += own.residual or [None] * len(own.metrics)
        targets = [
            d.y if r is None else d.masked(prediction + _unweighted(r, d))
            for d, prediction, r in zip(
                self.datasets, self._predictions(residual), working, strict=True
            )
        ]
        return self._weighted([w.metrics for w in found]), targets

    def scores(self, residual: Arrays, theta: list[PyTree]) -> Arrays:
        found = self.each(lambda d, r, t: d.scores(r, t), residual, theta)
        pairs = zip((score for own in found for score in own), self.datasets, strict=True)
        return [weigh(score, dataset.weights) for score, dataset in pairs]

    def information(self, residual: Arrays, theta: list[PyTree]) -> list[Metric]:
        return self._weighted(self.each(lambda d, r, t: d.information(r, t), residual, theta))

    def limited_information(
        self, residual: Arrays, theta: list[PyTree], for_interval: bool
    ) -> list[Metric] | None:
        """The same, with each density's limit near its edge. None if there is no such limit."""
        limited = self.each(lambda d, r, _: d.limited_information(r, for_interval), residual, theta)
        if not any(limited):
            return None
        expected = self.each(lambda d, r, t: d.information(r, t), residual, theta)
        return self._weighted([own or other for own, other in zip(limited, expected, strict=True)])

    def reported(self, residual: Arrays, theta: list[PyTree]) -> PyTree:
        return self.structure.unflatten(
            self.each(lambda d, r, t: d.reported(r, t), residual, theta)
        )

    def half_widths(
        self, residual: Arrays, theta: list[PyTree], level: Array, normal: Array
    ) -> Arrays:
        """Of the noise in y; infinite at deleted points."""
        found = self.each(lambda d, r, t: d.half_widths(r, t, level, normal), residual, theta)
        pairs = zip((width for own in found for width in own), self.datasets, strict=True)
        return [width if d.weights is None else width / d.weights for width, d in pairs]

    def deviations_at(self, prediction: Arrays) -> list[Array | None]:
        """Of the noise at new points, for each dataset whose prediction tells them."""
        remaining, found = iter(prediction), list[Array | None]()
        for density in self.densities:
            own = [next(remaining) for _ in density.datasets]
            found.extend(density.deviations_at(own) or [None] * len(own))
        return found

    def coupling(self, residual: Arrays, theta: list[PyTree]) -> tuple[list[Any], Array] | None:
        """As `Density.coupling`, for all the θ that have any, with None for the other datasets."""
        found = self.each(lambda d, r, t: d.coupling(r, t), residual, theta)
        total = sum(len(own[1]) for own in found if own)
        scores: list[Array | None] = []
        blocks, first = [], 0
        for density, own in zip(self.densities, found, strict=True):
            if own is None:
                scores += [None] * len(density.datasets)
                continue
            padding = first, total - first - len(own[1])
            for rows, dataset in zip(own[0], density.datasets, strict=True):
                scores.append(
                    xp.pad(weigh(rows, dataset.weights), [padding] + [(0, 0)] * dataset.y.ndim)
                )
            blocks.append(xp.pad(own[1], padding))
            first += len(own[1])
        return (scores, xp.asarray(sum(blocks))) if blocks else None

    def draw(
        self, residual: Arrays, theta: list[PyTree], seed: Array, stream: Array
    ) -> list[Array | None]:
        """New y for each dataset whose residuals cannot be resampled. It uses a stream for each."""
        found: list[Array | None] = []

        def add(density: Density, residual: Arrays, theta: PyTree) -> None:
            drawn = density.draw(residual, theta, seed, stream + len(found))
            for i, dataset in enumerate(density.datasets):
                found.append(None if drawn is None else _unweighted(drawn[i], dataset))

        self.each(add, residual, theta)
        return found

    def at_edge(self, residual: Arrays, theta: list[PyTree]) -> list[Array | None]:
        """Which predictions lie on the edge of those that are possible; None if there is none."""
        found = self.each(lambda d, r, t: d.at_edge(r, t) or [None] * len(r), residual, theta)
        return [marks for own in found for marks in own]

    def at_floor(self, residual: Arrays, theta: list[PyTree]) -> Array:
        return xp.any(xp.stack(self.each(lambda d, r, t: d.at_floor(r, t), residual, theta)))

    def residual_checks(self, residual: Arrays) -> Iterator[Check]:
        for checks in self.each(lambda d, r, _: d.residual_checks(r), residual, self.first_theta()):
            yield from checks

    def checks(self) -> Iterator[Check]:
        for density in self.densities:
            yield from density.checks()


def _unweighted(values: Array, dataset: Dataset) -> Array:
    if dataset.weights is None:
        return values
    return xp.where(dataset.present, values / xp.where(dataset.present, dataset.weights, 1), 0)
