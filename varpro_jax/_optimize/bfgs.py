"""Keeping a dense Hessian up to date from the changes of the gradient, while it is nearly right."""

from jax import Array

from varpro_jax._jax.namespace import xp
from varpro_jax._linalg.dense import matmul
from varpro_jax._optimize.problem import Point


def has_foreseen(old: Point, new: Point) -> Array:
    """Whether the old matrix had the curvature along the step right, to about a third."""
    step = new.x - old.x
    ratio = matmul(step, new.gradient - old.gradient) / matmul(step, matmul(old.curvature, step))
    return (ratio > 0.75) & (ratio < 1.35)


def bfgs_update(old: Point, new: Point) -> Array:
    """The old matrix, made to explain the new gradient if it had nearly foreseen that."""
    step, change = new.x - old.x, new.gradient - old.gradient
    pushed = matmul(old.curvature, step)
    added = xp.outer(change, change / matmul(step, change))
    removed = xp.outer(pushed, pushed / matmul(step, pushed))
    return xp.where(has_foreseen(old, new), old.curvature + added - removed, old.curvature)
