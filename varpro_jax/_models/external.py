"""A simulator written outside JAX, as a JAX function."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from varpro_jax._jax.derivatives import with_derivative
from varpro_jax._jax.inputs import (
    PyTree,
    as_args,
    as_arrays,
    as_floats,
    flatten,
    real_dtype,
    require_callable,
)
from varpro_jax._jax.namespace import frozen
from varpro_jax._jax.running import compiled
from varpro_jax._jax.trees import Packed, as_function
from varpro_jax._linalg.coordinates import SMALL, Coordinates
from varpro_jax._linalg.dense import epsilon, positive_or
from varpro_jax._linalg.differences import central_difference, central_step


class _Simulator:
    """The user's three functions, between real vectors. Arrays in `args` are passed apart."""

    def __init__(self, functions: "_External", x: PyTree, args: Packed) -> None:
        self.functions, self.args_structure = functions, args.static
        self.dtype = real_dtype(x)
        self.layouts = {
            "x": _Layout(x, self.dtype),
            "y": _Layout(functions.structure.unflatten(functions.shapes), self.dtype),
        }

    def call(self, name: str, x: Array, vector: Array | None, args: tuple[Array, ...]) -> Array:
        source, target = ("y", "x") if name == "transposed" else ("x", "y")
        function, layout = getattr(self.functions, name), self.layouts[target]

        def on_host(inputs: PyTree, args: tuple[Array, ...]) -> list[np.ndarray]:
            inputs, args = jax.tree.map(np.array, (inputs, args))  # copies, which may be written to
            return layout.validated(
                function(*inputs, Packed(args, self.args_structure).unpack()), name
            )

        inputs = [self.layouts["x"].tree(x)]
        if vector is not None:
            inputs.append(self.layouts[source].tree(vector))
        found = jax.pure_callback(on_host, layout.leaves, inputs, args, vmap_method="sequential")
        return layout.vector(found)


class _Layout:
    def __init__(self, like: PyTree, dtype: Any) -> None:
        leaves, self.structure = flatten(like)
        kinds = [
            jnp.promote_types(dtype, jnp.complex64)
            if jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating)
            else dtype
            for leaf in leaves
        ]
        self.leaves = [
            jax.ShapeDtypeStruct(np.shape(leaf), kind)
            for leaf, kind in zip(leaves, kinds, strict=True)
        ]
        self.dtype = dtype
        self.size = jax.eval_shape(self.vector, self.leaves).size

    def _coordinates(self) -> Coordinates:
        return Coordinates.of(
            [jnp.zeros(leaf.shape, leaf.dtype) for leaf in self.leaves], self.dtype
        )

    def vector(self, leaves: list[Array]) -> Array:
        return self._coordinates().ravel(leaves)

    def tree(self, vector: Array) -> PyTree:
        return self.structure.unflatten(self._coordinates().unravel(vector))

    def validated(self, result: PyTree, name: str) -> list[np.ndarray]:
        found = [np.asarray(leaf) for leaf in self.structure.flatten_up_to(result)]
        for array, wanted in zip(found, self.leaves, strict=True):
            if array.shape != wanted.shape:
                raise ValueError(f"{name} returned shape {array.shape}, not {wanted.shape}.")
            if np.iscomplexobj(array) and wanted.dtype.kind != "c" and name != "transposed":
                raise TypeError(f"{name} returned complex numbers, but `like` is real.")
        # For a real x, the transpose is the real part of the adjoint.
        return [
            (a if w.dtype.kind == "c" else a.real).astype(w.dtype)
            for a, w in zip(found, self.leaves, strict=True)
        ]


# A derivative of the simulator at x, applied to vectors. JAX has no other public way to state a
# linear map with its transpose and still batch it and differentiate it. With one vector it is J v
# or Jᵀ v. With two, it is the derivative of that along the second vector, by central differences.
_derivative = Primitive("varpro_jax_external")


class _Kind(NamedTuple):
    simulator: _Simulator
    name: str  # "linearized" or "transposed"
    order: int

    @property
    def flipped(self) -> "_Kind":
        return self._replace(name="transposed" if self.name == "linearized" else "linearized")


def _evaluate(x: Array, vector: Array, *rest: Array, kind: _Kind) -> Array:
    if kind.order == 1:
        return kind.simulator.call(kind.name, x, vector, rest)
    direction, *args = rest
    sizes = positive_or(jnp.abs(x) if x.size <= SMALL else jnp.max(jnp.abs(x)), 1)
    step = central_step(epsilon(x)) / positive_or(jnp.max(jnp.abs(direction) / sizes), 1)

    def along(length: Array) -> Array:
        return kind.simulator.call(kind.name, x + length * direction, vector, tuple(args))

    return central_difference(along, step)


def _shape(x: Any, *_: Any, kind: _Kind) -> Any:
    return x.update(shape=(kind.simulator.layouts["x" if kind.name == "transposed" else "y"].size,))


def _jvp(primals: Any, tangents: Any, *, kind: _Kind) -> tuple[Array, Array]:
    result = _derivative.bind(*primals, kind=kind)
    change = jnp.zeros_like(result)
    for i, tangent in enumerate(tangents):
        if type(tangent) is ad.Zero:
            continue
        if 1 <= i <= kind.order:
            change += _derivative.bind(*primals[:i], tangent, *primals[i + 1 :], kind=kind)
        elif i == 0 and kind.order == 1:
            change += _derivative.bind(
                *primals[:2], tangent, *primals[2:], kind=kind._replace(order=2)
            )
        else:
            raise TypeError("A model from vp.external has two derivatives in x, and none in args.")
    return result, change


def _transpose(cotangent: Any, *operands: Any, kind: _Kind) -> list[Any]:
    results: list[Any] = [None] * len(operands)
    if type(cotangent) is ad.Zero:
        return results
    x, vector, *rest = operands
    if ad.is_undefined_primal(vector):
        results[1] = _derivative.bind(x, cotangent, *rest, kind=kind.flipped)
    else:  # the second derivative is symmetric in its two directions
        pair = (cotangent, vector) if kind.name == "linearized" else (vector, cotangent)
        results[2] = _derivative.bind(x, *pair, *rest[1:], kind=kind._replace(name="transposed"))
    return results


def _batch(operands: Any, axes: Any, *, kind: _Kind) -> tuple[Array, int]:
    batched = {
        i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }

    def one(items: dict[int, Array]) -> Array:
        return _derivative.bind(
            *(items.get(i, operand) for i, operand in enumerate(operands)), kind=kind
        )

    return jax.lax.map(one, batched), 0


_derivative.def_impl(_evaluate)
_derivative.def_abstract_eval(_shape)
mlir.register_lowering(_derivative, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_derivative] = _jvp
ad.primitive_transposes[_derivative] = _transpose
batching.primitive_batchers[_derivative] = _batch


@dataclasses.dataclass(frozen=True)
class _Rule:
    simulator: _Simulator

    def __call__(self, inputs: Any, tangents: Any, _: Array) -> Array:
        if jax.tree.leaves(tangents[1]):
            raise TypeError(
                "A model from vp.external has no derivative in args. Put those values in x."
            )
        x, args = inputs
        return _derivative.bind(x, tangents[0], *args, kind=_Kind(self.simulator, "linearized", 1))


@compiled
def _simulate(functions: "_External", x: PyTree, args: PyTree) -> PyTree:
    """The user's functions are called at run time, so compiled code cannot make them stale."""
    packed = Packed.of(args)
    simulator = _Simulator(functions, x, packed)
    vector = simulator.layouts["x"].vector(jax.tree.leaves(x))
    arrays = tuple(map(jnp.asarray, packed.dynamic))
    result = simulator.call("forward", frozen(vector), None, frozen(arrays))
    return simulator.layouts["y"].tree(with_derivative(_Rule(simulator), (vector, arrays), result))


class _External(eqx.Module):
    forward: Callable[..., Any]
    linearized: Callable[..., Any]
    transposed: Callable[..., Any]
    structure: Any = eqx.field(static=True)
    shapes: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    def __call__(self, x: PyTree, args: PyTree = None) -> PyTree:
        return _simulate(self, as_floats(x), as_args(args))


def external(
    forward: Callable[[PyTree, PyTree], PyTree],
    linearized: Callable[[PyTree, PyTree, PyTree], PyTree],
    transposed: Callable[[PyTree, PyTree, PyTree], PyTree],
    like: PyTree,
) -> Callable[..., PyTree]:
    """Turn a simulator on NumPy arrays into a function `model(x, args)` that JAX can transform.

    It works under `jit`, `vmap` (as a loop) and both modes of differentiation in x. Second
    derivatives, which the derivative of a fit needs, are central differences of the first. It has
    no third, and none in `args`. The functions run on the host and must have no side effects. An
    exception in one comes back as a `jax.errors.JaxRuntimeError` that holds its message.

    Args:
        forward: `forward(x, args)` returns the data F(x).
        linearized: `linearized(x, dx, args)` returns J(x) dx, shaped like the data.
        transposed: `transposed(x, dy, args)` returns J(x)ᴴ dy, shaped like x.
        like: any array or pytree with the shape of the data, complex if they are.

    >>> import scipy.sparse
    >>> A = scipy.sparse.csr_array([[1.0, 1.0], [0.0, 2.0], [1.0, 0.0]])
    >>> y = [3.0, 4.0, 1.0]
    >>> functions = lambda x, _: A @ x, lambda x, dx, _: A @ dx, lambda x, dy, _: A.T @ dy
    >>> model = vp.external(*functions, like=y)
    >>> vp.fit(model, [0, 0], y).x.round(4).tolist()
    [1.0, 2.0]
    """
    require_callable(forward, "forward", "forward(x, args)")
    require_callable(linearized, "linearized", "linearized(x, dx, args)")
    require_callable(transposed, "transposed", "transposed(x, dy, args)")
    leaves, structure = jax.tree.flatten(as_arrays(like))
    if not leaves or any(isinstance(leaf, int) for leaf in leaves):
        raise TypeError(
            f"like must be an array shaped like the data, such as y itself, got {like!r}."
        )
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _External(
        as_function(forward), as_function(linearized), as_function(transposed), structure, shapes
    )
