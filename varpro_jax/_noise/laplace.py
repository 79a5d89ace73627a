"""Laplace noise: the least sum of absolute residuals."""

import math
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from varpro_jax._data import Arrays, Metric
from varpro_jax._jax.inputs import PyTree, as_floats
from varpro_jax._jax.namespace import frozen, xp
from varpro_jax._labels import as_labels, count_groups
from varpro_jax._linalg.dense import abs_squared, epsilon
from varpro_jax._noise.base import Binding, Noise, Properties, Working
from varpro_jax._noise.scaled import ScaledDensity, groups_of

_LEAST_BEND = 0.02  # keeps the curvature positive while the duals are still wrong


class Laplace(Noise):
    """Laplace noise, p(r) ∝ exp(−|r| / scale), whose fit minimises the sum of |r|.

    A scale left None is re-estimated at every evaluation, as mean |r| (half that for complex
    data). So that the fit has derivatives, the corner of |r| is rounded over 5e-7 of the scale in
    float64 and 2e-3 in float32.

    Args:
        scale, groups, num_groups: as for `vp.StudentT`.

    >>> fit = vp.fit(lambda level, _: jnp.full(5, level), 0.0, [1, 2, 3, 4, 90], noise=vp.Laplace())
    >>> round(float(fit.x), 2)  # the median
    3.0
    """

    scale: PyTree
    groups: PyTree
    num_groups: int | None = eqx.field(static=True)

    def __init__(
        self, scale: PyTree = None, groups: PyTree = None, *, num_groups: int | None = None
    ) -> None:
        self.scale = as_floats(scale)
        self.groups = as_labels(groups)
        self.num_groups = count_groups(self.groups, num_groups, self.scale)

    def _bind(self, data: Binding) -> "_Density":
        return _Density.of(self, data, "scale", self.scale, groups_of(self, data))


class _Theta(NamedTuple):
    """Reweighting by 1/|r| converges slowly, and Newton's curvature is zero almost everywhere.

    The primal–dual curvature (1 − dual·sign r) / |r| moves from the first to the second as each
    point's dual, the sign that the last step predicted for it, proves right.
    """

    factor: Array
    bend: Arrays  # 1 − dual·sign r
    intercept: Arrays  # the next dual is intercept + slope·r
    slope: Arrays


class _Density(ScaledDensity):
    @property
    def properties(self) -> Properties:
        return Properties(has_kinks=True)

    def _rounded(self, z: Array) -> Array:
        return xp.sqrt(abs_squared(z) + epsilon(self.dtype) ** 0.8)

    def _factor(self, residual: Arrays) -> Array:
        factor = xp.ones_like(self.unit)
        if self.given is not None:
            return factor
        start = self.mean([xp.abs(z) for z in self.standardized(frozen(residual), factor)])
        factor = self.floored(start / self.parts)
        for _ in range(2):  # each pass gains a factor of the rounding's width
            whitened = self.standardized(residual, factor)
            size = self.mean([abs_squared(z) / self._rounded(z) for z in whitened])
            factor = self.floored(factor * size / self.parts)
        return factor

    def _bend(self, dual: Array, sign: Array) -> Array:
        # Across its own direction a complex residual has the full curvature 1/|r|.
        return xp.maximum(1 - (xp.conj(dual) * sign).real, _LEAST_BEND if self.parts == 1 else 0.55)

    def first_theta(self) -> _Theta:
        zeros = [xp.zeros_like(d.y) for d in self.datasets]
        return _Theta(
            xp.ones_like(self.unit), [z.real for z in zeros], zeros, [z.real for z in zeros]
        )

    def estimate(self, residual: Arrays, warm_start: _Theta) -> tuple[_Theta, bool]:
        theta = _Theta(self._factor(residual), [], [], [])
        each = zip(
            residual,
            self.inverse_scales(theta.factor),
            warm_start.intercept,
            warm_start.slope,
            strict=True,
        )
        for r, inverse, intercept, slope in each:
            z, dual = r * inverse, intercept + slope * r
            size = self._rounded(z)
            bend = self._bend(dual / xp.maximum(xp.abs(dual), 1), z / size)
            theta.bend.append(bend)
            theta.intercept.append((1 - bend) * z / size)
            theta.slope.append(bend / size * inverse)
        return theta, True

    def follow(self, residual: Arrays, theta: _Theta) -> _Theta:
        factor = self._factor(residual)
        signs = [z / self._rounded(z) for z in frozen(self.standardized(residual, factor))]
        return theta._replace(factor=factor, bend=[self._bend(sign, sign) for sign in signs])

    def unconstrained(self, theta: _Theta) -> Array:
        return super().unconstrained(theta.factor)

    def constrained(self, vector: Array, theta: _Theta) -> _Theta:
        return theta._replace(factor=super().constrained(vector, theta.factor))

    def terms(self, residual: Arrays, theta: _Theta) -> Arrays:
        whitened = self.standardized(residual, theta.factor)
        each = zip(self.datasets, self.log_factors(theta.factor), whitened, strict=True)
        return [dataset.masked(log + self._rounded(z)) for dataset, log, z in each]

    def constant(self) -> Array:
        normalizer = math.log(2 if self.parts == 1 else 2 * math.pi)
        return self.parts * self.log_units() + normalizer * xp.sum(self.counts)

    def working(self, residual: Arrays, theta: _Theta, is_near: Any = False) -> Working:
        each = zip(residual, self.inverse_scales(theta.factor), theta.bend, strict=True)
        metrics = [
            Metric(inverse * xp.sqrt(bend / self._rounded(r * inverse)))
            for r, inverse, bend in each
        ]
        return Working(metrics, [r / bend for r, bend in zip(residual, theta.bend, strict=True)])

    def information(self, residual: Arrays, theta: _Theta) -> list[Metric]:
        return self.metrics(theta.factor * self.parts**0.5)

    def half_widths(self, residual: Arrays, theta: _Theta, level: Array, normal: Array) -> Arrays:
        if self.parts == 2:
            raise ValueError("There is no prediction band for complex Laplace noise. Pass sigma.")
        return [-xp.log1p(-level) / inverse for inverse in self.inverse_scales(theta.factor)]

    def reported(self, residual: Arrays, theta: _Theta) -> Laplace:
        noise = self.noise
        scale = self.filled(self.unit * theta.factor) if noise.scale is None else noise.scale
        return Laplace(scale, noise.groups, num_groups=noise.num_groups)

    def errors(self, residual: Arrays, theta: _Theta) -> dict[str, Array]:
        error = self.unit * theta.factor / xp.sqrt(self.parts * self.counts)
        return {"scale": error} if self.given is None else {}

    def at_floor(self, residual: Arrays, theta: _Theta) -> Array:
        return super().at_floor(residual, theta.factor)
