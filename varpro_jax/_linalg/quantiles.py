"""Central intervals of Student's t, which JAX lacks."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, ndtri

from varpro_jax._linalg.rules import lasting


def student_t_half_width(level: Array, dof: Array | float) -> Array:
    """The t with P(|T| ≤ t) = level. dof may be infinite. Differentiable in both."""
    level, dof = jnp.broadcast_arrays(level, jnp.asarray(dof, level.dtype))
    z = ndtri(0.5 + level / 2)
    many = dof > 200
    eta = 1 / jnp.where(many, dof, 200)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    fisher = z + eta * (terms[0] + eta * (terms[1] + eta * terms[2]))
    return jnp.where(many, fisher, _by_bisection(level, jnp.where(many, 200, dof)))


@lasting(jax.custom_jvp)
def _by_bisection(level: Array, dof: Array) -> Array:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        short = betainc(dof / 2, 0.5, dof / (dof + jnp.exp(2 * middle))) > 1 - level
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    logs = jax.lax.fori_loop(0, 56, halve, (jnp.full_like(level, -20), jnp.full_like(level, 40)))
    return jnp.exp(logs[1])


@_by_bisection.def_jvp
def _by_bisection_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # JAX has no derivative of betainc in its parameters, so these are central differences.
    (level, dof), (d_level, d_dof) = primals, tangents
    h = jnp.finfo(level.dtype).eps ** 0.25
    dl = h * jnp.minimum(level, 1 - level)
    by_level = (_by_bisection(level + dl, dof) - _by_bisection(level - dl, dof)) / (2 * dl)
    by_dof = (_by_bisection(level, dof * (1 + h)) - _by_bisection(level, dof * (1 - h))) / (
        2 * h * dof
    )
    return _by_bisection(level, dof), by_level * d_level + by_dof * d_dof
