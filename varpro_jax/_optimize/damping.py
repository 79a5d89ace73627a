"""The rule that every damped Newton iteration follows, for one problem or for many side by side.

A step minimises a quadratic model plus ½ μ δᵀD²δ. Its *gain* is the fall of the objective over the
fall that the model predicted. μ follows the gain by Nielsen's rule, and D² follows the curvature's
diagonal, as in Marquardt's method, so that no step depends on units.
"""

from typing import Any

from jax import Array

from varpro_jax._jax.namespace import select, xp

FIRST_DAMPING = 1e-3
LEAST_DAMPING = 1e-12  # after a rejected step
LEAST_GAIN = 1e-4  # of a step that is accepted


def next_damping(damping: Array, gain: Array, rejections: Array, least: float) -> Array:
    """After a step with this gain, or after so many rejections in a row.

    It eases smoothly, since a rule with jumps makes it flutter. It rises ever faster, so that a
    few rejections are enough to find its scale, even from zero.
    """
    eased = damping * xp.maximum(1 / 3, 1 - (2 * gain - 1) ** 3)
    raised = xp.maximum(damping, least) * (1 << rejections).astype(gain.dtype)
    return select(rejections == 0, eased, raised)


def next_metric(metric: Array, diagonal: Array) -> Array:
    """D², a fading maximum. An entry whose effect has just dropped must not take a huge step."""
    return xp.maximum(0.9 * metric, diagonal)


def with_relative_part(metric: Array, size: Any, extent: Array) -> Array:
    """D² with a term for the change of each entry beside its extent.

    A large relative change can carry a weak parameter onto a plateau or over a pole.
    """
    return metric + xp.minimum(100 * size / extent**2, 1e8 * metric)
