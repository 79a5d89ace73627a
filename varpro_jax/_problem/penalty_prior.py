"""A `vp.Penalty` on x, in the place of a prior."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from varpro_jax._jax.checks import Check
from varpro_jax._jax.memory import fits_in_memory
from varpro_jax._jax.namespace import frozen, xp
from varpro_jax._jax.program import trace_with
from varpro_jax._jax.trees import static
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import columns_of, epsilon, matmul, norm
from varpro_jax._models.coefficients import Restrictions
from varpro_jax._models.penalty import Penalty
from varpro_jax._noise.likelihood import Likelihood
from varpro_jax._optimize.face import irregular
from varpro_jax._optimize.problem import Linearization
from varpro_jax._problem.prior import Quadratic

# Beyond this many, forming and factoring a matrix costs more than conjugate gradients usually does.
MOST_DENSE = 2000


class PenaltyPrior(Quadratic):
    """½ weight · xᵀMx in the units of the misfit. For M = BᵀB, a call gives √weight Bx."""

    coordinates: Coordinates
    weight: Array
    level: Any  # the factor by which the misfit scales the residuals
    root: Array | None  # a matrix, or its diagonal
    operator: Callable[[Array], Array] | None
    is_valid: Array
    is_relative: bool = static()  # to the RSS, under one unknown noise level

    sigma = None  # unlike a `Prior`, it never gives each entry a deviation

    @classmethod
    def of(
        cls, penalty: Penalty, coordinates: Coordinates, likelihood: Likelihood
    ) -> "PenaltyPrior":
        unit, matrix, root, operator = coordinates.unit, penalty.matrix, None, None
        if unit.size == 0:
            raise ValueError("A prior acts on x, which is empty. Use vp.Separable(penalty=...).")
        if callable(matrix):
            plain = dataclasses.replace(coordinates, unit=xp.ones_like(unit))

            def apply(given: Any, v: Array) -> Array:
                function, plain = given
                return plain.checked_flatten(function(plain.unravel(v)), "The penalty's function")

            operator = trace_with(apply, (matrix, plain), unit)
            if unit.size <= MOST_DENSE and fits_in_memory(unit.size**2, unit.dtype):
                matrix, operator = columns_of(operator, unit), None
        if operator is not None:
            is_valid = _seems_positive(frozen(operator), unit)
        elif np.iscomplexobj(matrix):
            raise TypeError(
                "As a prior, matrix must be real. A complex x has its real parts first."
            )
        elif np.shape(matrix) in ((), unit.shape):
            entries = xp.broadcast_to(xp.asarray(matrix, unit.dtype), unit.shape)
            root = xp.where(entries > 0, xp.sqrt(xp.where(entries > 0, entries, 1)), 0)
            is_valid = xp.all((entries >= 0) & xp.isfinite(entries))
        else:
            limits = Restrictions.of(None, None, matrix, shape=unit.shape, dtype=unit.dtype)
            root, is_valid = limits.penalty_root(), ~next(limits.checks()).bad
        weight, level = xp.asarray(penalty._known_weight(), unit.dtype), 1 / likelihood.unit
        return cls(coordinates, weight, level, root, operator, is_valid, likelihood.has_dispersion)

    def __call__(self, z: Array) -> Array:
        if self.root is None:
            raise ValueError(
                "x is too large for the penalty's function to be made a matrix, which this needs. "
                "Solve with vp.GaussNewtonCG, and take errors from fit.stderr(rank=...)."
            )
        x = z * self.coordinates.unit * (self.level * xp.sqrt(self.weight))
        return matmul(self.root, x) if self.root.ndim == 2 else self.root * x

    def product(self, z: Array) -> Array:
        """With the Hessian of the cost."""
        scale = self.coordinates.unit * self.level
        if self.operator is not None:
            return self.weight * scale * self.operator(scale * z)
        assert self.root is not None
        if self.root.ndim == 1:
            return self.weight * (scale * self.root) ** 2 * z
        return self.weight * scale * matmul(matmul(self.root, scale * z), self.root)

    def cost(self, z: Array) -> Array:
        return super().cost(z) if self.has_rows else 0.5 * matmul(z, self.product(z))

    def rounding(self, z: Array) -> Array:
        """The error in the cost, whose terms cancel where x is near the null space of M."""
        sizes = xp.abs(self.product(z * xp.sign(irregular(z))))
        if self.has_rows:
            return 4 * epsilon(z) * xp.sqrt(matmul(xp.abs(z), sizes) * self.cost(z))
        return 4 * epsilon(z) * norm(z * sizes)

    @property
    def has_rows(self) -> bool:
        return self.operator is None

    @property
    def is_penalty(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return self.coordinates.unit.size

    def checks(self) -> Iterator[Check]:
        message = "{} must be finite, symmetric and positive semi-definite."
        yield Check(~self.is_valid, message, "The penalty's matrix")
        bad = ~((self.weight >= 0) & xp.isfinite(self.weight))
        yield Check(bad, "{} must be finite and not negative.", "The penalty's weight")


def _seems_positive(operator: Callable[[Array], Array], like: Array) -> Array:
    """Whether it is symmetric and positive on two irregular vectors."""
    u, v = irregular(like), irregular(like)[::-1] ** 3
    of_u, of_v = operator(u), operator(v)
    slack = epsilon(like) ** 0.5 * norm(of_u) * norm(v)
    return (xp.abs(matmul(of_u, v) - matmul(u, of_v)) <= slack) & (matmul(u, of_u) >= 0)


class Penalized(Linearization):
    """A linearisation plus a quadratic that has no rows, because its matrix has no root."""

    def __init__(self, data: Linearization, prior: PenaltyPrior) -> None:
        vars(self).update(vars(data))
        self.prior = prior
        self.point = data.point._replace(gradient=data.point.gradient + prior.product(data.point.x))

    def normal_product(self, v: Array) -> Array:
        return super().normal_product(v) + self.prior.product(v)
