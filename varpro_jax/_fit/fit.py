"""`fit`."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax import Array

from varpro_jax._fit.faithful import needs_real_part, with_faithful_args, with_real_part
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import on_host
from varpro_jax._jax.running import run, to_device
from varpro_jax._jax.sharding import on_every_device, require_mesh
from varpro_jax._jax.source import Built, Ready, Source, build, host_value
from varpro_jax._jax.trees import Packed
from varpro_jax._models.penalty import Penalty
from varpro_jax._optimize.constraints import Constraint
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.status import Status, raise_for_bad_values, raise_for_cause, report
from varpro_jax._problem.estimate import Estimates, Inputs, diagnose, estimate, fit_task
from varpro_jax._problem.groups.marks import as_start
from varpro_jax._problem.objective import FitObjective, NanPolicy, objective
from varpro_jax._problem.prior import Prior
from varpro_jax._result.fit import Fit
from varpro_jax._search.record import Record
from varpro_jax._search.search import require_switch, search
from varpro_jax._search.thinning import Sample, Thinned

# A solve is repeated if the model proves this many times more or less noisy where it ends.
_OTHER_NOISE = 10


class Outcome(NamedTuple):
    estimates: Estimates
    built: Built
    record: Record | None

    def diagnose(self, task: Task) -> Iterator[Check]:
        found = self.estimates
        return diagnose(task, found.x, found.status, found.solved.theta)


def _black_box_task(built: Built) -> Any:
    """The task if its model is a black box, and otherwise None."""
    if not isinstance(built.result, Ready):
        return None
    task = built.result()
    return None if task.problem.forward.is_traced else task


def _with_problem(built: Built, problem: Any) -> Built:
    return Built(built.inputs, Ready(dataclasses.replace(built.source(), problem=problem)))


def _ending(found: Estimates) -> tuple[PyTree, Any]:
    return jax.tree.map(host_value, (found.x, found.solved.theta))


def kept_at(built: Built, found: Estimates) -> Built:
    """A black box may change after the fit, so its value and Jacobian at x are kept."""
    if (task := _black_box_task(built)) is None:
        return built
    with on_host():
        return _with_problem(built, task.problem.keeping(*_ending(found)))


def _measured(built: Built, z: Array | None = None) -> Built:
    """With the noise that a black box shows at z, or else at the start."""
    if (task := _black_box_task(built)) is None:
        return built
    with on_host():
        forward = task.problem.forward.measured_at(task.start if z is None else z)
    return _with_problem(built, dataclasses.replace(task.problem, forward=forward))


def _precision(built: Built) -> float:
    return built.source().problem.forward.precision


def _run(source: Source, on_device: bool) -> Estimates:
    check_start = functools.partial(raise_for_cause, source, Task.diagnose)
    return run(estimate, source, before_compiling=check_start, on_device=on_device)


def solved(built: Built, on_device: bool = True) -> tuple[Estimates, Built]:
    """The solve of a task, and the task with what was learnt of its model.

    The steps and the stopping rule need the noise of a black box. It is measured at the start, and
    again at the end if there was any, as fixed decimals are no fixed share of the values.
    """
    first = _measured(built)
    found = _run(first.source, on_device)
    # Far out on the way to infinity a formula cancels, and its noise there would hide the verdict.
    if first is built or found.status == Status.DIVERGED.value:
        return found, first
    if _precision(first) == _precision(built) and found.status == Status.CONVERGED.value:
        return found, first
    with on_host():
        end = built.source().problem.position(*_ending(found))
    last = _measured(built, end)
    if 1 / _OTHER_NOISE < _precision(last) / _precision(first) < _OTHER_NOISE:
        return found, last
    again = _run(Ready(dataclasses.replace(last.source(), start=end)), on_device)
    return again._replace(steps=found.steps + again.steps), last


def _checked_task(inputs: Inputs) -> Built:
    built = build(fit_task, inputs)
    raise_for_bad_values(built.source)
    return built


def _with_best_start(inputs: Inputs, reached: Array | None) -> tuple[Inputs, Record]:
    require_ungrouped(inputs)
    source, thinned = _measured(_checked_task(inputs)).source, None
    if sample := Sample.of(inputs.objective.y):
        with contextlib.suppress(Exception):  # the model may have arrays of the full length
            part = inputs._replace(objective=sample.take(inputs.objective))
            thinned = Thinned(build(fit_task, part).source, sample)
    found = search(source, thinned, reached)
    return inputs._replace(x0=found.x), found.record


def fit_inputs(
    inputs: Inputs, search: bool, reached: Array | None = None, on_device: bool = True
) -> Outcome:
    """The work of `fit` and of `curve_fit`, once they have converted their arguments.

    `reached` is where a fit from the start has got to, if one has run. Estimates that are not
    wanted `on_device` are NumPy's arrays.
    """
    inputs, record = _with_best_start(inputs, reached) if search else (inputs, None)
    built = _checked_task(inputs)
    if needs_real_part(inputs, built):
        built = _checked_task(with_real_part(inputs))
    return Outcome(*solved(built, on_device), record)


def require_ungrouped(inputs: Inputs) -> None:
    if inputs.objective.has_groups(inputs.x0):
        raise ValueError(
            "search=True does not take groups. Search on one typical group, and start from that."
        )


def _on_mesh(reduced: FitObjective, x0: PyTree, mesh: Any) -> FitObjective:
    if mesh is None:
        return reduced
    require_mesh(mesh)
    if not reduced.has_groups(x0):
        raise ValueError("mesh shares groups between devices, and this fit has none.")
    return dataclasses.replace(reduced, y=on_every_device(reduced.y, mesh), mesh=mesh)


def fit(
    model: Any,
    x0: PyTree,
    y: PyTree,
    args: PyTree = None,
    noise: PyTree = None,
    weights: PyTree = None,
    prior: Prior | Penalty | None = None,
    constraint: Constraint | None = None,
    solver: Solver | None = None,
    nan_policy: NanPolicy = "raise",
    *,
    search: bool = False,
    groups: Any = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Fit:
    """Fit y ≈ model(x, args) by maximum likelihood, with the nuisance parameters projected out.

    It minimises −log L(x, θ̄(x)), where θ̄(x) holds the model's coefficients and the noise's unknown
    parameters at their best for that x. The result is differentiable to any order in y, args, the
    weights, bounds and whatever the model closes over, except at a minimum on a kink of the model
    or where its own derivative is NaN. The derivative is then NaN.

    Args:
        model: a function `model(x, args)` whose result is shaped like y, or a model such as
            `vp.Separable`. If JAX cannot trace it, as when it uses NumPy, or if the trace gives
            other values than a real call, its derivatives come from finite differences, and the
            call must be outside `jit`, `vmap` and `grad`.
        x0: the start, any pytree of real or complex numbers: a number, an array, or a dict of
            them. Every number in it is a parameter, integers too. `()` suits a `vp.Separable`
            that is wholly linear.
        y: the data: a real or complex array, or a list or dict of datasets.
        args: passed on to the model. Arrays and floats in it can change without compiling again.
        noise: a noise model for all the datasets, or a list or dict with one for each. None means
            `vp.Gaussian()`: one unknown level, which is ordinary least squares.
        weights: relative weights, which multiply the residual and broadcast against y. A zero
            deletes the point.
        prior: a `vp.Prior` on x, or a `vp.Penalty`, whose weight can be estimated.
        constraint: a set that x must stay in, such as a `vp.Box`.
        solver: None means `vp.LevenbergMarquardt()`, or `vp.ProjectedQuasiNewton()` for a set that
            is no box. A large x, or a `vp.Subspace`, gets `vp.GaussNewtonCG()`.
        nan_policy: "raise" refuses a NaN or masked entry in y, and "omit" deletes that point.
        search: True returns the best minimum that a search finds. x0 then gives the structure and
            one candidate, which wins a tie. The derivative is that of the final local fit.
        groups: a label for each row of y, of any kind and in any order. The model is then written
            for one group, and gets that group's rows of each array in `args` that is as long as y.
            `vp.Local` and `vp.Random` mark the entries of x0 that differ between groups. If x0 has
            such a mark and `groups` is None, each column of y is a group. Labels cannot be traced.
        mesh: a `jax.sharding.Mesh` whose devices share the groups.

    It returns a `vp.Fit`, computed in the wider float type of x0 and y. Called eagerly, it raises
    ValueError for bad input and gives a `vp.ConvergenceWarning` if the solve fails. In compiled
    code it only sets the status.

    NumPy arrays, pandas columns and lists of numbers become arrays, and a data frame in `args`
    becomes a dict of its columns, unless the model then gives other values than on your own
    objects. The model may be NaN at a deleted point, if x has at most 16 entries or the solver is
    `vp.LevenbergMarquardt`.

    >>> t = jnp.linspace(0, 2, 20)
    >>> fit = vp.fit(lambda x, t: x["a"] * jnp.exp(-x["k"] * t), {"a": 1, "k": 1}, 3 * 0.5**t, t)
    >>> bool(fit.success), round(float(fit.x["k"]), 4)
    (True, 0.6931)
    """
    reduced = objective(model, y, args, noise, weights, prior, nan_policy, groups=groups)
    x0 = as_start(x0)
    inputs = Inputs(_on_mesh(reduced, x0, mesh), x0, constraint, solver)
    outcome = fit_inputs(with_faithful_args(inputs, args), require_switch(search))
    found, built, record = outcome
    report(found.status, found.steps, built.source, outcome.diagnose, found.solved.runaway)
    return Fit(*found, Packed.of(kept_at(built, found)), record and to_device(record))
