"""Bounds and a quadratic penalty on the coefficients of one dataset."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.checks import Check
from varpro_jax._linalg.dense import adjoint, epsilon, equilibrated, matmul
from varpro_jax._linalg.inputs import require_broadcast


class Restrictions(eqx.Module):
    lower: Array | None  # shaped like coef; both bounds are set, or neither
    upper: Array | None
    penalty: Array | None  # (p, p)
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, lower: Any, upper: Any, penalty: Any, *, shape: tuple[int, ...], dtype: Any
    ) -> "Restrictions":
        real = jnp.finfo(dtype).dtype

        def bound(value: Any, name: str, default: float) -> Array:
            if isinstance(value, list | tuple):
                value = jnp.asarray([default if entry is None else entry for entry in value])
            value = default if value is None else value
            if len(shape) == 2 and jnp.shape(value) == shape[:1]:
                value = value[:, None]
            return jnp.broadcast_to(require_broadcast(value, shape, name, "coef"), shape).astype(
                real
            )

        if lower is not None or upper is not None:
            if real != dtype:
                raise TypeError("lower and upper need real coefficients, but these are complex.")
            lower, upper = bound(lower, "lower", -jnp.inf), bound(upper, "upper", jnp.inf)
        if penalty is not None:
            penalty, p = jnp.asarray(penalty), shape[0]
            if penalty.shape not in ((), (p,), (p, p)):
                raise ValueError(
                    f"penalty must be a number or have shape ({p},) or ({p}, {p}), got "
                    f"{penalty.shape}."
                )
            penalty = (penalty if penalty.ndim == 2 else penalty * jnp.eye(p)).astype(dtype)
        return cls(lower, upper, penalty, shape)

    def cost(self, coef: Array) -> Any:
        """½ cᴴΛc, summed over the columns."""
        if self.penalty is None:
            return 0.0
        return 0.5 * jnp.sum(jnp.conj(coef) * matmul(self.penalty, coef)).real

    def penalty_root(self) -> Array | None:
        """B with BᴴB = Λ. Its derivative follows only changes within the range of Λ."""
        if self.penalty is None:
            return None
        scaled, scale = equilibrated(jax.lax.stop_gradient(self.penalty))
        values, vectors = jnp.linalg.eigh(scaled)
        keep = values > 8 * epsilon(scale) * values[-1]
        roots = jnp.sqrt(jnp.where(keep, values, 1))
        whiten = keep / roots * vectors / scale[:, None]
        inside = matmul(adjoint(whiten), matmul(self.penalty, whiten)) + jnp.diag(~keep).astype(
            whiten.dtype
        )
        frozen_root = (keep * roots)[:, None] * adjoint(vectors) * scale
        return matmul(adjoint(jnp.linalg.cholesky(inside)), frozen_root)

    def at_bound(self, coef: Array) -> Array:
        if self.lower is None or self.upper is None:
            return jnp.zeros(coef.shape, bool)
        return (coef <= self.lower) | (coef >= self.upper)

    def carried(self, coef: Array) -> Array:
        if self.lower is None or self.upper is None:
            return coef
        return jnp.where(
            coef <= self.lower, self.lower, jnp.where(coef >= self.upper, self.upper, coef)
        )

    def checks(self) -> Iterator[Check]:
        if self.lower is not None and self.upper is not None:
            empty = ~(self.lower <= self.upper) | (self.lower == jnp.inf) | (self.upper == -jnp.inf)
            yield Check(
                empty,
                "The bounds on {} leave no value: lower is above upper, or one is NaN.",
                "coef",
            )
        if self.penalty is not None:
            scaled, scale = equilibrated(jax.lax.stop_gradient(self.penalty))
            slack = epsilon(scale) ** 0.5
            symmetric = jnp.all(jnp.abs(scaled - adjoint(scaled)) <= slack)
            positive = jnp.linalg.eigvalsh(scaled)[0] >= -slack
            message = "{} must be finite, symmetric and positive semi-definite."
            yield Check(~(symmetric & positive), message, "penalty")
