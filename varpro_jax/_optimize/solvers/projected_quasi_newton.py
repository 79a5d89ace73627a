"""A limited-memory projected quasi-Newton method, for costly functions on simple sets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.namespace import TRUE, integer, select, xp
from varpro_jax._jax.running import kernel
from varpro_jax._linalg.dense import matmul, positive_or
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.problem import Point
from varpro_jax._optimize.solvers.base import require_history
from varpro_jax._optimize.solvers.pairs import Pairs, is_convex
from varpro_jax._optimize.solvers.search import SearchSolver, View

_MODEL_STEPS = 200


class _Memory(NamedTuple):
    pairs: Pairs
    stiffness: Array  # the curvature that is assumed where the pairs show none


class ProjectedQuasiNewton(SearchSolver):
    """Projected quasi-Newton: search towards the minimum of an L-BFGS model over the set.

    The model is minimised by spectral projected gradient, which calls only the projection, so each
    step costs about one evaluation. It takes any constraint, and is the default for all but a
    `vp.Box`.

    Args:
        history, rtol, max_steps: as for `vp.LBFGS`.

    >>> solver, ball = vp.ProjectedQuasiNewton(), vp.Ellipsoid(2)
    >>> round(float(vp.minimize(lambda x, _: jnp.exp(x), 0, solver=solver, constraint=ball).x), 4)
    -2.0
    """

    history: int = eqx.field(default=10, static=True, kw_only=True, converter=require_history)

    def restart(self, view: View, point: Point, memory: Any) -> _Memory:
        return _Memory(Pairs.empty(self.history, point.x), xp.ones_like(point.value))

    def learn(self, view: View, old: Point, new: Point, memory: _Memory) -> _Memory:
        step, change = view.secant(old, new)
        along_step = matmul(step, change) / matmul(step, step)
        stiffness = xp.where(is_convex(step, change), along_step, memory.stiffness / 4)
        return _Memory(memory.pairs.after(step, change), stiffness)

    def direction(self, view: View, point: Point, memory: _Memory) -> tuple[Array, _Memory]:
        u, gradient = view.position(point), view.gradient(point)
        return _model_step(view.region, view.scale, u, gradient, memory), memory


@kernel
def _model_step(region: Region, scale: Array, u: Array, gradient: Array, memory: _Memory) -> Array:
    def project(u: Array) -> Array:
        return region.project(u * scale) / scale

    return _model_minimum(project, u, gradient, _bfgs(*memory), memory.stiffness)


def _bfgs(pairs: Pairs, stiffness: Array) -> Callable[[Array], Array]:
    """The product with B = σI + Σ (b bᵀ − a aᵀ), the BFGS updates unrolled."""

    def product(added: Array, removed: Array, v: Array) -> Array:
        return stiffness * v + matmul(matmul(added, v), added) - matmul(matmul(removed, v), removed)

    def update(i: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        step, change = pairs.steps[i], pairs.changes[i]
        image = product(terms[0], terms[1], step)
        added = change / jnp.sqrt(positive_or(matmul(step, change), np.inf))
        removed = image / jnp.sqrt(positive_or(matmul(step, image), np.inf))
        return terms[0].at[i].set(added), terms[1].at[i].set(removed)

    empty = jnp.zeros_like(pairs.steps)
    terms = jax.lax.fori_loop(0, len(empty), update, (empty, empty))
    return lambda v: product(terms[0], terms[1], v)


class _Spectral(NamedTuple):
    step: Array
    slope: Array  # the model's gradient there
    length: Array
    best: Array
    best_value: Array
    moving: Array
    steps: Array


def _model_minimum(
    project: Callable[[Array], Array],
    origin: Array,
    gradient: Array,
    model: Callable[[Array], Array],
    stiffness: Array,
) -> Array:
    def iterate(state: _Spectral) -> _Spectral:
        move = project(origin + state.step - state.length * state.slope) - origin - state.step
        image = model(move)
        rate, curvature = matmul(state.slope, move), matmul(move, image)
        before = 0.5 * matmul(state.step, state.slope + gradient)
        # The spectral step may rise, but not above the start; else take the line's minimum.
        fraction = jnp.where(
            before + rate + 0.5 * curvature < 0,
            1,
            jnp.clip(-rate / positive_or(curvature, 1), 0, 1),
        )
        step, slope = state.step + fraction * move, state.slope + fraction * image
        value = 0.5 * matmul(step, slope + gradient)
        best, best_value = select(
            value < state.best_value, (step, value), (state.best, state.best_value)
        )
        length = positive_or(matmul(move, move) / curvature, state.length)
        return _Spectral(
            step, slope, length, best, best_value, -rate > 1e-8 * -best_value, state.steps + 1
        )

    zero = jnp.zeros_like(origin)
    start = _Spectral(
        zero,
        gradient,
        1 / stiffness,
        zero,
        jnp.zeros_like(stiffness),
        TRUE,
        integer(0),
    )
    return jax.lax.while_loop(
        lambda state: state.moving & (state.steps < _MODEL_STEPS), iterate, start
    ).best
