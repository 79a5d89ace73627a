"""Central intervals of Student's t, which JAX lacks."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import with_derivative
from varpro_jax._jax.namespace import frozen, integer, select, while_loop, xp
from varpro_jax._linalg.dense import epsilon
from varpro_jax._linalg.differences import central_difference
from varpro_jax._optimize.bracket import Bracket

_MOST_STEPS = 100


def student_t_half_width(level: Array, dof: Array | float) -> Array:
    """The t with P(|T| ≤ t) = level. dof may be infinite. Differentiable in both."""
    level, dof = xp.broadcast_arrays(level, xp.asarray(dof, level.dtype))
    z = xp.special.ndtri(0.5 + level / 2)
    many = dof > 200
    eta = 1 / xp.where(many, dof, 200)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    fisher = z + eta * (terms[0] + eta * (terms[1] + eta * terms[2]))
    return xp.where(many, fisher, _by_search(level, xp.where(many, 200, dof)))


class _Search(NamedTuple):
    bracket: Bracket  # of log t
    done: Array
    steps: Array


def _by_search(level: Array, dof: Array) -> Array:
    nu, inside = frozen((dof, level))
    eps = epsilon(level)

    def narrow(search: _Search) -> _Search:
        log_t = search.bracket.trial
        tail = xp.special.betainc(nu / 2, 0.5, nu / (nu + xp.exp(2 * log_t)))
        excess = xp.log1p(-inside) - xp.log(tail)  # nearly straight in a heavy tail
        bracket = select(search.done, search.bracket, search.bracket.after(excess, 4))
        is_open = (xp.abs(excess) > 8 * eps) & (bracket.width > 4 * eps * (1 + xp.abs(log_t)))
        return _Search(bracket, search.done | ~is_open, search.steps + 1)

    first = _Search(Bracket.around(xp.ones_like(nu)), xp.zeros(nu.shape, bool), integer(0))
    end = while_loop(lambda s: ~xp.all(s.done) & (s.steps < _MOST_STEPS), narrow, first)
    width = xp.where(xp.isnan(nu + inside), np.nan, xp.exp(end.bracket.last))
    return with_derivative(_width_rule, (level, dof), width)


def _width_rule(inputs: Any, tangents: Any, _: Array) -> Array:
    # JAX has no derivative of betainc in its parameters. The step is long, as betainc is not exact.
    level, dof = inputs
    d_level, d_dof = (0.0 if tangent is None else tangent for tangent in tangents)
    step = epsilon(level) ** 0.25
    room = xp.minimum(level, 1 - level)
    by_level = central_difference(lambda h: _by_search(level + h, dof), step * room)
    by_dof = central_difference(lambda h: _by_search(level, dof + h), step * dof)
    return by_level * d_level + by_dof * d_dof
