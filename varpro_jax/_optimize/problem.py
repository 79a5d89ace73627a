"""What solvers see of an objective: a function of one real vector."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.checks import Check
from varpro_jax._linalg.coordinates import SMALL, Coordinates
from varpro_jax._linalg.dense import columns_of, epsilon, positive_or
from varpro_jax._linalg.inputs import PyTree, real_dtype
from varpro_jax._linalg.memory import fits_in_memory
from varpro_jax._linalg.staging import hoisted


class Point(NamedTuple):
    """One evaluation of a problem."""

    x: Array
    value: Array
    gradient: Array
    size: Array  # what a change in the value is compared with
    rounding: Array  # the error that arithmetic leaves in the value
    warm: PyTree  # the nuisance parameters, from which the next inner solve starts
    inner_ok: Array
    degenerate: Array  # the nuisance parameters are not unique, so this may be a saddle
    curvature: Array | None = None

    @property
    def usable(self) -> Array:
        finite = jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.gradient))
        if self.curvature is not None:
            finite &= jnp.all(jnp.isfinite(self.curvature))
        return finite & self.inner_ok


class Problem(eqx.Module):
    """An objective whose leaves are all the arrays that it depends on."""

    coordinates: Coordinates

    @abc.abstractmethod
    def value(self, x: Array, warm: PyTree) -> Array:
        """The objective, differentiable to any order in x and in the leaves."""

    @abc.abstractmethod
    def evaluate(self, x: Array, warm: PyTree) -> Point:
        """The value and gradient."""

    def first_warm(self) -> PyTree:
        return None

    def outcome(self, x: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """The value and nuisance parameters as `minimize` reports them, differentiable."""
        return self.value(x, warm), None

    def inner_holds(self, x: Array, warm: PyTree) -> Array:
        """Tests of the inner solution that cost too much to make at every step."""
        return jnp.bool_(True)

    def checks(self) -> Iterator[Check]:
        yield from ()

    def start_checks(self, x: Array) -> Iterator[Check]:
        """What made the start unusable. Called only after an eager solve has failed."""
        point = self.evaluate(x, self.first_warm())
        if not jnp.isfinite(point.value):
            yield Check(point.inner_ok, "{} is NaN or infinite at x0.", "The objective")

    @property
    def value_unit(self) -> Any:
        """The factor by which `value` was divided to keep it in range."""
        return 1.0

    @property
    def is_small(self) -> bool:
        """Whether a curvature matrix is cheap enough to form just to check a solution."""
        unit = self.coordinates.unit
        return unit.size <= SMALL and fits_in_memory(self.dense_entries, unit.dtype)

    @property
    def dense_entries(self) -> int:
        """The size of the largest matrix that `with_curvature` forms."""
        return self.coordinates.unit.size**2

    def with_hessian(self, x: Array, warm: PyTree) -> Point:
        point = self.evaluate(x, warm)
        hessian = columns_of(self.hessian_product(point), x)
        return point._replace(curvature=(hessian + hessian.T) / 2)

    def hessian_product(self, point: Point) -> Callable[[Array], Array]:
        def exact(v: Array) -> Array:
            return jax.jvp(jax.grad(lambda x: self.value(x, point.warm)), (point.x,), (v,))[1]

        def by_differences(v: Array) -> Array:
            reach = positive_or(jnp.max(jnp.abs(point.x * v)) / jnp.max(jnp.abs(v)), 1)
            step = epsilon(v) ** 0.5 * reach / positive_or(jnp.max(jnp.abs(v)), 1)
            return (self.evaluate(point.x + step * v, point.warm).gradient - point.gradient) / step

        exact = jax.jit(exact)  # so that the trial below is the only trace
        try:
            jax.eval_shape(jax.vmap(exact), point.x[None])
        except (TypeError, ValueError, NotImplementedError):
            return by_differences  # the function can be differentiated only once
        return exact

    # The cheapest good curvature. Least-squares problems give the Gauss–Newton matrix.

    def with_curvature(self, x: Array, warm: PyTree, last: Point | None = None) -> Point:
        """`last` is the previous point, whose matrix may be kept if it still holds."""
        return self.with_hessian(x, warm)

    def curvature_product(self, point: Point) -> Callable[[Array], Array]:
        return self.hessian_product(point)


class Linearization:
    """A problem near a point, as ½‖r + J δ‖² plus a constant. r is a list of real vectors."""

    def __init__(
        self, point: Point, residual: list[Array], push: Callable[[Array], list[Array]]
    ) -> None:
        self.residual, self.push = residual, push
        self._transpose = jax.linear_transpose(push, point.x)
        self.point = point._replace(gradient=self.pull(residual))

    def pull(self, values: list[Array]) -> Array:
        return self._transpose(values)[0]

    def normal_product(self, v: Array) -> Array:
        return self.pull(self.push(v))


class LeastSquaresProblem(Problem):
    @abc.abstractmethod
    def linearize(self, x: Array, warm: PyTree) -> Linearization: ...

    def curvature_product(self, point: Point) -> Callable[[Array], Array]:
        return self.linearize(point.x, point.warm).normal_product


class Objective(eqx.Module):
    """A function `fn(x, args)` that can tell solvers about its structure."""

    @abc.abstractmethod
    def problem(self, coordinates: Coordinates, args: PyTree) -> Problem: ...

    def dtype(self, x: PyTree) -> Any:
        return real_dtype(x)


def require_scalar(value: Any, name: str) -> Array:
    if isinstance(value, tuple | list | dict) or value is None or jnp.shape(value) != ():
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"{name} must return a scalar, got {found}.")
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number, got a complex one.")
    return jnp.asarray(value, jnp.result_type(value, float))


def scalar_point(x: Array, value: Array, gradient: Array, warm: PyTree, inner_ok: Any) -> Point:
    """A point of an objective of which nothing but the value tells the rounding error."""
    eps = max(epsilon(value), epsilon(x))
    value = value.astype(x.dtype)
    size = jnp.abs(value)
    return Point(
        x, value, gradient, size, 8 * eps * size, warm, jnp.bool_(inner_ok), jnp.bool_(False)
    )


class ScalarProblem(Problem):
    """Any scalar function."""

    function: Callable[[Array], Array]

    @classmethod
    def of(cls, fn: Callable[..., Any], coordinates: Coordinates, args: PyTree) -> "ScalarProblem":
        def function(z: Array) -> Array:
            return require_scalar(fn(coordinates.unflatten(z), args), "fn(x, args)")

        return cls(coordinates, hoisted(function, coordinates.unit))

    def value(self, x: Array, warm: None) -> Array:
        return self.function(x)

    def evaluate(self, x: Array, warm: None) -> Point:
        return scalar_point(x, *jax.value_and_grad(self.function)(x), None, True)
