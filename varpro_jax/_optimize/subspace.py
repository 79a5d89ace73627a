"""Confining the change of x to a smaller space."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._jax.inputs import PyTree, as_floats, require_callable
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.program import trace_with
from varpro_jax._jax.running import kernel
from varpro_jax._jax.trees import as_function
from varpro_jax._linalg.cg import conjugate_gradients
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon
from varpro_jax._optimize.constraints import Constraint, Region


class Subspace(Constraint):
    """The set x = x0 + expand(u): x keeps the detail of its start, and changes only through u.

    `vp.GaussNewtonCG` works in the smaller space directly. Other solvers, and derivatives, project
    on it by conjugate gradients, so `expand` should be well conditioned.

    Args:
        expand: a linear function from u to a pytree like x, such as an interpolation.
        like: any pytree shaped like u.

    >>> shift = vp.Subspace(lambda u: jnp.full(3, u), like=0.0)
    >>> vp.fit(lambda x, _: x, [0, 1, 2], [5, 5, 5], constraint=shift).x.round(4).tolist()
    [4.0, 5.0, 6.0]
    """

    expand: Callable[[PyTree], PyTree] = eqx.field(converter=as_function)
    like: PyTree = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        require_callable(self.expand, "expand", "expand(u)")

    def region(self, coordinates: Coordinates) -> Region:
        small = Coordinates.of(self.like, coordinates.unit.dtype)

        def expand(given: Any, u: Array) -> Array:
            function, coordinates = given
            return coordinates.checked_flatten(function(small.unravel(u)), "expand(u)")

        traced = trace_with(expand, (self.expand, coordinates), small.unit)
        return _Affine(traced, small.unit, xp.zeros_like(coordinates.unit))


class _Affine(Region):
    is_whole: ClassVar[bool] = False
    is_box: ClassVar[bool] = False
    is_subspace: ClassVar[bool] = True

    expand: Callable[[Array], Array]
    like: Array
    origin: Array

    def through(self, start: Array) -> "_Affine":
        return _Affine(self.expand, self.like, start)

    def _operators(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        _, push = jax.linearize(lambda u: self.expand(u), jnp.zeros_like(self.like))
        return push, lambda v: jax.linear_transpose(push, self.like)(v)[0]

    def confine(self, v: Array) -> Array:
        push, transpose = self._operators()
        return push(transpose(v))

    @kernel
    def project(self, x: Array) -> Array:
        push, transpose = self._operators()

        def solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
            return conjugate_gradients(operator, rhs, 4 * epsilon(rhs), 10 * rhs.size).solution

        u = jax.lax.custom_linear_solve(
            lambda u: transpose(push(u)), transpose(x - self.origin), solve, symmetric=True
        )
        return self.origin + push(u)
