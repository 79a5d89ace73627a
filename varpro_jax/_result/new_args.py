"""A fitted model at new `args`, as it was when it was fitted.

A fit keeps the traced model, but that takes only args of the shapes that it was traced with. For
other shapes the user's function is traced again, if it still computes the same. If it has changed,
the kept program serves a piece of the new points at a time, provided that each point stands alone.
"""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from varpro_jax._forward.traced import trace_features
from varpro_jax._jax.checked import faithful_args, holds_verbatim, verbatim_args
from varpro_jax._jax.inputs import PyTree, as_args, is_array, is_traced
from varpro_jax._jax.program import Bound, Program, UntraceableError, is_same
from varpro_jax._jax.running import is_host_only, is_tracing, run, run_on_host
from varpro_jax._jax.source import Built, host_value
from varpro_jax._jax.trees import Packed
from varpro_jax._models.base import Model
from varpro_jax._problem.objective import FitObjective
from varpro_jax._uncertainty import errors
from varpro_jax._uncertainty.posterior import Fitted

_CHANGED = (
    "The model has changed since this fit, or something that it reads has, and what the fit kept "
    "of it does not suit these args. Pass args shaped like those of the fit, or fit again."
)


class _Kept(NamedTuple):
    program: Program
    args: PyTree  # that it takes
    has_changed: bool


def at_args(fit: Any, args: PyTree, algorithm: Callable[..., Any], *options: Any) -> Any:
    """`algorithm(fitted, program, *options)` for each fit, with the model's program at `args`."""
    objective = fit._inputs.objective
    objective.as_model()  # refuses an implicit model
    if args is None:
        return fit._run(algorithm, None, *options)
    args = _converted(fit, args)
    if is_host_only(fit._built):
        return fit._run(algorithm, args, *options)

    def traced_anew(built: Built, fitted: Fitted) -> Any:
        program = _traced(built.inputs[0].objective, args, fitted.x)
        return run(algorithm, fitted, program, *options)

    kept = _kept(fit)
    if kept is None:
        return fit._each(traced_anew)
    if not kept.has_changed:
        # A trace can be as it was while a real call is not, as JAX keeps what a `jit` first read.
        with contextlib.suppress(UntraceableError):
            return fit._each(traced_anew)
    return _from_kept(fit, kept.program, kept.args, args, algorithm, options)


def _converted(fit: Any, args: PyTree) -> PyTree:
    """With the user's own tables, if the model tells them from their conversions."""
    objective = fit._inputs.objective
    if holds_verbatim(objective.args):
        return verbatim_args(args)
    if fit.status.ndim:
        return as_args(args)

    def features(args: PyTree) -> Any:
        x = jax.tree.map(host_value, fit.x)
        return _model(objective).features(x, args, jax.tree.structure(objective.y))

    return faithful_args(features, args, as_args(args))


def _model(objective: FitObjective) -> Model:
    """As it was traced: a penalty whose weight is estimated had the weight 1."""
    if (penalty := objective.penalty) is not None and penalty.weight is None:
        objective = objective.with_weight(1.0)
    return objective.as_model()


def _traced(objective: FitObjective, args: PyTree, x: PyTree) -> Bound:
    structure = jax.tree.structure(objective.y)
    return trace_features(_model(objective), args, x, structure, objective.dtype(x))


def _kept(fit: Any) -> _Kept | None:
    """The model's program as it was, if there is any need to ask."""
    if is_tracing() and any(map(is_traced, jax.tree.leaves(fit))):
        return None  # the fit is part of the same trace
    if not fit.status.size:
        return None  # there is nothing to be wrong
    with jax.core.eval_context():
        while fit.status.ndim:
            fit = fit[0]
        objective = fit._inputs.objective
        kept = run_on_host(lambda source: source().problem.forward.program, fit._fitted.source)
        try:
            now = _traced(objective, _typed_like(objective, kept), fit.x)
        except Exception:  # whatever it reads may be gone
            return _Kept(kept.program, objective.args, True)
    return _Kept(kept.program, objective.args, not is_same(now.program, kept.program))


def _typed_like(objective: FitObjective, kept: Bound) -> PyTree:
    """The args as they were traced. Passing through `jit` can make an array of a Python number."""
    first = len(Packed.of(_model(objective)).dynamic)
    packed = Packed.of(objective.args)
    types = kept.code.input_types[first : first + len(packed.dynamic)]
    leaves = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    return Packed(leaves, packed.static).unpack()


def _from_kept(
    fit: Any, program: Program, old: PyTree, new: PyTree, algorithm: Any, options: tuple[Any, ...]
) -> Any:
    def at(args: PyTree, algorithm: Callable[..., Any], *options: Any) -> Any:
        def one(built: Built, fitted: Fitted) -> Any:
            bound = program.with_first(_model(built.inputs[0].objective), args)
            return run(algorithm, fitted, bound, *options)

        return fit._each(one)

    before, after = Packed.of(old), Packed.of(new)
    if before.static != after.static:
        raise ValueError(_CHANGED)
    pairs = list(zip(before.dynamic, after.dynamic, strict=True))
    differs = [np.shape(a) != np.shape(b) for a, b in pairs]
    if not any(differs):
        return at(new, algorithm, *options)
    axis = fit.status.ndim
    shapes = {(np.shape(a)[:1], np.shape(b)[:1]) for a, b in itertools.compress(pairs, differs)}
    if len(shapes) > 1 or not is_array(fit.prediction):
        raise ValueError(_CHANGED)
    ((had, wanted),) = shapes
    if not had or had != fit.prediction.shape[axis : axis + 1]:
        raise ValueError(_CHANGED)
    length, count = had[0], wanted[0] if wanted else 1

    def points(packed: Packed, index: np.ndarray) -> PyTree:
        leaves = zip(packed.dynamic, differs, strict=True)
        taken = [jnp.atleast_1d(v)[index] if d else v for v, d in leaves]
        return Packed(taken, packed.static).unpack()

    sample = np.arange(length)[::-1] // 2
    whole, part = (at(args, errors.predict) for args in (old, points(before, sample)))
    if not np.allclose(np.take(np.asarray(whole), sample, axis), part, 1e-5, 0, equal_nan=True):
        raise ValueError(_CHANGED)

    def piece(first: int) -> Any:
        index = np.minimum(first + np.arange(length), count - 1)
        own = [v[index] if np.shape(v)[:1] == (count,) else v for v in options]
        return at(points(after, index), algorithm, *own)

    def joined(*pieces: Any) -> Any:
        return jnp.take(jnp.concatenate(pieces, axis), jnp.arange(count) if wanted else 0, axis)

    return jax.tree.map(joined, *map(piece, range(0, count, length)))
