"""Small dense kernels that do not depend on the units of rows and columns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.inputs import PyTree


def epsilon(like: Any) -> float:
    return float(jnp.finfo(jnp.result_type(like)).eps)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, also in derivative rules, which are traced later."""
    return jnp.matmul(a, b, precision="highest")


def gram(make_rows: Callable[[], Array]) -> Array:
    """rows @ rowsᵀ, to at least four digits in every direction, which is all that a step needs.

    For long rows, XLA's float32 product on a CPU takes a third of the time of its float64 one. So
    that is tried first, and kept if it proves well conditioned. The rows come from a function, so
    that a float64 copy is made only if it is needed.
    """

    def exact() -> Array:
        rows = make_rows()
        return matmul(rows, rows.T)

    rows = make_rows()
    if rows.dtype != jnp.float64 or len(rows) > 100 or rows.size < 2**18:
        return matmul(rows, rows.T)
    single = jax.lax.optimization_barrier(rows.astype(jnp.float32).T)  # the faster layout
    rough = matmul(single.T, single).astype(rows.dtype)
    in_range = jnp.all(jnp.diagonal(rough) > 1e-20)
    good = in_range & (jnp.linalg.eigvalsh(equilibrated(rough)[0])[0] > 0.01)
    return jax.lax.cond(good, lambda: rough, exact)


def adjoint(matrix: Array) -> Array:
    return jnp.conj(jnp.swapaxes(matrix, -1, -2))


def abs_squared(values: Array) -> Array:
    """|z|², smooth at zero."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def sum_of_squares(tree: PyTree) -> Array:
    return jnp.asarray(sum(jnp.sum(abs_squared(leaf)) for leaf in jax.tree.leaves(tree)))


def as_real_vector(tree: PyTree, batch_axes: int = 0) -> Array:
    """All leaves end to end; a complex leaf gives its real parts, then its imaginary parts."""
    parts = []
    for leaf in jax.tree.leaves(tree):
        rows = jax.lax.collapse(leaf[..., None], batch_axes)
        parts += [rows.real, rows.imag] if jnp.iscomplexobj(leaf) else [rows]
    return jnp.concatenate(parts, axis=-1)


def positive_or(values: Array, fallback: Any) -> Array:
    return jnp.where((values > 0) & jnp.isfinite(values), values, fallback)


def power_of_two(sizes: Array) -> Array:
    """A unit near each size (1 for zero), by which values can be scaled without rounding."""
    sizes = positive_or(jax.lax.stop_gradient(sizes), 1)
    width = jnp.finfo(sizes.dtype)
    bits = jax.lax.bitcast_convert_type(sizes, f"int{width.bits}")
    exponent_only = jax.lax.bitcast_convert_type(bits >> width.nmant << width.nmant, sizes.dtype)
    return positive_or(exponent_only, 1)


def columns_of(operator: Callable[[Array], PyTree], like: Array) -> PyTree:
    """A linear operator applied to each unit vector, stacked along a new first axis."""
    return jax.vmap(operator)(jnp.eye(like.size, dtype=like.dtype))


def by_columns(operator: Callable[[Array], PyTree], like: Array) -> PyTree:
    """As `columns_of`, one at a time, so that memory is that of one product."""
    return jax.lax.map(operator, jnp.eye(like.size, dtype=like.dtype))


def has_forward_mode(function: Callable[[Array], PyTree], x: Array) -> bool:
    """False for a function with only a reverse-mode rule, as ODE solvers often have."""
    try:
        jax.eval_shape(jax.vmap(lambda v: jax.jvp(function, (x,), (v,))), x[None])
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        return False
    return True


def value_and_jacobian(function: Callable[[Array], PyTree], x: Array) -> tuple[PyTree, PyTree]:
    """The value, and the derivative by each entry of x stacked along a new first axis."""
    try:
        push = jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))
        return push(jnp.eye(x.size, dtype=x.dtype))
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
    # The function has only a reverse-mode rule, as ODE solvers often do.
    jacobian = jax.jacrev(function)(x)
    return function(x), jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian)


def equilibrated(matrix: Array) -> tuple[Array, Array]:
    """D⁻¹ A D⁻¹, with unit diagonal, and D."""
    scale = positive_or(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))), 1)
    return matrix / scale / scale[:, None], scale


def solve_symmetric(matrix: Array, rhs: Array) -> Array:
    """Solve A x = b, leaving out directions in which A is zero to working precision."""
    scaled, scale = equilibrated(matrix)
    values, vectors = jnp.linalg.eigh(scaled)
    keep = jnp.abs(values) > 8 * epsilon(matrix) * jnp.max(jnp.abs(values), initial=0)
    inverse = jnp.where(keep | jnp.isnan(values), 1 / values, 0)
    return matmul(vectors, inverse * matmul(rhs / scale, vectors)) / scale


def solve_positive(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve A x = b by Cholesky (NaN unless A is positive definite), with the smallest pivot."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    pivot = jnp.min(jnp.diagonal(factor), initial=1) ** 2
    return jax.scipy.linalg.cho_solve((factor, True), rhs), pivot
