"""The smallest adjustment of one row of data that satisfies its relations.

In whitened coordinates u it minimises ½‖u‖² subject to c(u) = 0. With B = ∂c/∂u, the multipliers
λ are eliminated through the Schur complement B Bᵀ = L Lᵀ, and Newton's step for u is damped by
halving. The signed distance ρ = L⁻¹(c − B u) then has ‖ρ‖ = ‖u‖.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.dense import epsilon, power_of_two
from varpro_jax._linalg.staging import select
from varpro_jax._linalg.tiny import inverse_cholesky, product
from varpro_jax._optimize.face import irregular

Relation = Callable[[Array], Array]

_MOST_STEPS = 100


class Normal(NamedTuple):
    """The relations to first order at u."""

    value: Array  # c
    whiten: Array  # L⁻¹
    rows: Array  # L⁻¹B, orthonormal

    @classmethod
    def at(cls, relation: Relation, u: Array) -> "Normal":
        value, push = jax.linearize(relation, u)
        slopes = jax.vmap(push, out_axes=1)(jnp.eye(u.size, dtype=u.dtype))
        unit = power_of_two(jnp.max(jnp.abs(slopes), axis=1))
        scaled = slopes / unit[:, None]
        whiten = inverse_cholesky(product(scaled, scaled.T))
        return cls(value, whiten / unit, product(whiten, scaled))

    @property
    def across(self) -> Array:
        """The shortest step to the linearised surface."""
        return -product(self.rows.T, product(self.whiten, self.value))

    def distance(self, u: Array) -> Array:
        return product(self.whiten, self.value) - product(self.rows, u)

    def multipliers(self, u: Array) -> Array:
        return -product(self.whiten.T, product(self.rows, u))


def _norm(vector: Array) -> Array:
    return jnp.sqrt(product(vector, vector))


def _newton_step(relation: Relation, u: Array, normal: Normal) -> tuple[Array, Array]:
    """The step, and whether the distance is convex along the surface here."""
    across = normal.across
    if len(normal.value) == u.size:
        return across, jnp.bool_(True)
    identity, multipliers = jnp.eye(u.size, dtype=u.dtype), normal.multipliers(u)
    hessian = identity + jax.jacfwd(jax.jacfwd(lambda u: product(multipliers, relation(u))))(u)
    along = identity - product(normal.rows.T, normal.rows)
    root = inverse_cholesky(product(along, product(hessian, along)) + identity - along)
    newton = -product(root.T, product(root, product(along, u + product(hessian, across))))
    convex = jnp.all(jnp.isfinite(newton))
    # Otherwise ignore the curvature, and step aside so as not to settle on the farthest point.
    aside = product(along, 0.2 * _norm(u) * irregular(u) - u)
    return across + jnp.where(convex, newton, aside), convex


class _State(NamedTuple):
    u: Array
    value: Array
    whiten: Array
    foot: Array  # the cost once back on the surface, if the distance is not convex here
    step: Array
    length: Array
    done: Array
    steps: Array


def adjust(relation: Relation, zero: Array, size: Array) -> Array:
    """The adjustment u, or NaN if none was found. `size` is that of the whitened row."""
    eps = epsilon(zero)

    def iterate(state: _State) -> _State:
        u = state.u + state.length * state.step
        normal = Normal.at(relation, u)
        step, convex = _newton_step(relation, u, normal)
        price = 2 * jnp.maximum(_norm(state.u), _norm(state.u + state.step))

        def merit(u: Array, value: Array) -> Array:
            return 0.5 * product(u, u) + price * _norm(product(state.whiten, value))

        # The merit can reject a good step along a curved surface. Near the answer the next step's
        # size reveals that, and near a farthest point the cost back on the surface does.
        foot = 0.5 * _norm(u + normal.across) ** 2 + _norm(normal.across) ** 2
        better = (merit(u, normal.value) < merit(state.u, state.value)) | (foot < state.foot)
        better |= convex & (_norm(step) < 0.25 * _norm(state.step))
        accepted = (state.steps == 0) | (better & jnp.all(jnp.isfinite(step)))
        done = convex & (_norm(step) <= eps**0.5 * _norm(u) + eps**0.75 * size)
        moved = _State(
            u,
            normal.value,
            normal.whiten,
            jnp.where(convex, 0, foot),
            step,
            jnp.ones_like(size),
            done,
            state.steps + 1,
        )
        return select(
            accepted, moved, state._replace(length=state.length / 2, steps=state.steps + 1)
        )

    relations = jax.eval_shape(relation, zero).size
    start = _State(
        zero,
        jnp.zeros(relations, zero.dtype),
        jnp.zeros((relations,) * 2, zero.dtype),
        jnp.zeros_like(size),
        zero,
        jnp.ones_like(size),
        jnp.bool_(False),
        jnp.int32(0),
    )
    end = jax.lax.while_loop(
        lambda s: ~s.done & (s.steps < _MOST_STEPS) & ~jnp.isnan(s.step[0]), iterate, start
    )
    return jnp.where(end.done, end.u + end.step, jnp.nan)


def adjustment_change(
    relation: Relation, u: Array, push: Callable[[Callable[[Relation], Array]], Array]
) -> Array:
    """The derivative of u, from the optimality conditions u + Bᵀλ = 0 and c = 0.

    `push(function)` is the derivative of `function(relation)` as the relation changes.
    """
    normal = Normal.at(relation, u)
    whiten = jax.lax.stop_gradient(normal.whiten)  # so that the system has no units
    unknowns = jnp.concatenate([u, jnp.linalg.solve(whiten.T, normal.multipliers(u))])

    def conditions(relation: Relation, unknowns: Array) -> Array:
        def lagrangian(unknowns: Array) -> Array:
            u, multipliers = jnp.split(unknowns, [len(unknowns) - len(whiten)])
            return 0.5 * product(u, u) + product(multipliers, product(whiten, relation(u)))

        return jax.grad(lagrangian)(unknowns)

    matrix = jax.jacfwd(conditions, 1)(relation, unknowns)
    return -jnp.linalg.solve(matrix, push(lambda relation: conditions(relation, unknowns)))[
        : u.size
    ]
