"""Any Optax optimizer as a solver."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._jax import fingerprint
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import choose, in_jax
from varpro_jax._jax.running import kernel
from varpro_jax._jax.trees import Node, as_function, static, with_dtypes_of
from varpro_jax._linalg.dense import sum_of_squares
from varpro_jax._optimize.constraints import Region
from varpro_jax._optimize.line_search import Wolfe
from varpro_jax._optimize.problem import Point, Problem
from varpro_jax._optimize.solvers.base import Solver, as_count
from varpro_jax._optimize.solvers.search import SearchSolver, View


class _Traced(Node):
    """An optimizer with the fingerprint of its update, which may read values that change."""

    given: Any
    key: fingerprint.Key = static()


class Optax(SearchSolver):
    """An Optax optimizer, stepped until the common stopping rule holds.

    The optimizer sees x as your pytree in your units, so masks and learning rates keep their
    meaning. In a fit with one Gaussian noise level it sees the gradient of half the sum of squared
    weighted residuals. Steps are projected on any constraint, and one that makes the function NaN
    is retried shorter.

    Args:
        optimizer: an Optax gradient transformation, such as `optax.adam(0.1)`.
        rtol, max_steps: as for `vp.LBFGS`.

    >>> import optax
    >>> sol = vp.minimize(lambda x, _: (x - 2) ** 2, 0.0, solver=vp.Optax(optax.adam(0.1)))
    >>> round(float(sol.x), 4)
    2.0
    """

    wolfe: ClassVar[Wolfe] = Wolfe(-np.inf, np.inf)  # its steps may go uphill

    optimizer: Any = eqx.field(converter=lambda parts: jax.tree.map(as_function, parts))
    max_steps: Any = eqx.field(default=10_000, converter=as_count, kw_only=True)

    def __check_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                "optimizer must be an Optax optimizer such as optax.adam(0.01), "
                f"got {type(self.optimizer).__name__}."
            )

    def prepared(self, problem: Problem, region: Region) -> Solver:
        import optax

        def one_update(z: Array) -> Any:
            params = problem.coordinates.unravel(z, keep_others=False)
            extra = {"value": z[0], "grad": params, "value_fn": sum_of_squares}
            optimizer = optax.with_extra_args_support(self.optimizer)
            return optimizer.update(params, optimizer.init(params), params, **extra)

        with in_jax():
            key = fingerprint.of_function(one_update, problem.coordinates.unit)
        return eqx.tree_at(lambda solver: solver.optimizer, self, _Traced(self.optimizer, key))

    def restart(self, view: View, point: Point, memory: Any) -> Any:
        # Schedules and moments outlive a change of the view's scale.
        return _first_state(self, view, point) if memory is None else memory

    def learn(self, view: View, old: Point, new: Point, memory: Any) -> Any:
        # Gradients where terms coincide are mostly rounding, and huge; moments must not keep them.
        has_parted = old.degenerate & ~new.degenerate
        return choose(has_parted, lambda: _first_state(self, view, new), memory)

    def direction(self, view: View, point: Point, memory: Any) -> tuple[Array, Any]:
        return _update(self, view, point, memory)


def _params(view: View, point: Point) -> PyTree:
    coordinates = view.problem.coordinates
    return coordinates.unravel(point.x * coordinates.unit, keep_others=False)


@kernel
def _first_state(solver: Optax, view: View, point: Point) -> Any:
    return solver.optimizer.given.init(_params(view, point))


@kernel
def _update(solver: Optax, view: View, point: Point, state: Any) -> tuple[Array, Any]:
    import optax  # deferred: it takes a second, and only its users should wait

    problem, coordinates = view.problem, view.problem.coordinates

    def value(params: PyTree) -> Array:  # for an optimizer with a line search of its own
        x = view.region.project(coordinates.flatten(params))
        return problem.solved_value(x, point.warm_start) * problem.value_unit

    gradient = point.gradient * problem.value_unit / coordinates.unit
    gradient = coordinates.unravel(gradient, keep_others=False)
    updates, onward = optax.with_extra_args_support(solver.optimizer.given).update(
        gradient,
        state,
        _params(view, point),
        value=point.value * problem.value_unit,
        grad=gradient,
        value_fn=value,
    )
    step = view.region.project(point.x + coordinates.flatten(updates)) - point.x
    return step / view.scale, with_dtypes_of(state, onward)
