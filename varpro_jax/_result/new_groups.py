"""A fit with groups at new `args`: for named groups, for every column, or for the population."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from varpro_jax._jax.checked import holds_verbatim, verbatim_args
from varpro_jax._jax.inputs import PyTree, as_args, is_traced
from varpro_jax._jax.namespace import in_jax, on_host
from varpro_jax._jax.program import is_same
from varpro_jax._jax.running import is_host_only, is_tracing, run, run_on_host
from varpro_jax._jax.source import Built, build
from varpro_jax._problem.estimate import fit_task
from varpro_jax._problem.groups.expansion import NewPoints
from varpro_jax._problem.groups.grouping import Grouping, codes_among
from varpro_jax._problem.groups.tracing import GroupModel
from varpro_jax._uncertainty.solution import Fitted

_CHANGED = "The model has changed since this fit, or something that it reads has. Fit again."


def at_groups(
    fit: Any, args: PyTree, groups: Any, algorithm: Callable[..., Any], *options: Any
) -> Any:
    """`algorithm(fitted, points, *options)` for each fit."""
    if args is None and groups is None:
        return fit._run(algorithm, None, *options)
    _require_unchanged(fit)
    names, objective = fit.groups.names, fit._inputs.objective
    args = verbatim_args(args) if holds_verbatim(objective.args) else as_args(args)
    if groups is None:
        members = None
    elif np.ndim(groups) == 0:
        members = codes_among([groups.item() if hasattr(groups, "item") else groups], names)[0]
    else:
        members = Grouping.of(groups, names)
    if args is None and objective.groups is not None and np.ndim(groups) == 0:
        raise ValueError("Give args too, for the points at which that group's curve is wanted.")

    def one(built: Built, fitted: Fitted) -> Any:
        own = built.inputs[0].objective
        given = fitted, own.as_model(), own.args if args is None else args, members
        with on_host() if is_host_only(fit._built) else in_jax():
            points = _new_points(*given, own.groups is None, len(names))
        return run(algorithm, fitted, points, *options)

    return fit._each(one)


def _new_points(
    fitted: Fitted, model: Any, args: PyTree, members: Any, has_columns: bool, count: int
) -> NewPoints:
    problem, theta = fitted.source().problem, fitted.solved.theta
    layout, example = problem.layout, problem.forward.groups.example
    start = None
    if not example.is_traced:
        start = layout.vectors(theta.z, theta.blocks.x)[0, : layout.one.unit.size]
    each = GroupModel(model, layout.one, example.region, start)
    if isinstance(members, Grouping):
        return NewPoints(each.on_rows(args, members, problem.forward.groups), True)
    has_effects = members is not None
    if members is None:
        has_own = len(layout.is_local) > layout.effect_count
        if has_own and not has_columns:
            raise ValueError(
                "Each group has parameters of its own, so say whose curve is wanted. Pass groups= "
                "with one label, or with a label for each new point."
            )
        is_one = not has_columns or (layout.effect_count and not has_own)
        members = np.int32(0) if is_one else np.arange(count, dtype=np.int32)
    groups = each.on_columns(args, members, count, problem.forward.groups)
    return NewPoints(groups, has_effects)


def _require_unchanged(fit: Any) -> None:
    """The model is about to be traced or called anew, and must still be that of the fit."""
    if (is_tracing() and any(map(is_traced, jax.tree.leaves(fit)))) or not fit.status.size:
        return
    with jax.core.eval_context():
        while fit.status.ndim:
            fit = fit[0]
        then = run_on_host(lambda source: source().problem.forward, fit._fitted.source)
        if not then.is_traced:  # a black box checks itself when it is called somewhere new
            with on_host():
                then.groups.example(0.999 * then.groups.example.kept.z)
            return
        now = run_on_host(lambda s: s().problem.forward, build(fit_task, fit._inputs).source)
    if not is_same(now.groups.example.program.program, then.groups.example.program.program):
        raise ValueError(_CHANGED)
