"""The memory of a limited-memory quasi-Newton method."""

from typing import NamedTuple

from jax import Array

from varpro_jax._jax.namespace import choose, integer, xp
from varpro_jax._linalg.dense import epsilon, matmul, norm


class Pairs(NamedTuple):
    """Recent steps and the changes of the gradient along them: oldest first, zero until filled."""

    steps: Array  # (history, k)
    changes: Array
    filled: Array

    @classmethod
    def empty(cls, history: int, x: Array) -> "Pairs":
        zeros = xp.zeros((history, x.size), x.dtype)
        return cls(zeros, zeros, integer(0))

    def after(self, step: Array, change: Array) -> "Pairs":
        def extended() -> Pairs:
            return Pairs(
                xp.concatenate([self.steps[1:], step[None]]),
                xp.concatenate([self.changes[1:], change[None]]),
                xp.minimum(self.filled + 1, len(self.steps)),
            )

        return choose(is_convex(step, change), extended, self)


def is_convex(step: Array, change: Array) -> Array:
    """Whether a pair shows positive curvature. One that does not would spoil every later step."""
    return matmul(step, change) > epsilon(step) * norm(step) * norm(change)
