"""Convex sets other than a box. Each acts on all of x, flattened, in the user's units."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from varpro_jax._jax.checks import Check
from varpro_jax._jax.derivatives import Operator, implicit_root
from varpro_jax._jax.inputs import PyTree, as_floats, require_callable
from varpro_jax._jax.namespace import frozen, integer, while_loop, xp
from varpro_jax._jax.program import trace_with
from varpro_jax._jax.trees import as_function
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon, identity, matmul
from varpro_jax._linalg.factorizations import eigh, inverse
from varpro_jax._optimize.constraints import Constraint, Region


class _Set(Region):
    is_whole: ClassVar[bool] = False
    is_box: ClassVar[bool] = False


def _size(value: Any, name: str, coordinates: Coordinates) -> Array:
    """A radius or total in solver coordinates, whose unit is the same for every entry."""
    if np.shape(value) != ():
        raise ValueError(f"{name} must be a number, got shape {np.shape(value)}.")
    return xp.asarray(value, coordinates.unit.dtype) / coordinates.unit[0]


def _positive(size: Array, name: str) -> Check:
    return Check(~((size > 0) & xp.isfinite(size)), "{} must be positive and finite.", name)


def _require_real(coordinates: Coordinates, name: str) -> None:
    if coordinates.has_complex:
        raise TypeError(f"vp.{name} needs a real x. For a complex one, use vp.Projection.")


class Ellipsoid(Constraint):
    """The set (x − center)ᵀ M (x − center) ≤ radius².

    Args:
        radius: a positive number.
        matrix: M, positive semi-definite: (k, k) for k entries in x, or its diagonal (k,). None is
            the identity, which makes a ball.
        center: a number or a pytree that broadcasts against x. None is zero.

    >>> sol = vp.minimize(lambda x, _: -3 * x[0] - 4 * x[1], [0, 0], constraint=vp.Ellipsoid(1))
    >>> sol.x.round(4).tolist()
    [0.6, 0.8]
    """

    radius: Any = eqx.field(default=1.0, converter=as_floats)
    matrix: Any = eqx.field(default=None, converter=as_floats)
    center: PyTree = eqx.field(default=None, converter=as_floats)

    def region(self, coordinates: Coordinates) -> Region:
        unit = coordinates.unit
        matrix = xp.ones_like(unit) if self.matrix is None else xp.asarray(self.matrix, unit.dtype)
        if matrix.shape not in (unit.shape, 2 * unit.shape):
            raise ValueError(
                f"Ellipsoid.matrix must have shape {2 * unit.shape} or {unit.shape}, got "
                f"{matrix.shape}."
            )
        values, axes = (matrix, None) if matrix.ndim == 1 else eigh(matrix)
        center = coordinates.broadcast(self.center, "Ellipsoid.center", 0) / unit
        return _Ellipsoid(
            _size(self.radius, "radius", coordinates), matrix, center, frozen(values), axes
        )


class _Ellipsoid(_Set):
    """The projection is u = (I + λM)⁻¹ v, with the multiplier λ that puts u on the surface."""

    radius: Array
    matrix: Array
    center: Array
    values: Array
    axes: Array | None

    def _shrunk(self, offset: Array) -> tuple[Array, Array]:
        """λ, and the projection, along the ellipsoid's axes."""
        along = (offset if self.axes is None else matmul(offset, self.axes)) / self.radius
        values = xp.maximum(self.values, 0)

        def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # On 1/‖u‖, which is concave and nearly linear in λ, so it converges from below.
            multiplier, _, count = carry
            terms = values * (along / (1 + multiplier * values)) ** 2
            slope = xp.sum(terms * values / (1 + multiplier * values)) / xp.sum(terms)
            excess = xp.sqrt(xp.sum(terms)) - 1
            return multiplier + xp.where(excess > 0, excess / slope, 0), excess, count + 1

        multiplier, _, _ = while_loop(
            lambda carry: (carry[1] > 4 * epsilon(offset)) & (carry[2] < 100),
            newton,
            (xp.zeros_like(self.radius), xp.ones_like(self.radius), integer(0)),
        )
        return multiplier, self.radius * along / (1 + multiplier * values)

    def project(self, x: Array) -> Array:
        fixed, at = frozen((self, x))
        multiplier, along = fixed._shrunk(at - fixed.center)
        return xp.where(
            multiplier > 0,
            fixed.center + (along if self.axes is None else matmul(self.axes, along)),
            x,
        )

    def face(self, point: Array, x: Array, gradient: Array) -> Array:
        offset = point - self.center
        found, _ = frozen(self)._shrunk(frozen(offset))
        inputs = self, offset, found > 0
        multiplier = implicit_root(_excess, _solve_scalar, inputs, found)
        return self.center + self.shrunk_by(multiplier, offset)

    def shrunk_by(self, multiplier: Array, offset: Array) -> Array:
        if self.matrix.ndim == 1:
            return offset / (1 + multiplier * self.matrix)
        unit = identity(offset.size, offset.dtype)
        return matmul(inverse(unit + multiplier * self.matrix), offset)

    def checks(self, coordinates: Coordinates, root: str = "x") -> Iterator[Check]:
        yield _positive(self.radius, "Ellipsoid.radius")
        yield Check(~xp.all(xp.isfinite(self.center)), "{} must be finite.", "Ellipsoid.center")
        slack = epsilon(self.radius) ** 0.75 * xp.max(xp.abs(self.values))
        valid = xp.all(self.values >= -slack) & xp.all(xp.abs(self.matrix - self.matrix.T) <= slack)
        yield Check(
            ~valid, "{} must be finite, symmetric and positive semi-definite.", "Ellipsoid.matrix"
        )


def _excess(inputs: tuple[_Ellipsoid, Array, Array], multiplier: Array) -> Array:
    """Zero when the projection is on the surface or, from inside, when λ is zero."""
    ellipsoid, offset, is_outside = inputs
    u, matrix = ellipsoid.shrunk_by(multiplier, offset) / ellipsoid.radius, ellipsoid.matrix
    size = xp.sum(u * (matrix * u if matrix.ndim == 1 else matmul(matrix, u)))
    return xp.where(is_outside, size - 1, multiplier)


def _solve_scalar(operator: Operator, rhs: Array) -> Array:
    return rhs / operator(xp.ones_like(rhs))


def _onto_simplex(x: Array, total: Array) -> Array:
    """Sorting finds which entries stay positive; the shift is then linear in x and the total."""
    ordered = -xp.sort(-frozen(x))
    shifts = (xp.cumsum(ordered) - frozen(total)) / xp.arange(1, x.size + 1, dtype=x.dtype)
    support = x >= ordered[xp.maximum(xp.sum(ordered > shifts) - 1, 0)]
    count = xp.sum(support, dtype=x.dtype)
    centered = x - xp.sum(xp.where(support, x, 0)) / count
    return xp.where(support, xp.maximum(centered + total / count, 0), 0)


class Simplex(Constraint):
    """The set x ≥ 0, Σ x = total, as for the fractions of a mixture.

    Args:
        total: what all the entries of x sum to.

    >>> target, simplex = jnp.array([1.0, 0.5, -1.0]), vp.Simplex()
    >>> sol = vp.minimize(lambda x, _: jnp.sum((x - target) ** 2), [1, 0, 0], constraint=simplex)
    >>> sol.x.round(4).tolist()
    [0.75, 0.25, 0.0]
    """

    total: Any = eqx.field(default=1.0, converter=as_floats)

    def region(self, coordinates: Coordinates) -> Region:
        _require_real(coordinates, "Simplex")
        return _Simplex(_size(self.total, "total", coordinates))


class _Simplex(_Set):
    total: Array

    def project(self, x: Array) -> Array:
        return _onto_simplex(x, self.total)

    def checks(self, coordinates: Coordinates, root: str = "x") -> Iterator[Check]:
        yield _positive(self.total, "Simplex.total")


class L1Ball(Constraint):
    """The set Σ |x| ≤ radius, which favours an x with many zeros.

    Args:
        radius: the most that the absolute values of all the entries of x may sum to.

    >>> target, ball = jnp.array([-3.0, 1.0]), vp.L1Ball(1)
    >>> vp.minimize(lambda x, _: jnp.sum((x - target) ** 2), [0, 0], constraint=ball).x.tolist()
    [-1.0, 0.0]
    """

    radius: Any = eqx.field(default=1.0, converter=as_floats)

    def region(self, coordinates: Coordinates) -> Region:
        _require_real(coordinates, "L1Ball")
        return _L1Ball(_size(self.radius, "radius", coordinates))


class _L1Ball(_Set):
    radius: Array

    def project(self, x: Array) -> Array:
        sign = xp.where(x < 0, -1, 1).astype(x.dtype)
        return xp.where(
            xp.sum(sign * x) <= self.radius, x, sign * _onto_simplex(sign * x, self.radius)
        )

    def checks(self, coordinates: Coordinates, root: str = "x") -> Iterator[Check]:
        yield _positive(self.radius, "L1Ball.radius")


class Projection(Constraint):
    """A closed convex set, given by the function `fn(x)` that returns its point nearest to x.

    Args:
        fn: it takes and returns a pytree like x, and JAX must be able to differentiate it.

    >>> zero_mean = vp.Projection(lambda x: x - x.mean())
    >>> sol = vp.minimize(lambda x, _: (x[0] - 2) ** 2 + x[1] ** 2, [0, 0], constraint=zero_mean)
    >>> sol.x.round(4).tolist()
    [1.0, -1.0]
    """

    fn: Callable[[PyTree], PyTree] = eqx.field(converter=as_function)

    def __check_init__(self) -> None:
        require_callable(self.fn, "fn", "fn(x)")

    def region(self, coordinates: Coordinates) -> Region:
        def project(given: Any, z: Array) -> Array:
            fn, coordinates = given
            return coordinates.checked_flatten(fn(coordinates.unflatten(z)), "A projection")

        return _Projected(trace_with(project, (self.fn, coordinates), coordinates.unit))


class _Projected(_Set):
    function: Callable[[Array], Array]

    def project(self, x: Array) -> Array:
        return self.function(x)
