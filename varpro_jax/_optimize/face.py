"""A constraint to first order, as the stopping rule, the derivative and the covariance need it.

A constrained minimum satisfies x = P(x − t ∇f) for any t > 0. Write Π for the derivative of the
projection P there. A change of x is then b + Π u, where b is a motion of the set and

    (Π H Π + (Π − Π²) / t) u = −Π (change of ∇f + H b − b / t).

Without a constraint this is Newton's equation. For a box, Π selects the free entries and the term
in t vanishes; otherwise that term is the curvature of the set.
"""

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import Operator
from varpro_jax._jax.namespace import frozen, xp
from varpro_jax._linalg.dense import columns_of, epsilon, matmul, norm, positive_or
from varpro_jax._linalg.factorizations import eigh
from varpro_jax._optimize.constraints import Region


def irregular(like: Array | np.ndarray, variant: Array | int = 0) -> Array:
    """A fixed vector with entries in (−1, 1), which shares no symmetry with any problem."""
    phases = xp.asarray(np.arange(1, like.size + 1) * 0.618033988749895 % 1, like.dtype)
    return 2 * ((phases + 0.37 * xp.asarray(variant, like.dtype)) % 1) - 1


class Face:
    def __init__(self, region: Region, x: Array, gradient: Array, hessian: Operator) -> None:
        self.region, self.hessian, self.x, self.gradient = region, hessian, x, gradient
        self.probe = x
        if region.is_box:
            free = region.free(x, gradient)
            self.nearest = region.face(x, x, gradient)
            self.along: Operator = lambda v: v if region.is_whole else xp.where(free, v, 0)
            return
        # Long enough to show which constraints hold, and short enough to keep x's digits.
        v = irregular(x)
        by_curvature = positive_or(norm(v) / norm(hessian(v)), np.inf)
        by_slope = positive_or(norm(x) / norm(gradient), np.inf)
        self.length = frozen(positive_or(xp.minimum(by_curvature, by_slope), 1))
        self.probe = x - self.length * gradient
        self.nearest, self.along = jax.linearize(lambda p: region.face(p, x, gradient), self.probe)

    def moved_with(self, region: Region) -> Array:
        return region.face(self.probe, self.x, self.gradient)

    def curvature(self, u: Array) -> Array:
        inside = self.along(u)
        bend = 0 if self.region.is_box else (u - inside) / self.length
        return self.along(self.hessian(inside) + bend)

    def across(self) -> Array:
        """A matrix that is positive just where `curvature` is zero, which makes the sum regular."""
        shares, directions = eigh(frozen(columns_of(self.along, self.x)))
        normals = directions * (shares < epsilon(shares) ** 0.5)
        return matmul(normals, normals.T) / self.length
