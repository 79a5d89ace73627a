"""The quadratic model of a problem at a point, and the Newton step that it gives."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.cg import CGResult, conjugate_gradients
from varpro_jax._linalg.dense import (
    columns_of,
    epsilon,
    equilibrated,
    matmul,
    positive_or,
    solve_positive,
)
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.face import Face, Operator
from varpro_jax._optimize.problem import Point
from varpro_jax._optimize.stopping import Outlook

# Conjugate-gradient steps spent on judging a point of a large problem.
JUDGING_STEPS = 200


def restricted(matrix: Array, free: Array) -> Array:
    return jnp.where(free & free[:, None], matrix, 0)


def convexified(matrix: Array) -> tuple[Array, Array]:
    """The matrix with its negative curvature reflected, and whether it had any."""
    scaled, scale = equilibrated(matrix)
    values, vectors = jnp.linalg.eigh(scaled)
    lowest = jnp.min(values, initial=0)
    reflected = matmul(vectors * jnp.abs(values), vectors.T) * scale * scale[:, None]
    noise = epsilon(matrix) * jnp.max(jnp.abs(values), initial=0)
    return jnp.where(lowest < -noise, reflected, matrix), lowest < -(noise**0.5)


def step_scale(curvature: Array, point: Point) -> Array:
    """The curvature of each entry, or a stand-in of the same unit where there is none."""
    slope = jnp.abs(point.gradient)
    straight = positive_or(slope / jnp.abs(point.x), positive_or(slope**2 / point.size, slope))
    return positive_or(curvature, straight)


def damped_step(matrix: Array, gradient: Array, free: Array, damping: Any) -> tuple[Array, Array]:
    """Solve (H + diag(damping)) δ = −g for the free entries. Also gives the smallest pivot."""
    damped = restricted(matrix, free) + jnp.diag(jnp.where(free, damping, jnp.ones_like(gradient)))
    scaled, scale = equilibrated(damped)
    ridge = 4 * epsilon(matrix) * max(gradient.size, 1) ** 0.5
    scaled = scaled + ridge * jnp.eye(gradient.size, dtype=matrix.dtype)
    step, pivot = solve_positive(scaled, jnp.where(free, -gradient, 0) / scale)
    return step / scale, pivot


def dense_outlook(matrix: Array, point: Point, free: Array, saddle: Any) -> Outlook:
    """The outlook from a positive semi-definite curvature matrix."""
    step, pivot = damped_step(matrix, point.gradient, free, 0)
    return Outlook(
        step=step,
        decrease=-0.5 * jnp.sum(jnp.where(free, step * point.gradient, 0)),
        scale=jnp.sqrt(jnp.abs(jnp.where(free, jnp.diagonal(matrix), 0))),
        flat=saddle | ~(pivot > epsilon(matrix) ** (2 / 3)),
        saddle=jnp.bool_(saddle),
    )


def _on_face(face: Face, point: Point) -> tuple[Array, Array]:
    """The move to the face, and the gradient along it from there."""
    if face.region.is_box:
        return jnp.zeros_like(point.x), face.along(point.gradient)
    move = face.nearest - point.x
    return move, face.along(point.gradient + face.hessian(move))


def _after(move: Array, face: Face, point: Point, outlook: Outlook) -> Outlook:
    """The outlook along the face as one in the whole space."""
    if face.region.is_box:
        return outlook
    gain = -jnp.sum(move * (point.gradient + 0.5 * face.hessian(move)))
    return outlook._replace(
        step=move + face.along(outlook.step), decrease=jnp.abs(gain + outlook.decrease)
    )


def outlook_from_matrix(matrix: Array, point: Point, region: Region) -> Outlook:
    """The outlook from any symmetric curvature matrix."""
    free = region.free(point.x, point.gradient)
    face = Face(region, point.x, point.gradient, lambda v: matmul(matrix, v))
    move, slope = _on_face(face, point)
    along_face = restricted(matrix, free)
    if not region.is_box:
        shares, directions = jnp.linalg.eigh(columns_of(face.along, point.x))
        normals = directions * (shares < epsilon(shares) ** 0.5)
        along_face = columns_of(face.curvature, point.x) + matmul(normals, normals.T) / face.length
    convex, saddle = convexified(along_face)
    return _after(
        move, face, point, dense_outlook(convex, point._replace(gradient=slope), free, saddle)
    )


def outlook_from_products(
    product: Callable[[Array], Array], point: Point, region: Region, is_far: Callable[[Array], Any]
) -> Outlook:
    """The outlook by conjugate gradients, which stops once `is_far` holds of the decrease."""
    face = Face(region, point.x, point.gradient, product)

    def solve(operator: Operator, rhs: Array) -> CGResult:
        rtol = epsilon(rhs) ** 0.25
        return conjugate_gradients(
            operator, rhs, rtol, JUDGING_STEPS, is_enough=lambda r: is_far(r.decrease)
        )

    return outlook_of_cg(face, point, solve)


def outlook_of_cg(
    face: Face,
    point: Point,
    solve: Callable[[Operator, Array], CGResult],
    unprojected: bool = False,
) -> Outlook:
    """With `unprojected`, the solve keeps to the face by itself."""
    move, slope = (point.x, point.gradient) if unprojected else _on_face(face, point)
    result = solve(face.hessian if unprojected else face.curvature, -slope)
    # Without positive curvature along the gradient, the model has no minimum.
    unbounded = (result.residual != 0) & ~(result.first_curvature > 0)
    outlook = Outlook(
        step=result.solution,
        decrease=jnp.where(unbounded, jnp.inf, result.decrease),
        scale=jnp.full_like(slope, jnp.sqrt(jnp.abs(result.first_curvature))),
        flat=result.negative,
        saddle=jnp.bool_(False),
    )
    return outlook if unprojected else _after(move, face, point, outlook)
