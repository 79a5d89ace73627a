"""Gaussian noise that is correlated along the last axis of y."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Dataset, Metric, weigh
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, as_floats, as_seed, require_callable, spread
from varpro_jax._jax.namespace import frozen, xp
from varpro_jax._jax.program import trace_with
from varpro_jax._jax.running import kernel
from varpro_jax._linalg.dense import (
    abs_squared,
    adjoint,
    diagonal,
    epsilon,
    equilibrated,
    is_hermitian,
    matmul,
    power_of_two,
    sum_of_squares,
)
from varpro_jax._linalg.factorizations import inverse, inverse_cholesky
from varpro_jax._noise.base import (
    HALF_LOG_TWO_PI,
    Binding,
    Density,
    Known,
    Noise,
    Properties,
    Working,
)


def _pivots(matrix: Array) -> Array:
    return diagonal(inverse_cholesky(matrix)).real ** -2


def covariance_check(cov: Array, name: str) -> Check:
    scaled, scale = equilibrated(frozen(cov))
    positive = xp.all(_pivots(scaled) > 4 * epsilon(scale))
    message = "{} must be finite, symmetric and positive definite."
    return Check(~(is_hermitian(scaled) & positive), message, name)


def _rows(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _present(dataset: Dataset) -> Array:
    return _rows(xp.broadcast_to(dataset.present, dataset.y.shape))


def _ragged_check(dataset: Dataset, expected: Any) -> Check:
    present = _present(dataset)
    ragged = xp.any(present, axis=1) & xp.any(present != expected, axis=1)
    message = (
        "Row {} has only some of its points. With correlated noise, delete whole rows: "
        "set all their weights to zero."
    )
    return Check(ragged, message, lambda row: f"{row} of {dataset.name}")


def _log_normalizer(mixing: Array, used: Any) -> Array:
    logs = HALF_LOG_TWO_PI - xp.log(diagonal(mixing).real)
    return xp.sum(xp.where(used, logs, 0))


class _Known(Density):
    noise: Noise

    @property
    def properties(self) -> Properties:
        return Properties(is_constant=True)

    def information(self, residual: Arrays, theta: None) -> list[Metric]:
        return self.first_metrics()

    def terms(self, residual: Arrays, theta: None) -> Arrays:
        pairs = zip(self.first_metrics(), residual, strict=True)
        return [0.5 * abs_squared(metric.whiten(r)) for metric, r in pairs]

    def reported(self, residual: Arrays, theta: None) -> Noise:
        return self.noise


class KnownOperator(_Known):
    operators: list[Callable[[Array], Array]]

    @classmethod
    def of(
        cls, noise: Noise, whiten: Callable[[Array], Array], datasets: list[Dataset]
    ) -> "KnownOperator":
        require_callable(whiten, "whiten", "whiten(residual)")

        def apply(whiten: Callable[[Array], Array], residual: Array) -> Array:
            return xp.asarray(whiten(residual)).astype(residual.dtype)

        return cls(datasets, noise, [trace_with(apply, whiten, d.y) for d in datasets])

    def first_metrics(self) -> list[Metric]:
        return [Metric(operator=operator) for operator in self.operators]

    def constant(self) -> Any:
        return HALF_LOG_TWO_PI * sum(d.parts * d.y.size for d in self.datasets)

    def checks(self) -> Iterator[Check]:
        for dataset in self.datasets:
            yield Check(
                ~dataset.present,
                "{} is deleted, which whiten cannot allow for. Use cov.",
                dataset.name,
            )


class KnownCovariance(_Known):
    covs: Arrays  # with deleted entries made independent, which leaves the marginal of the rest
    mixings: Arrays

    @classmethod
    def of(
        cls, noise: Noise, cov: PyTree, datasets: list[Dataset], outline: PyTree
    ) -> "KnownCovariance":
        covs = []
        for entry, dataset in zip(spread(cov, outline, "cov", "y"), datasets, strict=True):
            shape = 2 * dataset.y.shape[-1:]
            if entry is None or not shape or np.shape(entry) != shape:
                raise ValueError(
                    f"cov acts on the last axis of {dataset.name}, so it must have shape {shape}, "
                    f"got {None if entry is None else np.shape(entry)}."
                )
            if np.iscomplexobj(entry) and dataset.parts == 1:
                raise TypeError("cov is complex, but the data are real.")
            used = xp.any(_present(dataset), axis=0)
            covs.append(
                xp.where(used & used[:, None], entry, xp.eye(len(used))).astype(dataset.y.dtype)
            )
        return cls(datasets, noise, covs, [inverse_cholesky(cov) for cov in covs])

    def first_metrics(self) -> list[Metric]:
        return [Metric(mixing=mixing) for mixing in self.mixings]

    def constant(self) -> Any:
        def each(mixing: Array, present: Array) -> Array:
            rows = xp.sum(xp.any(present, axis=1), dtype=self.dtype)
            return rows * _log_normalizer(mixing, xp.any(present, axis=0))

        return self.parts * sum(map(each, self.mixings, map(_present, self.datasets)))

    def checks(self) -> Iterator[Check]:
        for cov, dataset in zip(self.covs, self.datasets, strict=True):
            yield covariance_check(cov, "cov")
            yield _ragged_check(dataset, xp.any(_present(dataset), axis=0))


class Correlated(Noise):
    """Gaussian noise with an unknown covariance Σ between the s responses on the last axis of y.

    Σ is re-estimated at every evaluation as the mean of r rᵀ over the rows, so the fit minimises
    det(RᵀR). It needs more rows than responses, and responses that are not linearly dependent.
    The estimate is `fit.noise.cov`, of shape (s, s). Standard errors and intervals allow for the
    degrees of freedom that the fit used, and for the error in Σ itself. That allowance is exact
    when the responses share their regressors, and right to first order in 1 / rows otherwise.

    Args:
        cov: Σ, if it is known.
        subset: estimate Σ from only this many rows, chosen at random once.
        seed: for that choice.

    >>> y = [[1.0, 2.1], [2.0, 3.9], [3.0, 6.3], [2.0, 3.7]]
    >>> fit = vp.fit(lambda m, _: m + jnp.zeros((4, 2)), [0, 0], y, noise=vp.Correlated())
    >>> fit.noise.cov.round(2).tolist()
    [[0.5, 1.05], [1.05, 2.25]]
    """

    cov: PyTree = eqx.field(default=None, converter=as_floats)
    subset: int | None = eqx.field(default=None, static=True, kw_only=True)
    seed: Any = eqx.field(default=0, kw_only=True, converter=as_seed)

    def __check_init__(self) -> None:
        if self.subset is not None and not isinstance(self.subset, numbers.Integral):
            raise TypeError(f"subset must be a number of rows, got {self.subset!r}.")

    @property
    def _couples_points(self) -> bool:
        return True

    def _known_covariance(self, dataset: Dataset) -> Known:
        return Known(cov=self.cov)

    def _bind(self, data: Binding) -> Density:
        datasets = data.datasets
        if self.cov is not None:
            return KnownCovariance.of(self, self.cov, datasets, data.outline)
        shapes = [dataset.y.shape for dataset in datasets]
        if any(len(shape) < 2 or shape[-1] != shapes[0][-1] for shape in shapes):
            raise ValueError(
                "vp.Correlated needs y of shape (rows, responses), with the same responses in "
                f"every dataset, got {', '.join(map(str, shapes))}."
            )
        present = xp.concatenate([xp.any(_present(dataset), axis=1) for dataset in datasets])
        rows = len(present) if self.subset is None else min(self.subset, len(present))
        if rows <= shapes[0][-1]:
            raise ValueError(
                f"Too few rows: the covariance of {shapes[0][-1]} responses cannot be estimated "
                f"from {rows}. It needs more rows than responses, which are on the last axis of y."
            )
        chosen = None
        if rows < len(present):
            chosen = _chosen_rows(self.seed, present, rows)
        values = xp.concatenate([_rows(weigh(d.y, d.weights)) for d in datasets])
        unit = power_of_two(xp.max(xp.abs(values), axis=0))
        return _EstimatedCovariance(datasets, self, unit, present, chosen)


@kernel
def _chosen_rows(seed: Array, present: Array, count: int) -> Array:
    lots = jax.random.uniform(jax.random.key(seed), present.shape)
    return jax.lax.top_k(xp.where(present, lots, -1), count)[1]


class _EstimatedCovariance(Density):
    """θ is the covariance of the residual divided by each response's unit."""

    noise: Correlated
    unit: Array
    present: Array  # of each row
    chosen: Array | None

    @property
    def properties(self) -> Properties:
        return Properties(estimates_variance=True)

    def _scaled(self, residual: Arrays) -> Array:
        return xp.concatenate([_rows(r) for r in residual]) / self.unit

    def _sample(self, residual: Arrays) -> Array:
        """Equation 23. The ridge keeps exact data from making the likelihood unbounded."""
        rows, present = self._scaled(residual), self.present
        if self.chosen is not None:
            rows, present = rows[self.chosen], present[self.chosen]
        cov = matmul(rows.T, xp.conj(rows)) / (self.parts * xp.sum(present, dtype=self.dtype))
        return cov + self._floor() * xp.eye(len(cov), dtype=cov.dtype)

    def _floor(self) -> float:
        return (16 * epsilon(self.dtype)) ** 2

    def _dependent(self, cov: Array, tolerance: float) -> Array:
        pivots = _pivots(equilibrated(cov)[0])
        return ~xp.all(pivots > tolerance) & xp.all(xp.isfinite(cov))

    def _metrics(self, cov: Array) -> list[Metric]:
        return [Metric(mixing=inverse_cholesky(cov) / self.unit)] * len(self.datasets)

    def first_theta(self) -> Array:
        return xp.eye(len(self.unit), dtype=self.datasets[0].y.dtype)

    def first_metrics(self) -> list[Metric]:
        return [
            Metric((1 / self.unit).reshape((1,) * (d.y.ndim - 1) + (-1,))) for d in self.datasets
        ]

    def estimate(self, residual: Arrays, warm_start: Array) -> tuple[Array, Array]:
        cov = self._sample(residual)
        return cov, ~self._dependent(cov, 100 * epsilon(self.dtype))

    def unconstrained(self, cov: Array) -> Array:
        """For Σ = LLᴴ: the logarithms of L's diagonal, and its other entries divided by those."""
        factor = inverse(inverse_cholesky(cov))
        pivots = diagonal(factor).real
        below = (factor / pivots[:, None])[np.tril_indices(len(cov), -1)]
        return xp.concatenate([xp.log(pivots), *[below.real, below.imag][: self.parts]])

    def constrained(self, vector: Array, cov: Array) -> Array:
        size = len(cov)
        parts = vector[size:].reshape(self.parts, size * (size - 1) // 2)
        below = parts[0] if self.parts == 1 else parts[0] + 1j * parts[1]
        entries = xp.concatenate([xp.asarray([0, 1], below.dtype), below])
        places = np.eye(size, dtype=np.int32)
        places[np.tril_indices(size, -1)] = 2 + np.arange(len(below))
        factor = xp.exp(vector[:size, None]) * entries[places]
        return matmul(factor, adjoint(factor))

    def terms(self, residual: Arrays, cov: Array) -> Arrays:
        mixing = inverse_cholesky(cov)
        logs = self.parts * (HALF_LOG_TWO_PI - xp.log(diagonal(mixing).real))
        return [
            dataset.masked(logs + 0.5 * abs_squared(matmul(r / self.unit, mixing.T)))
            for dataset, r in zip(self.datasets, residual, strict=True)
        ]

    def value(self, residual: Arrays, cov: Array) -> Array:
        # An estimate from a subset is not the minimum over Σ, so it cannot be held fixed.
        return super().value(residual, cov if self.chosen is None else self._sample(residual))

    def constant(self) -> Array:
        return self.parts * xp.sum(self.present, dtype=self.dtype) * xp.sum(xp.log(self.unit))

    def deviance(self, residual: Arrays, cov: Array) -> Array:
        return sum_of_squares(matmul(self._scaled(residual), inverse_cholesky(cov).T))

    @kernel
    def _scores(self, residual: Arrays, cov: Array) -> Arrays:
        return jax.grad(self.value)(residual, cov)

    def working(self, residual: Arrays, cov: Array, is_near: Any = False) -> Working:
        if self.chosen is None:
            return Working(self._metrics(cov))
        scores = self._scores(list(residual), cov)
        working = [matmul(xp.conj(score) * self.unit, cov.T) * self.unit for score in scores]
        return Working(self._metrics(cov), working)

    def information(self, residual: Arrays, cov: Array) -> list[Metric]:
        return self._metrics(cov)

    def reported(self, residual: Arrays, cov: Array) -> Correlated:
        noise = self.noise
        return Correlated(
            cov * self.unit * self.unit[:, None], subset=noise.subset, seed=noise.seed
        )

    def errors(self, residual: Arrays, cov: Array) -> dict[str, Array]:
        """From the variances of Wishart's distribution; for complex entries, of each part."""
        products = xp.outer(diagonal(cov).real, diagonal(cov).real)
        squares, count = (cov**2).real, self.parts * self.covariance_rows()[1]
        error = xp.sqrt((products + squares) / count)
        if self.parts == 2:
            is_real = np.eye(len(cov), dtype=bool)
            imaginary = xp.sqrt(xp.where(is_real, 1, products - squares) / count)
            error = error + 1j * xp.where(is_real, 0, imaginary)
        return {"cov": error * self.unit * self.unit[:, None]}

    def covariance_rows(self) -> tuple[Array, Array]:
        used = self.present if self.chosen is None else self.present[self.chosen]
        return xp.sum(self.present, dtype=self.dtype), xp.sum(used, dtype=self.dtype)

    def at_floor(self, residual: Arrays, cov: Array) -> Array:
        return xp.any(diagonal(cov).real <= 2 * self._floor())

    def checks(self) -> Iterator[Check]:
        for dataset in self.datasets:
            yield _ragged_check(dataset, True)
        message = "Too few rows of {} are left: a covariance needs more rows than responses."
        yield Check(xp.sum(self.present) <= len(self.unit), message, "y")

    def residual_checks(self, residual: Arrays) -> Iterator[Check]:
        message = (
            "The residuals of the responses in {} are linearly dependent, so their covariance is "
            "singular. Drop a response that is computed from the others, or add rows."
        )
        yield Check(
            self._dependent(self._sample(residual), epsilon(self.dtype) ** 0.6), message, "y"
        )
