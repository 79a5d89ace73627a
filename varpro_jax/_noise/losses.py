"""The robust losses of SciPy's `least_squares`, for `curve_fit`.

The objective is ½ Σ C² ρ(r² / C²), for a fixed scale C. It is no normalised density, so it has no
parameters to estimate and no likelihood.
"""

from collections.abc import Callable
from typing import Any

from jax import Array

from varpro_jax._data import Arrays, Metric
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.running import HostOnly
from varpro_jax._linalg.dense import abs_squared, epsilon
from varpro_jax._noise.base import Binding, Density, Noise, Working

_Terms = tuple[Array, Array, Array]  # ρ(z) and its two derivatives


def _huber(z: Array) -> _Terms:
    is_inlier = z <= 1
    root = xp.sqrt(xp.where(is_inlier, 1, z))
    return xp.where(is_inlier, z, 2 * root - 1), 1 / root, xp.where(is_inlier, 0, -0.5 / root**3)


def _soft_l1(z: Array) -> _Terms:
    root = xp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _cauchy(z: Array) -> _Terms:
    return xp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> _Terms:
    slope = 1 / (1 + z**2)
    return xp.arctan(z), slope, -2 * z * slope**2


LOSSES = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy, "arctan": _arctan}


class Loss(Noise):
    function: Callable[[Array], Any]
    scale: Any
    marker: HostOnly | None = None  # for the user's own function, which is written in NumPy

    def _bind(self, data: Binding) -> Density:
        return _Density(data.datasets, self)


class _Density(Density):
    loss: Loss

    def _loss(self, residual: Array) -> _Terms:
        value, slope, bend = self.loss.function(abs_squared(residual / self.loss.scale))
        return value, slope, bend

    def terms(self, residual: Arrays, theta: None) -> Arrays:
        return [0.5 * self._loss(residual[0])[0]]

    def first_metrics(self) -> list[Metric]:
        return [Metric(level=1 / self.loss.scale)]

    def working(self, residual: Arrays, theta: None, is_near: Any = False) -> Working:
        return Working([Metric(xp.sqrt(self._loss(residual[0])[1]) / self.loss.scale)])

    def information(self, residual: Arrays, theta: None) -> list[Metric]:
        """The curvature of each term, as SciPy takes it for the covariance."""
        _, slope, bend = self._loss(residual[0])
        curvature = slope + 2 * bend * abs_squared(residual[0] / self.loss.scale)
        return [Metric(xp.sqrt(xp.maximum(curvature, epsilon(slope))))]

    def reported(self, residual: Arrays, theta: None) -> Noise:
        return self.loss
