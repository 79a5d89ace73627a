"""What solvers see of an objective: a function of one real vector."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.checks import Check
from varpro_jax._jax.derivatives import Operator
from varpro_jax._jax.inputs import PyTree, real_dtype
from varpro_jax._jax.memory import fits_in_memory
from varpro_jax._jax.namespace import FALSE, TRUE, when, xp
from varpro_jax._jax.program import trace_with
from varpro_jax._jax.running import Traits, is_host_only, kernel
from varpro_jax._jax.trees import Node, Packed
from varpro_jax._linalg.coordinates import SMALL, Coordinates
from varpro_jax._linalg.dense import columns_of, epsilon, positive_or
from varpro_jax._optimize.constraints import Region


class Point(NamedTuple):
    """One evaluation of a problem."""

    x: Array
    value: Array
    gradient: Array
    size: Array  # what a change in the value is compared with
    rounding: Array  # the error that arithmetic leaves in the value
    warm_start: PyTree  # the nuisance parameters, from which the next inner solve starts
    inner_ok: Array
    degenerate: Array  # the nuisance parameters are not unique, so this may be a saddle
    curvature: Any = None
    is_rough: Array = FALSE  # the inner solve stopped early, so no solve may end here
    absorbs_x: Array = FALSE  # x changes the model, but the nuisance parameters undo all of that

    @property
    def usable(self) -> Array:
        finite = xp.isfinite(self.value) & xp.isfinite(self.gradient).all()
        if self.curvature is not None:
            finite = finite & xp.isfinite(self.curvature).all()
        return finite & self.inner_ok


class Problem(Node):
    """An objective whose leaves are all the arrays that it depends on."""

    coordinates: Coordinates

    @abc.abstractmethod
    def value(self, x: Array, warm_start: PyTree) -> Array:
        """The objective, differentiable to any order, given the nuisance parameters at this x."""

    def solved_value(self, x: Array, warm_start: PyTree) -> Array:
        """The same, given only a start for the nuisance parameters."""
        return self.value(x, warm_start)

    @abc.abstractmethod
    def evaluate(self, x: Array, warm_start: PyTree) -> Point:
        """The value and gradient."""

    def within(self, region: Region) -> "Problem":
        """The same problem, knowing where its function may be evaluated."""
        return self

    @property
    def ignores_x(self) -> bool:
        """Whether x has no effect by the function's very form, and not by being on a plateau."""
        return False

    @property
    def slope_precision(self) -> Any:
        """The relative noise in each column of the Jacobian, or in the gradient's terms."""
        return epsilon(self.coordinates.unit)

    @property
    def may_have_kinks(self) -> bool:
        """Whether a solve that stalls is worth handing to a method that follows kinks."""
        return False

    @property
    def needs_finite_minimum(self) -> bool:
        """Whether an entry that runs to infinity is a failure. If not, the limit is the answer."""
        return True

    def is_adrift(self, point: Point, free: Array, scale: Array, first_value: Array) -> Array:
        """Whether a point meets the stopping rule for some other reason than being a minimum."""
        # Far enough down an endless slope, every step is small beside x.
        slope = xp.abs(xp.sum(xp.where(free, point.gradient * point.x, 0)))
        has_fallen_far = point.value < -1e3 * xp.abs(first_value)
        return has_fallen_far & (slope > 1e-3 * point.size)

    def cold_start(self) -> PyTree:
        return None

    def better_start(self, task: Any) -> Array:
        """Where the solve of a `Task` begins: at its start, or at a point known to be lower."""
        return task.start

    def reported_value(self, value: Array) -> Array:
        """The objective as the user knows it, from its value here."""
        return value

    def reported_theta(self, x: Array, warm_start: PyTree) -> PyTree:
        """The nuisance parameters as the user knows them, differentiable."""
        return None

    def inner_holds(self, x: Array, warm_start: PyTree) -> Array:
        """Tests of the inner solution that cost too much to make at every step."""
        return TRUE

    def checks(self) -> Iterator[Check]:
        yield from ()

    def start_checks(self, x: Array) -> Iterator[Check]:
        """What made the start unusable. Called only after an eager solve has failed."""
        point = self.evaluate(x, self.cold_start())
        if not xp.isfinite(point.value):
            yield Check(point.inner_ok, "{} is NaN or infinite at x0.", "The objective")

    @property
    def value_unit(self) -> Any:
        """The factor by which `value` was divided to keep it in range."""
        return 1.0

    @property
    def is_costly(self) -> bool:
        """Whether the user's function takes so long to compile that it must be only once."""
        packed = Packed.of(self)
        return is_host_only(packed) or Traits(packed.static[0]).needs_host

    @property
    def is_small(self) -> bool:
        """Whether a curvature matrix is cheap enough to form just to check a solution."""
        unit = self.coordinates.unit
        return unit.size <= SMALL and fits_in_memory(self.dense_entries, unit.dtype)

    @property
    def dense_entries(self) -> int:
        """The size of the largest matrix that `with_curvature` forms."""
        return self.coordinates.unit.size**2

    @property
    def learns_curvature(self) -> bool:
        """Whether the solver should estimate all that `with_curvature` lacks of the Hessian."""
        return False

    @kernel
    def with_hessian(self, x: Array, warm_start: PyTree) -> Point:
        return Problem.curvature_at(self, self.evaluate(x, warm_start))

    @kernel
    def curvature_at(self, point: Point) -> Point:
        """A point that has been evaluated, with the matrix of `with_curvature`."""
        return with_matrix(point, self.hessian_product(point, Region()))

    def hessian_product(self, point: Point, region: Region) -> Operator:
        if not _has_hessian(self, point.x, point.warm_start):
            return self.differenced_product(point, region)
        return functools.partial(_hessian_product, self, point.x, point.warm_start)

    def differenced_product(self, point: Point, region: Region) -> Operator:
        """Products with the Hessian from changes of the gradient, which compile nothing new."""
        x = point.x

        def gradient_at(step: Array) -> Array:
            moved = region.project(x + step) if region.is_box else x + step
            return self.evaluate(moved, point.warm_start).gradient

        def product(v: Array) -> Array:
            largest = positive_or(xp.max(xp.abs(v)), 1)
            length = epsilon(v) ** 0.5 * positive_or(xp.max(xp.abs(x * v)) / largest, 1) / largest
            if region.is_whole or not region.is_box:
                return (gradient_at(length * v) - point.gradient) / length
            # Entries that would leave the box move the other way.
            back = xp.where(region.project(x + length * v) == x + length * v, 0, v)
            behind = when(xp.any(back != 0), lambda _: gradient_at(-length * back), point.gradient)
            return (gradient_at(length * (v - back)) - behind) / length

        return product

    # The cheapest good curvature. Least-squares problems give the Gauss–Newton matrix.

    def with_curvature(
        self, x: Array, warm_start: PyTree, last: Point | None = None, is_slow: Any = False
    ) -> Point:
        """The matrix of the `last` point may be kept, and a slow solve may get a better one."""
        return self.with_hessian(x, warm_start)

    def curvature_product(self, point: Point, region: Region) -> Operator:
        return self.hessian_product(point, region)


def with_matrix(point: Point, product: Operator, together: bool = True) -> Point:
    """The point with the curvature matrix of which these are the products."""
    matrix = columns_of(product, point.x, together)
    return point._replace(curvature=(matrix + matrix.T) / 2)


@kernel
def _hessian_product(problem: Problem, x: Array, warm_start: PyTree, v: Array) -> Array:
    return jax.jvp(jax.grad(lambda x: problem.value(x, warm_start)), (x,), (v,))[1]


@kernel
def _has_hessian(problem: Problem, x: Array, warm_start: PyTree) -> bool:
    try:
        jax.eval_shape(
            jax.vmap(functools.partial(_hessian_product, problem, x, warm_start)), x[None]
        )
    except (TypeError, ValueError, NotImplementedError):
        return False  # the function can be differentiated only once
    return True


class Linearization:
    """A problem near a point, as ½‖r + J δ‖² plus a constant. r is a list of real vectors."""

    def __init__(
        self, point: Point, residual: list[Array], push: Callable[[Array], list[Array]]
    ) -> None:
        self.residual, self.push = residual, push
        self._transpose = jax.linear_transpose(push, point.x)
        self.point = point._replace(gradient=self.transposed(residual))

    def transposed(self, values: list[Array]) -> Array:
        return self._transpose(values)[0]

    def normal_product(self, v: Array) -> Array:
        return self.transposed(self.push(v))


class LeastSquaresProblem(Problem):
    @abc.abstractmethod
    def linearize(self, x: Array, warm_start: PyTree) -> Linearization: ...

    def is_adrift(self, point: Point, free: Array, scale: Array, first_value: Array) -> Array:
        if self.ignores_x or not self.is_small or point.x.size == 0:
            return FALSE
        # On a plateau, such as a peak far from the data, the model ignores x altogether.
        is_ignored = xp.all(free & (scale == 0)) & ~point.absorbs_x
        return is_ignored & (point.size > point.rounding)

    def curvature_at(self, point: Point) -> Point:
        return self.with_curvature(point.x, point.warm_start)

    def curvature_product(self, point: Point, region: Region) -> Operator:
        if xp.on_host:
            return functools.partial(_normal_product, self, point.x, point.warm_start)
        return self.linearize(point.x, point.warm_start).normal_product


@kernel
def _normal_product(problem: LeastSquaresProblem, x: Array, warm_start: PyTree, v: Array) -> Array:
    return problem.linearize(x, warm_start).normal_product(v)


class Objective(eqx.Module):
    """A function `fn(x, args)` that can tell solvers about its structure."""

    @abc.abstractmethod
    def problem(self, coordinates: Coordinates, args: PyTree) -> Problem: ...

    def dtype(self, x: PyTree) -> Any:
        return real_dtype(x)


def require_scalar(value: Any, name: str) -> Array:
    if isinstance(value, tuple | list | dict) or value is None or np.shape(value) != ():
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"{name} must return a scalar, got {found}.")
    if np.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number, got a complex one.")
    return xp.asarray(value, jnp.result_type(value, float))


def scalar_point(
    x: Array, value: Array, gradient: Array, warm_start: PyTree, inner_ok: Any
) -> Point:
    """A point of an objective of which nothing but the value tells the rounding error."""
    eps = max(epsilon(value), epsilon(x))
    value = value.astype(x.dtype)
    size = xp.abs(value)
    return Point(x, value, gradient, size, 8 * eps * size, warm_start, xp.asarray(inner_ok), FALSE)


class ScalarProblem(Problem):
    """Any scalar function."""

    function: Callable[[Array], Array]

    @classmethod
    def of(cls, fn: Callable[..., Any], coordinates: Coordinates, args: PyTree) -> "ScalarProblem":
        def function(given: Any, z: Array) -> Array:
            fn, coordinates, args = given
            return require_scalar(fn(coordinates.unflatten(z), args), "fn(x, args)")

        return cls(coordinates, trace_with(function, (fn, coordinates, args), coordinates.unit))

    def value(self, x: Array, warm_start: None) -> Array:
        return self.function(x)

    @kernel
    def evaluate(self, x: Array, warm_start: None) -> Point:
        return scalar_point(x, *jax.value_and_grad(self.function)(x), None, True)


class Infimum(ScalarProblem):
    """A function of nuisance parameters, of which only the least value matters.

    That may lie at infinity, as for the logarithm of a needless variance.
    """

    @property
    def needs_finite_minimum(self) -> bool:
        return False
