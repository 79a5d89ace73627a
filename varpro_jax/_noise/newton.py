"""Parameters of a density that have no closed form, found by the library's own Newton solver."""

from collections.abc import Callable

from jax import Array

from varpro_jax._jax.namespace import TRUE
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.derivative import differentiable
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.problem import Infimum
from varpro_jax._optimize.solvers.damped import Newton
from varpro_jax._optimize.status import Status

Objective = Callable[[Array], Array]  # a pytree, whose leaves are all that it depends on

_NEWTON = Newton()


def _problem(objective: Objective, like: Array) -> Infimum:
    return Infimum(Coordinates.of(like, like.dtype), objective)


def minimum(objective: Objective, start: Array, region: Region) -> tuple[Array, Array]:
    """The minimiser, without derivatives, and whether it was found."""
    best = Task(_problem(objective, start), region, _NEWTON, start, None).run().best
    return best.x, best.status == Status.CONVERGED


def followed_minimum(objective: Objective, found: Array, region: Region) -> Array:
    """A minimiser that was found, as a differentiable function of the objective's leaves."""
    return differentiable(_problem(objective, found), region, found, None, TRUE)
