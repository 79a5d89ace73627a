"""`fit`."""

import contextlib
import dataclasses
from typing import Any

import jax

from varpro_jax._fit.result import Fit
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import on_host
from varpro_jax._jax.running import run, to_device
from varpro_jax._jax.sharding import on_every_device, require_mesh
from varpro_jax._jax.source import Built, Ready, build, host_value
from varpro_jax._jax.trees import Packed
from varpro_jax._models.penalty import Penalty
from varpro_jax._optimize.constraints import Constraint
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.status import raise_for_bad_values, raise_for_cause, report
from varpro_jax._problem.estimate import Estimates, Inputs, diagnose, estimate, fit_task
from varpro_jax._problem.groups.marks import as_start
from varpro_jax._problem.objective import FitObjective, NanPolicy, objective
from varpro_jax._problem.prior import Prior
from varpro_jax._search.record import Record
from varpro_jax._search.search import require_switch, search
from varpro_jax._search.thinning import Sample, Thinned


def kept_at(built: Built, found: Estimates) -> Built:
    """A black box may change after the fit, so its value and Jacobian at x are kept."""
    if not isinstance(built.result, Ready):
        return built
    task = built.result()
    if task.problem.forward.is_traced:
        return built
    with on_host():
        problem = task.problem.keeping(*jax.tree.map(host_value, (found.x, found.solved.theta)))
    return Built(built.inputs, Ready(dataclasses.replace(task, problem=problem)))


def _with_best_start(inputs: Inputs) -> tuple[Inputs, Record]:
    source, thinned = build(fit_task, inputs).source, None
    raise_for_bad_values(source)
    if sample := Sample.of(inputs.objective.y):
        with contextlib.suppress(Exception):  # the model may have arrays of the full length
            part = inputs._replace(objective=sample.take(inputs.objective))
            thinned = Thinned(build(fit_task, part).source, sample)
    found = search(source, thinned)
    return inputs._replace(x0=found.x), to_device(found.record)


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
            `vp.Separable`. If JAX cannot trace it, as when it uses NumPy, its derivatives come
            from finite differences, and the call must be outside `jit`, `vmap` and `grad`.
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
    becomes a dict of its columns. The model may be NaN at a deleted point, if x has at most 16
    entries or the solver is `vp.LevenbergMarquardt`.

    >>> t = jnp.linspace(0, 2, 20)
    >>> fit = vp.fit(lambda x, t: x["a"] * jnp.exp(-x["k"] * t), {"a": 1, "k": 1}, 3 * 0.5**t, t)
    >>> bool(fit.success), round(float(fit.x["k"]), 4)
    (True, 0.6931)
    """
    reduced = objective(model, y, args, noise, weights, prior, nan_policy, groups=groups)
    x0 = as_start(x0)
    inputs, record = Inputs(_on_mesh(reduced, x0, mesh), x0, constraint, solver), None
    if require_switch(search):
        require_ungrouped(inputs)
        inputs, record = _with_best_start(inputs)
    built = build(fit_task, inputs)
    source = built.source
    raise_for_bad_values(source)
    found = run(estimate, source, before_compiling=lambda: raise_for_cause(source, Task.diagnose))
    ending = found.x, found.status, found.solved.theta
    runaway = found.solved.runaway
    report(found.status, found.steps, source, lambda task: diagnose(task, *ending), runaway)
    return Fit(*found, Packed.of(kept_at(built, found)), record)
