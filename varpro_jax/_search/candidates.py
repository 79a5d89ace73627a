"""Values that a parameter might take, from the scales of the data.

Nothing tells what a parameter means. So each is drawn from a mixture of all that it could be: a
position along a predictor, a width, a rate, a frequency, a size like that of y, or a pure number.
The random numbers come from a fixed seed, so the same data always give the same candidates.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.namespace import xp
from varpro_jax._linalg.dense import positive_or

POOL = 4099  # a prime, so that rows taken in turn meet new partners on each pass
_MOST_PREDICTORS = 6
_PLAUSIBLE = 24
_MOST_POINTS = 2**14  # of a predictor that are looked at


def within(shares: Array, lower: Array, upper: Array) -> Array:
    """Points between bounds, even in the logarithm if those are positive and far apart."""
    decades = (lower > 0) & (upper >= 100 * lower)
    return xp.where(decades, _between(shares, lower, upper), lower + shares * (upper - lower))


def _between(shares: Any, low: Any, high: Any) -> Array:
    return low * (high / low) ** shares


def predictors_among(tree: Any, lengths: set[int]) -> list[Any]:
    """The real vectors in a pytree, first those that have one of these lengths."""
    found: list[Array] = []
    for leaf in jax.tree.leaves(tree):
        if np.size(leaf) < 2 or getattr(getattr(leaf, "dtype", None), "kind", "O") not in "fiu":
            continue
        leaf = leaf.squeeze()
        if leaf.ndim == 2 and leaf.shape[1] < min(leaf.shape[0], _MOST_PREDICTORS + 1):
            leaf = leaf.T
        is_stack = leaf.ndim > 1 and len(leaf) <= _MOST_PREDICTORS
        found += [row.ravel() for row in leaf] if is_stack else [leaf.ravel()]
    matching = [vector for vector in found if len(vector) in lengths]
    return (matching or found)[:_MOST_PREDICTORS]


class Axis(NamedTuple):
    """What one predictor says about scales."""

    points: Array  # in order
    span: Array
    spacing: Array  # the mean distance between distinct points
    frequencies: Array  # in cycles, in order
    weights: Array  # of each frequency, accumulated from 0 to 1

    @classmethod
    def of(cls, predictor: Array, y: Array) -> "Axis":
        predictor = predictor.astype(y.real.dtype)
        is_finite = xp.isfinite(predictor)
        predictor = xp.where(is_finite, predictor, predictor[xp.argmax(is_finite)])
        order = xp.argsort(predictor)
        points = predictor[order]
        span = positive_or(points[-1] - points[0], 1)
        spacing = span / xp.maximum(xp.sum(xp.diff(points) > 0), 1).astype(span.dtype)

        count = min(len(points), _MOST_POINTS)
        cycles = xp.asarray(np.arange(-count, count) / (2 * count) * (count - 1), span.dtype)
        power = xp.ones_like(cycles)
        if y.size == len(points) or y.shape[:1] == points.shape:
            grid = points[0] + span * np.linspace(0, 1, count, dtype=span.dtype)
            values = y.reshape(len(points), -1)[order].sum(axis=1)
            values = xp.interp(grid, points, values / positive_or(xp.max(xp.abs(values)), 1))
            spectrum = xp.abs(xp.fft.fftshift(xp.fft.fft(values - values.mean(), 2 * count)))
            # Lines that stand above the noise get most of the draws, even the weak ones.
            power = xp.maximum(spectrum - 2 * xp.median(spectrum), 0.05 * spectrum) + 1e-9
        weights = xp.cumsum(power).astype(span.dtype)
        return cls(points, span, spacing, cycles / span, weights / weights[-1])

    def position(self, shares: Any) -> Array:
        ranks = np.linspace(0, 1, len(self.points), dtype=self.span.dtype)
        return xp.interp(shares, ranks, self.points)

    def length(self, shares: Any, by_rank: Any) -> Array:
        """From the spacing to the span. Going by rank suits a logarithmic axis."""
        even = _between(shares, self.spacing, 3 * self.span)
        return xp.where(by_rank, positive_or(self.position(shares) - self.points[0], even), even)

    def frequency(self, shares: Any) -> Array:
        return xp.interp(shares, self.weights, self.frequencies)


class Pool(NamedTuple):
    """Rows (POOL, k) of candidates, and of distances to move by."""

    values: Array
    lengths: Array


def _choice(options: list[tuple[int, Any]], random: np.random.Generator, shape: Any) -> Array:
    """For each entry one of the options, with these odds."""
    odds = np.array([odds for odds, _ in options])
    chosen = random.choice(len(options), shape, p=odds / odds.sum())
    found = options[0][1]
    for index, (_, values) in enumerate(options):
        found = xp.where(chosen == index, values, found)
    return found


def pool(axes: list[Axis], size: Any, start: Any, lower: Array, upper: Array) -> Pool:
    """Candidates within the bounds, for data of this size."""
    random, shape = np.random.default_rng(0), (POOL, start.size)
    first, second, third, fourth = random.random((4, *shape)).astype(start.dtype)
    sign = np.where(random.random(shape) < 0.2, -1, 1).astype(start.dtype)

    def from_any_axis(draw: Any) -> Array:
        return _choice([(1, draw(axis)) for axis in axes], np.random.default_rng(1), shape)

    position = from_any_axis(lambda axis: axis.position(first))
    length = from_any_axis(lambda axis: axis.length(first, second < 0.3))
    frequency = from_any_axis(lambda axis: axis.frequency(first))
    frequency = xp.where(second < 0.5, frequency, 2 * np.pi * frequency)
    reach = from_any_axis(lambda axis: xp.max(xp.abs(axis.points)))
    factor = _between(third, 0.1, 10)
    reach = reach * factor
    options = [
        (20, position),
        (14, sign * length),
        (14, sign / length),
        (9, frequency),
        (3, xp.abs(1 / frequency)),
        (12, sign * factor),
        (2, sign * length**2),
        (4, sign / length**2),
        (1, sign / reach**3),
        (3, sign * reach),
        (3, sign / reach),
        (4, sign * size * _between(third, 0.1, 2)),
        (1, sign * size * length),
        (1, sign * size / length),
        (1, sign * factor / size),
        (12, start * factor),
        (3, sign * _between(third, 1e-9, 1e9)),
    ]
    values = _choice(options, random, shape)
    values = xp.where(xp.isfinite(values), values, start)

    is_boxed = xp.isfinite(lower) & xp.isfinite(upper)
    is_outside = (values < lower) | (values > upper)
    mirrored = xp.where(values < lower, lower + xp.abs(values), upper - xp.abs(values))
    values = xp.where(is_outside, mirrored, values)
    values = xp.where(is_boxed & (is_outside | (fourth < 0.3)), within(third, lower, upper), values)
    values = xp.clip(values, lower, upper).astype(start.dtype)
    return Pool(values, xp.where(fourth < 0.5, length, -length).astype(start.dtype))


def plausible_points(xdata: Any, ydata: Any, start: Any, bounds: Any) -> list[Any]:
    """The start and some other values for all the parameters of a curve, in NumPy."""
    ydata = ydata.ravel()
    predictors = predictors_among(xdata, {ydata.size}) or [np.arange(ydata.size)]
    axes = [Axis.of(predictor, ydata) for predictor in predictors]
    drawn = pool(axes, np.abs(ydata).max() or 1.0, start, *bounds).values[:_PLAUSIBLE]
    # With all entries alike, every peak lies on the data, or every rate suits them.
    alike = [axes[0].position(0.5), axes[0].span, 1 / axes[0].span]
    return [*(np.clip(value + 0 * start, *bounds) for value in alike), start, *drawn]
