"""Constraints as users state them, and as solvers use them."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, as_floats
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.coordinates import SMALL, Coordinates


class Region(Node):
    """A closed convex set in solver coordinates. This base class is the whole space."""

    is_whole: ClassVar[bool] = True
    is_box: ClassVar[bool] = True
    is_subspace: ClassVar[bool] = False

    def through(self, start: Array) -> "Region":
        """The set, if it is defined relative to the start."""
        return self

    def confine(self, v: Array) -> Array:
        """S Sᵀ v, where the columns of S span the set's directions, if it is a subspace."""
        return v

    def project(self, x: Array) -> Array:
        return x

    def limits(self, like: Array) -> tuple[Array, Array]:
        """The lower and upper bound of each entry, if the set is a box."""
        endless = xp.full_like(like, np.inf)
        return -endless, endless

    def free(self, x: Array, gradient: Array) -> Array:
        """Which entries are not held by a bound."""
        library: Any = np if x.size <= SMALL else xp  # a small constant lets tracing skip work
        return library.ones(x.shape, bool)

    def face(self, point: Array, x: Array, gradient: Array) -> Array:
        """Project `point` on the part of the set that holds at x, smoothly in the set's leaves."""
        return self.project(point)

    def checks(self, coordinates: Coordinates, root: str = "x") -> Iterator[Check]:
        yield from ()


class Bounds(Region):
    is_whole: ClassVar[bool] = False

    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def limits(self, like: Array) -> tuple[Array, Array]:
        return self.lower, self.upper

    def _held(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        fixed = self.lower == self.upper
        below = (x <= self.lower) & ((gradient > 0) | (fixed & ~(gradient < 0)))
        return below, (x >= self.upper) & (gradient < 0)

    def free(self, x: Array, gradient: Array) -> Array:
        below, above = self._held(x, gradient)
        return ~(below | above)

    def face(self, point: Array, x: Array, gradient: Array) -> Array:
        below, above = self._held(x, gradient)
        return xp.where(below, self.lower, xp.where(above, self.upper, point))

    def checks(self, coordinates: Coordinates, root: str = "x") -> Iterator[Check]:
        yield bounds_check(self.lower, self.upper, lambda i: coordinates.name_of(i, root))


def bounds_check(lower: Any, upper: Any, name: str | Callable[[int], str]) -> Check:
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    message = "The bounds on {} leave no value: lower is above upper, or one is NaN."
    return Check(empty, message, name)


class Constraint(eqx.Module):
    """A set that x must stay in."""

    # Whether entries may be scaled one by one without changing the projection.
    entrywise: ClassVar[bool] = False

    @abc.abstractmethod
    def region(self, coordinates: Coordinates) -> Region: ...


class Box(Constraint):
    """The bounds lower ≤ x ≤ upper. Equal bounds fix a parameter.

    A start outside the box is moved onto it, and the function is never evaluated outside it.

    Args:
        lower, upper: a number for every entry of x, or a pytree like x whose arrays broadcast
            against those of x. None, infinity or a key left out of a dict means no bound.

    >>> sol = vp.minimize(lambda x, _: jnp.sum((x - 2) ** 2), [0, 0], constraint=vp.Box(0, [1, 5]))
    >>> sol.x.round(4).tolist()
    [1.0, 2.0]
    """

    entrywise: ClassVar[bool] = True

    lower: PyTree = eqx.field(default=None, converter=as_floats)
    upper: PyTree = eqx.field(default=None, converter=as_floats)

    def region(self, coordinates: Coordinates) -> Bounds:
        lower = coordinates.broadcast(self.lower, "Box.lower", -np.inf, partial=True)
        upper = coordinates.broadcast(self.upper, "Box.upper", np.inf, partial=True)
        return Bounds(lower / coordinates.unit, upper / coordinates.unit)


def place(start: PyTree, constraint: Any, dtype: Any) -> tuple[Coordinates, Region, Array]:
    """Coordinates suited to a start, the constraint in them, and the start moved into it."""
    if isinstance(start, str) or (callable(start) and jax.tree_util.all_leaves([start])):
        raise TypeError(f"x0 must hold numbers, got {start!r:.60}. It comes after the function.")
    plain = Coordinates.of(start, dtype)
    x = plain.ravel(start)
    if constraint is None:
        coordinates = plain.rescaled(x)
        return coordinates, Region(), x / coordinates.unit
    if not isinstance(constraint, Constraint):
        raise TypeError(
            "constraint must be None or a constraint such as vp.Box(lower, upper), "
            f"got {type(constraint).__name__}."
        )
    # A start that is not finite stays so, to be reported and not clipped into the set.
    x = xp.where(xp.isfinite(x), constraint.region(plain).through(x).project(x), x)
    coordinates = plain.rescaled(x, uniform=not constraint.entrywise)
    x = x / coordinates.unit
    return coordinates, constraint.region(coordinates).through(x), x
