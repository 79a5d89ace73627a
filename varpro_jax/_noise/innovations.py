"""The whitening of stationary autoregressive noise, in time and memory linear in its length.

Each point less its best forecast from the earlier points is an innovation. The innovations are
independent, so dividing each by its deviation whitens the noise, and the logarithms of those
deviations sum to half the log-determinant of the correlation matrix.

A forecast of order p needs only the last p points. The first p points of a series have fewer, and
the Durbin–Levinson recursion gives their shorter forecasts. A gap changes that in two ways. At
order 1 the correlation across it is φ to the power of its length. At higher orders the missing
values must themselves be forecast, which is Kalman's filter.

The parameters are u = artanh(partial autocorrelation), of which every value is stationary.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._data import Dataset, RowFilter
from varpro_jax._jax.checks import Check
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.running import kernel
from varpro_jax._jax.trees import Node, static


def aligned(rows: Array, values: Array) -> Array:
    """An array with a leading axis of rows, ready to broadcast against these values."""
    return rows.reshape(rows.shape + (1,) * (values.ndim - rows.ndim))


def delayed(values: Array, lag: int) -> Array:
    """Each row's value `lag` rows earlier, or zero."""
    return xp.pad(values, [(lag, 0)] + [(0, 0)] * (values.ndim - 1))[: len(values)]


def _taken(values: Array, rows: Array | None) -> Array:
    if rows is None:
        return values
    if rows.ndim == 1:
        return values[rows]
    return xp.take_along_axis(values, aligned(rows, values), axis=0)


class Series(Node):
    """The rows of one dataset, sorted by series and then by time.

    Each array has a leading axis of sorted rows, and y's other axes if the gaps differ along them.
    """

    rows: Array | None  # the row of y at each place; None if they are in order already
    places: Array | None  # the inverse of that
    history: Array  # how many earlier points of its series each one has, up to the order
    gaps: Array | None  # at order 1, the time or the number of rows since the previous point
    observed: Array | None  # at a higher order, which points count
    is_short: Array  # marks the start of each series that has no more points than the order
    is_timed: bool = static()

    @classmethod
    def of(
        cls, dataset: Dataset, order: int, labels: Array | None, times: Array | None
    ) -> "Series":
        count, is_timed = len(dataset.y), times is not None
        steps = xp.arange(count, dtype=np.int32)
        keys = [key for key in (times, labels) if key is not None]
        rows = xp.lexsort(tuple(keys)) if keys else None
        labels = None if labels is None else _taken(labels, rows)
        times = steps if times is None else _taken(times, rows)
        present = None
        if len(dataset.present) > 1:
            is_shared = dataset.present.size == count
            present = _taken(dataset.present.ravel() if is_shared else dataset.present, rows)
        is_short = _taken(_short_series(labels, present, count, order), _inverse(rows))

        observed = present
        if present is not None and order == 1:
            # Moved to the end, the deleted points leave only longer gaps between the others.
            moved = xp.argsort(~present, axis=0, stable=True)
            rows = moved if rows is None else rows[moved]
            labels = None if labels is None else labels[moved]
            times, present, observed = times[moved], _taken(present, moved), None

        history = xp.zeros((), np.int8)
        for lag in range(1, order + 1):
            follows = aligned(steps >= lag, times)
            if labels is not None:
                follows = follows & (labels == delayed(labels, lag))
            history = history + follows.astype(np.int8)
        gaps = None
        if order == 1 and (is_timed or present is not None):
            history = history if present is None else xp.where(present, history, 0)
            gaps = xp.where(history > 0, times - delayed(times, 1), 1)
            gaps = gaps.astype(dataset.y.real.dtype) if is_timed else gaps
        return cls(rows, _inverse(rows), history, gaps, observed, is_short, is_timed)

    def sorted(self, values: Array) -> Array:
        return _taken(values, self.rows)

    def unsorted(self, values: Array) -> Array:
        return _taken(values, self.places)

    def innovations(self, u: Array, step: Array) -> "Innovations":
        """With times, u belongs to the correlation across a gap of `step`."""
        if self.gaps is not None:
            across = _across_time(u[0], self.gaps / step) if self.is_timed else None
            weight, variance = across or _across_rows(u[0], self.gaps)
            weights = xp.where(self.history > 0, weight, 0)[None]
            return Innovations(self, weights, xp.where(self.history > 0, variance, 1), None)
        forecasts, variances = durbin_levinson(u)
        weights, variance = forecasts[0][:, None], variances[0]
        for known in range(1, len(u) + 1):
            weights = xp.where(self.history == known, forecasts[known][:, None], weights)
            variance = xp.where(self.history == known, variances[known], variance)
        if self.observed is None:
            return Innovations(self, weights, variance, None)
        return Innovations(self, weights, *_kalman_gains(weights, variance, self.observed))

    def checks(self, name: str, is_estimated: bool) -> Iterator[Check]:
        if self.is_timed and self.gaps is not None:
            message = "{} has the same time as another point of its series, but times must differ."
            hint = " Average such points, or tell the series apart with series=."
            yield Check(self.unsorted(self.gaps == 0), message + hint, name)
        if is_estimated:
            message = (
                "The series that starts at {} is too short. To estimate phi, each series needs "
                "more points than the order. Lower the order, or leave that series out."
            )
            yield Check(self.is_short, message, name)


def _inverse(rows: Array | None) -> Array | None:
    return None if rows is None else xp.argsort(rows, axis=0)


def _short_series(labels: Array | None, present: Array | None, count: int, order: int) -> Array:
    """Marks the first of the sorted rows of a series with some points, but no more than `order`."""
    present = xp.ones(count, bool) if present is None else present
    steps = xp.arange(count)
    if labels is None:
        first, points = 0, xp.sum(present, axis=0)
    else:
        first, end = (xp.searchsorted(labels, labels, side) for side in ("left", "right"))
        totals = xp.cumsum(present, axis=0)
        points = totals[end - 1] - delayed(totals, 1)[first]
    return aligned(steps == first, present) & (points > 0) & (points <= order)


def durbin_levinson(u: Array) -> tuple[list[Array], list[Array]]:
    """For the forecasts from 0, 1, ... p points: the p weights, and the error's variance."""
    partials, shrinkage = xp.tanh(u), xp.cosh(u) ** -2  # that is 1 − tanh², without cancelling
    weights, forecasts, variances = u[:0], [xp.zeros_like(u)], [xp.ones((), u.dtype)]
    for k in range(len(u)):
        weights = xp.concatenate([weights - partials[k] * weights[::-1], partials[k : k + 1]])
        forecasts.append(xp.pad(weights, (0, len(u) - k - 1)))
        variances.append(variances[-1] * shrinkage[k])
    return forecasts, variances


def partial_autocorrelations(phi: Array) -> Array:
    """The recursion above, run backwards."""
    partials = []
    for _ in range(len(phi)):
        last, phi = phi[-1], phi[:-1]
        partials.append(last)
        phi = (phi + last * phi[::-1]) / (1 - last**2)
    return xp.stack(partials[::-1])


def log_tanh(u: Array) -> Array:
    """log tanh u for u > 0, which keeps its digits as tanh u nears 1."""
    return -2 * xp.arctanh(xp.exp(-2 * u))


def _across_time(u: Array, gaps: Array) -> tuple[Array, Array]:
    """The correlation across each gap, and 1 less its square."""
    logs = gaps * log_tanh(u)
    return xp.exp(logs), -xp.expm1(2 * logs)


def _across_rows(u: Array, gaps: Array) -> tuple[Array, Array]:
    """The same for whole numbers of rows, when the correlation may be zero or negative."""
    correlation = (xp.tanh(u) ** gaps).astype(u.dtype)
    is_strong = xp.abs(u) > 1
    _, variance = _across_time(xp.where(is_strong, xp.abs(u), 1), gaps.astype(u.dtype))
    return correlation, xp.where(is_strong, variance, 1 - correlation**2)


class Innovations(RowFilter):
    """The filter for one dataset and one u. Its arrays are in sorted order."""

    series: Series
    weights: Array  # (p, rows, ...): of the last p values in each forecast
    variance: Array  # of each innovation
    gains: Array | None  # like `weights`: how an innovation corrects the last p values

    def log_deviations(self) -> Array:
        """Of the innovations, in the order of y."""
        return 0.5 * self.series.unsorted(xp.log(self.variance))

    def whiten_sorted(self, values: Array) -> Array:
        if self.gains is not None and self.series.observed is not None:
            innovations = values - _forecasts(self.weights, self.gains, values, False)
            innovations = xp.where(aligned(self.series.observed, values), innovations, 0)
        else:
            innovations = values
            for k in range(len(self.weights)):
                innovations = innovations - aligned(self.weights[k], values) * delayed(
                    values, k + 1
                )
        return innovations / aligned(xp.sqrt(self.variance), values)

    def whiten(self, values: Array) -> Array:
        return self.series.unsorted(self.whiten_sorted(self.series.sorted(values)))

    def unwhiten(self, values: Array) -> Array:
        innovations = self.series.sorted(values) * aligned(xp.sqrt(self.variance), values)
        gains = self.gains
        if gains is None:  # an innovation then tells the newest value, and no other
            is_newest = aligned(np.arange(len(self.weights)) == 0, self.weights)
            gains = is_newest * xp.ones_like(self.weights)
        return self.series.unsorted(
            innovations + _forecasts(self.weights, gains, innovations, True)
        )


@kernel
def _forecasts(weights: Array, gains: Array, values: Array, are_innovations: bool) -> Array:
    """Each point's forecast, from the earlier points or from their innovations."""

    def advance(recent: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        weight, gain, value = row
        forecast = jnp.sum(aligned(weight, recent) * recent, axis=0)
        innovation = value if are_innovations else value - forecast
        moved = jnp.concatenate([forecast[None], recent[:-1]])
        return moved + aligned(gain, recent) * innovation, forecast

    rows = jnp.moveaxis(weights, 1, 0), jnp.moveaxis(gains, 1, 0), values
    start = jnp.zeros_like(aligned(gains[:, 0], values) * values[0])
    return jax.lax.scan(advance, start, rows)[1]


@kernel
def _kalman_gains(weights: Array, variance: Array, observed: Array) -> tuple[Array, Array]:
    """The innovations' variances and gains, when some of the last p values are only forecasts.

    The state is the covariance of the errors in those p values. A series needs no restart, because
    its first forecasts give no weight to the series before it.
    """

    def advance(errors: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        weight, own, is_observed = row
        weight = aligned(weight, errors[0])
        shared = jnp.sum(errors * weight, axis=1)  # between the forecast's error and the others
        total = own + jnp.sum(weight * shared, axis=0)
        newest = jnp.concatenate([total[None], shared[:-1]])
        older = jnp.concatenate([shared[:-1, None], errors[:-1, :-1]], axis=1)
        gain = jnp.where(is_observed, newest / total, 0)
        errors = jnp.concatenate([newest[None], older]) - gain[:, None] * newest
        return errors, (jnp.where(is_observed, total, 1), gain)

    order = len(weights)
    zero = jnp.zeros_like(jnp.where(observed[0], variance[0], 0))
    start = jnp.broadcast_to(zero, (order, order, *zero.shape))
    rows: tuple[Array, ...] = weights.T, variance, observed
    _, found = jax.lax.scan(advance, start, rows)
    variances, gains = found
    return variances, jnp.moveaxis(gains, 0, 1)
