"""The density of a user's own `vp.Noise`, with all but its formula found by autodiff."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Dataset, Metric
from varpro_jax._jax.inputs import PyTree, as_floats
from varpro_jax._jax.namespace import FALSE, TRUE, frozen, when, xp
from varpro_jax._jax.program import Bound, trace_with
from varpro_jax._jax.running import kernel
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import abs_squared, positive_or
from varpro_jax._noise.base import Density, Noise, Working
from varpro_jax._noise.newton import followed_minimum, minimum
from varpro_jax._optimize.constraints import Region

# Nodes for integrals over the residual: sinh spacing covers a narrow peak and heavy tails.
NODES = np.linspace(-14, 14, 561)


class _Theta(NamedTuple):
    values: Array
    known: Array


class CustomDensity(Density):
    method: ClassVar[str] = "negative_log_density"

    coordinates: Coordinates
    start: Bound  # the user's three methods, with θ as a vector
    each: Bound
    fitted: Bound

    @classmethod
    def of(cls, noise: Noise, datasets: list[Dataset]) -> "CustomDensity":
        example = joined([dataset.y for dataset in datasets])

        def start(noise: Noise, residual: Array) -> PyTree:
            return jax.tree.map(xp.asarray, as_floats(noise.start(residual)))

        first = trace_with(start, noise, example)
        coordinates = Coordinates.of(first.code.example, example.real.dtype)
        unit = coordinates.unit

        def each(noise: Noise, points: Any, values: Array) -> Array:
            terms = cls.formula(noise, points, coordinates.unravel(values))
            if np.shape(terms) != example.shape:
                raise ValueError(
                    f"{type(noise).__name__}.{cls.method} must return one value for each "
                    f"residual, shape {example.shape}, got {np.shape(terms)}."
                )
            return terms.astype(unit.dtype)

        fitted = trace_with(lambda noise, v: noise.fitted(coordinates.unravel(v)), noise, unit)
        traced = trace_with(each, noise, cls.example(example), unit)
        return cls(datasets, coordinates, first, traced, fitted)

    @classmethod
    def example(cls, y: Array) -> Any:
        """What `formula` takes of the points."""
        return y

    @staticmethod
    def formula(noise: Noise, residual: Any, theta: PyTree) -> Array:
        return noise.negative_log_density(residual, theta)

    def points(self, residual: Arrays) -> Array:
        """What the formula varies with: here, the residuals as one array."""
        return joined(residual)

    def at(self, points: Array, values: Array) -> Array:
        return self.each(points, values)

    def _split(self, values: Array) -> Arrays:
        ends = np.cumsum([dataset.y.size for dataset in self.datasets])
        parts = zip(xp.split(values.ravel(), ends[:-1]), self.datasets, strict=True)
        return [part.reshape(dataset.y.shape) for part, dataset in parts]

    def terms(self, residual: Arrays, theta: _Theta) -> Arrays:
        terms = self._split(self.at(self.points(residual), theta.values))
        return [dataset.masked(own) for dataset, own in zip(self.datasets, terms, strict=True)]

    def unconstrained(self, theta: _Theta) -> Array:
        return theta.values

    def constrained(self, vector: Array, theta: _Theta) -> _Theta:
        return _Theta(vector, TRUE)

    def first_theta(self) -> _Theta:
        return _Theta(xp.zeros_like(self.coordinates.unit), FALSE)

    def estimate(self, residual: Arrays, warm_start: _Theta) -> tuple[_Theta, Any]:
        if warm_start.values.size == 0:
            return warm_start, True
        start = when(
            ~warm_start.known,
            lambda _: self.coordinates.flatten(self.start(joined(residual))),
            warm_start.values,
        )
        values, ok = minimum(_AtResidual(self, residual), start, Region())
        return _Theta(values, TRUE), ok

    def follow(self, residual: Arrays, theta: _Theta) -> _Theta:
        values = followed_minimum(_AtResidual(self, residual), theta.values, Region())
        return theta._replace(values=values)

    def _score(self, values: Array) -> Callable[[Array], Array]:
        return lambda r: xp.conj(jax.grad(lambda r: xp.sum(self.at(r, values)))(r))

    @kernel
    def working(self, residual: Arrays, theta: _Theta, is_near: Any = False) -> Working:
        r, score = joined(residual), self._score(theta.values)
        # The secant from zero stays positive in a heavy tail, where the curvature does not.
        fixed, at, values = frozen((self, r, theta.values))
        slope, bend = jax.jvp(fixed._score(values), (at,), (xp.ones_like(at),))
        rise = slope - fixed._score(values)(xp.zeros_like(at))
        secant = (xp.conj(at) * rise).real / abs_squared(at)
        curvature = xp.maximum(positive_or(secant, 0), positive_or(bend.real, 0))
        curvature = positive_or(curvature, positive_or(xp.mean(curvature), 1))
        return Working(
            [Metric(w) for w in self._split(xp.sqrt(curvature))], self._split(score(r) / curvature)
        )

    def _integrals(
        self, residual: Arrays, theta: _Theta, integrand: Callable[[Array], Array]
    ) -> Array:
        """The expectation of integrand(r) at each point. Complex noise is taken to be circular."""
        zero = xp.zeros_like(joined(residual))
        at_zero = self.working(self._split(zero), frozen(theta)).metrics
        width = frozen(1 / joined([metric.weights for metric in at_zero]))
        peak = frozen(self.each(zero, theta.values))

        def add(sums: tuple[Array, Array], node: Array) -> tuple[Any, None]:
            r = zero + width * xp.sinh(node)
            mass = xp.exp(peak - self.each(r, theta.values)) * xp.cosh(node)
            mass = xp.nan_to_num(mass) * xp.abs(xp.sinh(node)) ** (self.parts - 1)
            return (sums[0] + mass, sums[1] + xp.where(mass > 0, mass * integrand(r), 0)), None

        start = xp.zeros_like(peak), xp.zeros_like(integrand(zero))
        (mass, total), _ = jax.lax.scan(add, start, xp.asarray(NODES, self.dtype))
        return total / mass

    def coupling(self, residual: Arrays, theta: _Theta) -> tuple[Arrays, Array] | None:
        """A skewed density has some. Circular complex noise has none."""
        if theta.values.size == 0 or self.parts == 2:
            return None
        return self._coupling(residual, theta)

    def _score_products(self, residual: Arrays, theta: _Theta) -> Array:
        """The expectation of `products` at each point."""

        def integrand(r: Array) -> Array:
            by_theta = jax.jacfwd(lambda values: self.each(r, values))(theta.values)
            return products(-self._score(theta.values)(r), by_theta)

        return self._integrals(residual, theta, integrand)

    @kernel
    def _coupling(self, residual: Arrays, theta: _Theta) -> tuple[Arrays, Array]:
        expected = xp.where(self._present(), self._score_products(residual, theta), 0)
        own = expected[1:].reshape(*2 * theta.values.shape, -1).sum(axis=-1)
        return jax.vmap(self._split)(expected[0]), own

    def _present(self) -> Array:
        return joined([xp.broadcast_to(d.present, d.y.shape) for d in self.datasets])

    @kernel
    def information(self, residual: Arrays, theta: _Theta) -> list[Metric]:
        score = self._score(theta.values)
        expected = self._integrals(residual, theta, lambda r: abs_squared(score(r))) / self.parts
        return [Metric(weights) for weights in self._split(xp.sqrt(expected))]

    @kernel
    def half_widths(self, residual: Arrays, theta: _Theta, level: Array, normal: Array) -> Arrays:
        """Those of a Gaussian with the same variance."""
        return self._split(
            normal * xp.sqrt(self._integrals(residual, theta, abs_squared) / self.parts)
        )

    def reported(self, residual: Arrays, theta: _Theta) -> Noise:
        return self.fitted(theta.values)


def joined(arrays: list[Any]) -> Array:
    return arrays[0] if len(arrays) == 1 else xp.concatenate([array.ravel() for array in arrays])


def products(by_mean: Array, by_theta: Array) -> Array:
    """Of the scores in the prediction and the k entries of θ with the latter: (1 + k, k, ...)."""
    by_theta = xp.moveaxis(by_theta, -1, 0)
    return xp.concatenate([by_mean[None], by_theta])[:, None] * by_theta


class _AtResidual(Node):
    density: CustomDensity
    residual: Arrays

    def __call__(self, values: Array) -> Array:
        return self.density.value(self.residual, _Theta(values, TRUE))
