"""The density of a user's `vp.Noise` that defines `negative_log_likelihood`.

Expectations are sums over a grid of the values that y might have taken. Only the formula is known,
so y is taken to be a count if the data are whole numbers and the formula sums to 1 over those.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import TRUE, frozen, xp
from varpro_jax._jax.running import kernel
from varpro_jax._linalg.dense import epsilon, positive_or
from varpro_jax._noise.base import Noise, Properties, Working
from varpro_jax._noise.custom import NODES, CustomDensity, joined, products

_HALF_STEP = float(NODES[1] - NODES[0]) / 2


class _Grid(NamedTuple):
    """Cells that cover the values of y, narrow near each prediction and wide far from it."""

    center: Array
    width: Array
    is_discrete: Any

    def cell(self, node: Array) -> tuple[Array, Array]:
        """The middle and the length. For counts, of the whole numbers in it, which may be none."""
        ends = [self.center + self.width * jnp.sinh(node + h) for h in (-_HALF_STEP, _HALF_STEP)]
        low, high = (jnp.where(self.is_discrete, jnp.floor(end) + 0.5, end) for end in ends)
        middle = (low + high) / 2
        # Where a cell has an even number of counts, take the middle one that is even.
        return jnp.where(self.is_discrete, jnp.round(middle), middle), high - low


class DependentDensity(CustomDensity):
    """`each` takes y and the prediction as a pair."""

    method: ClassVar[str] = "negative_log_likelihood"

    @property
    def properties(self) -> Properties:
        return Properties(depends_on_prediction=True)

    @classmethod
    def example(cls, y: Array) -> Any:
        if np.iscomplexobj(y):
            raise TypeError(
                "negative_log_likelihood needs real data. For complex data, define "
                "negative_log_density, or give the real and imaginary parts their own columns."
            )
        return y, y

    @staticmethod
    def formula(noise: Noise, pair: Any, theta: PyTree) -> Array:
        y, prediction = pair
        return noise.negative_log_likelihood(y, prediction, theta)

    def _data(self) -> Array:
        """y, with a harmless value at deleted points, where the formula is still evaluated."""
        pairs = zip(self.weighted_data(), self.datasets, strict=True)
        return joined([xp.where(d.present, y, positive_or(frozen(xp.max(y)), 1)) for y, d in pairs])

    def points(self, residual: Arrays) -> Array:
        """The predictions, with the harmless value at deleted points."""
        return xp.where(self._present(), joined(self.predictions(residual)), self._data())

    def at(self, mean: Array, values: Array) -> Array:
        return self.each((self._data(), mean), values)

    def terms(self, residual: Arrays, theta: Any) -> Arrays:
        # Before θ is first estimated its placeholder may be out of range, so the start stands in.
        first = self.coordinates.flatten(self.start(frozen(joined(residual))))
        values = xp.where(theta.known, theta.values, frozen(first))
        return super().terms(residual, theta._replace(values=values))

    def deviance(self, residual: Arrays, theta: Any) -> Array:
        y = self._data()
        saturated = self.each((y, xp.where(y == 0, epsilon(y) ** 2, y)), theta.values)
        pairs = zip(self.datasets, self._split(saturated), strict=True)
        return 2 * (self.value(residual, theta) - sum(d.total(terms) for d, terms in pairs))

    @kernel
    def working(self, residual: Arrays, theta: Any, is_near: Any = False) -> Working:
        mean = self.points(residual)
        held, at, values = frozen((self, mean, theta.values))
        slope, bend = jax.jvp(held._score(values), (at,), (jnp.ones_like(at),))
        # The mean of the squared slope is the information too, so it serves where the bend cannot.
        curvature = jnp.maximum(bend, jnp.where(bend > 0.1 * slope**2, 0, slope**2))
        curvature = positive_or(curvature, positive_or(jnp.mean(curvature), 1))
        # A formula can have a finite slope where it has no value, as log μ has for μ < 0.
        outside = jnp.where(jnp.isfinite(held.at(at, values)), 0, np.nan)
        working = outside - self._score(theta.values)(mean) / curvature
        return Working([Metric(w) for w in self._split(jnp.sqrt(curvature))], self._split(working))

    def _mass(self, grid: _Grid, node: Array, mean: Array, values: Array) -> tuple[Array, Array]:
        """A cell's y and its probability. An impossible y is replaced, lest slopes be NaN."""
        y, length = grid.cell(node)
        held, at, fixed = frozen((self, mean, values))
        is_possible = (length > 0) & (jnp.exp(-held.each((y, at), fixed)) > 0)
        y = jnp.where(is_possible, y, held._data())
        return y, jnp.where(is_possible, length * jnp.exp(-self.each((y, mean), values)), 0)

    def _grid(self, residual: Arrays, theta: Any) -> _Grid:
        held, residual, theta = frozen((self, residual, theta))
        y = held._data()
        mean, metrics = held.points(residual), held.working(residual, theta).metrics
        grid = _Grid(mean, 0.25 / joined([metric.weights for metric in metrics]), TRUE)

        def add(total: Array, node: Array) -> tuple[Array, None]:
            return total + held._mass(grid, node, mean, theta.values)[1], None

        total, _ = jax.lax.scan(add, jnp.zeros_like(y), jnp.asarray(NODES, self.dtype))
        are_whole = jnp.all(jnp.abs(y - jnp.round(y)) <= 8 * epsilon(y) * jnp.abs(y))
        return grid._replace(is_discrete=are_whole & jnp.all(jnp.abs(total - 1) < 0.05))

    def _expected(
        self, residual: Arrays, theta: Any, integrand: Callable[[Array, Array], Array]
    ) -> Array:
        """The expectation of integrand(y, prediction), whose last axes are the points."""
        grid, mean = self._grid(residual, theta), self.points(residual)

        def add(sums: tuple[Array, Array], node: Array) -> tuple[Any, None]:
            y, mass = self._mass(grid, node, mean, theta.values)
            return (sums[0] + mass, sums[1] + mass * integrand(y, mean)), None

        start = jnp.zeros_like(mean), jnp.zeros_like(integrand(self._data(), mean))
        (mass, total), _ = jax.lax.scan(add, start, jnp.asarray(NODES, self.dtype))
        return total / mass

    def _mean_score(self, y: Array, mean: Array, values: Array) -> Array:
        return jax.jvp(lambda m: self.each((y, m), values), (mean,), (jnp.ones_like(mean),))[1]

    @kernel
    def information(self, residual: Arrays, theta: Any) -> list[Metric]:
        def squared_score(y: Array, mean: Array) -> Array:
            return self._mean_score(y, mean, theta.values) ** 2

        expected = self._expected(residual, theta, squared_score)
        return [Metric(weights) for weights in self._split(jnp.sqrt(expected))]

    def _score_products(self, residual: Arrays, theta: Any) -> Array:
        def integrand(y: Array, mean: Array) -> Array:
            by_theta = jax.jacfwd(lambda values: self.each((y, mean), values))(theta.values)
            return products(self._mean_score(y, mean, theta.values), by_theta)

        return self._expected(residual, theta, integrand)

    @kernel
    def half_widths(self, residual: Arrays, theta: Any, level: Array, normal: Array) -> Arrays:
        """Those of a Gaussian with the same variance."""
        variance = self._expected(residual, theta, lambda y, mean: (y - mean) ** 2)
        return self._split(normal * jnp.sqrt(variance))

    @kernel
    def draw(self, residual: Arrays, theta: Any, seed: Array, stream: Array) -> Arrays:
        """Each cell in turn replaces the draw, with its share of the probability so far."""
        grid = self._grid(residual, theta)

        def add(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, None]:
            (total, drawn), (node, key) = state, inputs
            y, mass = self._mass(grid, node, grid.center, theta.values)
            lot, place = jax.random.uniform(key, (2, *y.shape), y.dtype)
            anywhere = y + (place - 0.5) * grid.cell(node)[1]
            anywhere = jnp.where(grid.is_discrete, jnp.round(anywhere), anywhere)
            y = jnp.where(
                jnp.isfinite(self.each((anywhere, grid.center), theta.values)), anywhere, y
            )
            return (total + mass, jnp.where(lot * (total + mass) < mass, y, drawn)), None

        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), stream), len(NODES))
        start = jnp.zeros_like(grid.center), jnp.full_like(grid.center, np.nan)
        (_, drawn), _ = jax.lax.scan(add, start, (jnp.asarray(NODES, self.dtype), keys))
        return self._split(drawn)
