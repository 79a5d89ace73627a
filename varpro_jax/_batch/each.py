"""Asking the same of each fit of a batch."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from varpro_jax._batch.lanes import Rows, in_lanes, merged
from varpro_jax._batch.skipping import blank, flattened, unless_skipped, with_batch_shape
from varpro_jax._batch.stored import Stored, read_again
from varpro_jax._batch.workers import Index, adopted, default_chunk, run_in_chunks
from varpro_jax._jax.inputs import PyTree, flatten, is_traced
from varpro_jax._jax.interpreter import to_host
from varpro_jax._jax.namespace import map_rows
from varpro_jax._jax.program import Program, trace
from varpro_jax._jax.running import (
    can_use_host,
    compiled,
    default_platform,
    is_host_only,
    is_tracing,
    run_on_host,
)
from varpro_jax._jax.trees import Packed, take
from varpro_jax._optimize.status import Status
from varpro_jax._uncertainty.posterior import AtSolution, Fitted


def ask_each(fit: Any, function: Callable[..., Any], *batched: PyTree) -> Any:
    """`function(built, fitted, *batched)` of a fit, or of each fit of a batch."""

    def one(built: Packed, found: Packed, *others: PyTree) -> Packed:
        own = built.unpack()
        fitted = Fitted(own.source, *found.unpack())
        if not (fit._may_skip and is_host_only(built) and fitted.status == Status.SKIPPED.value):
            return Packed.of(function(own, fitted, *others))
        # A black box may fail or hang on NaN, so the shapes are learnt at the start.
        task = own.source()
        start = task.problem.coordinates.unflatten(task.start)
        shaped = Packed.of(function(own, fitted._replace(x=start), *others))
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, blank(leaf.dtype)), shaped)

    shape = fit.status.shape
    if not shape and fit._checksums is not None:
        fit = with_its_data(fit)
    inputs = fit._built, Packed.of((fit.x, fit._solved, fit.status)), *batched
    if not shape:
        return one(*inputs).unpack()
    if is_host_only(fit._built):
        found = _one_by_one(one, flattened(inputs, shape), _skipped(fit))
    elif fit._checksums is not None or can_use_host(jax.tree.leaves(inputs)):
        found = _in_chunks(one, flattened(inputs, shape), fit)
    elif fit._may_skip and fit.status.size:
        rows = flattened(inputs, shape)
        found = unless_skipped(lambda own: map_rows(one, *own), rows, _skipped(fit))
    else:  # with the axes as they are, so that a sharded batch stays so
        for _ in shape:
            one = functools.partial(map_rows, one)
        return one(*inputs).unpack()
    return with_batch_shape(found.unpack(), (math.prod(shape),), shape)


def _skipped(fit: Any) -> Any:
    status = fit.status if is_traced(fit.status) else np.asarray(fit.status)
    return status.ravel() == Status.SKIPPED.value


def _one_by_one(one: Callable[..., Packed], inputs: PyTree, skip: np.ndarray) -> Packed:
    rows = jax.tree.map(to_host, inputs)

    def of_part(index: Index) -> Packed:
        return run_on_host(functools.partial(map_rows, one), *take(rows, index))

    if not skip.size:
        return adopted(of_part(slice(0)))
    return adopted(run_in_chunks(of_part, len(skip), skip, 1, True))


@compiled
def _mapped(
    program: Program, shared: list[Any], rows: Rows, parameters: int, on_accelerator: bool
) -> Packed:
    def one(row: Rows) -> Packed:
        return program(merged(shared, row))

    # What loops, as a bootstrap does, would take too long to compile once it is unrolled.
    is_plain = on_accelerator or "while" in program.code.operations
    return jax.vmap(one)(rows) if is_plain else in_lanes(one, rows, parameters)


def _in_chunks(one: Callable[..., Packed], inputs: PyTree, fit: Any) -> Packed:
    """Trace `one` for a single fit, and run that on chunks of the batch, on every core."""
    if is_tracing():
        raise TypeError(
            "With keep_data=False the data stay outside JAX, so the methods of these fits work "
            "only outside jit, vmap and grad."
        )
    built, rest = inputs[0], Packed.of(inputs[1:])
    example, sources = _of_one_fit(built)
    sources += [to_host(leaf) for leaf in rest.dynamic]
    stored = [source for source in sources if isinstance(source, Stored)]
    row = [_row_type(source) for source in sources]
    shared = [None if isinstance(v, jax.ShapeDtypeStruct) else v for v in example.dynamic]
    shared += [None] * len(rest.dynamic)

    def of_leaves(values: list[Any]) -> Packed:
        split = len(example.dynamic)
        others = Packed(values[split:], rest.static).unpack()
        return one(Packed(values[:split], example.static), *others)

    program = trace(of_leaves, merged(shared, row))
    checksums = jax.tree.map(lambda leaf: np.asarray(leaf).ravel(), fit._checksums)
    skip, on_accelerator = _skipped(fit), default_platform() != "cpu"
    is_all_skipped = skip.all()
    estimates = fit._solved.gradient, *fit._solved.theta.coef
    parameters = sum(math.prod(own.shape[fit.status.ndim :]) for own in estimates)

    def of_chunk(index: Index) -> Packed:
        if is_all_skipped:  # only the shapes of the results are wanted, so no data are read
            zeros = [np.zeros((1, *kind.shape), kind.dtype) for kind in row]
            return _mapped(program, shared, zeros, parameters, on_accelerator)
        data = iter(read_again(stored, take(checksums, index)) if stored else ())
        rows = [next(data) if isinstance(s, Stored) else s[index] for s in sources]
        return _mapped(program, shared, rows, parameters, on_accelerator)

    points = max(math.prod(leaf.shape) for leaf in row)
    return adopted(
        run_in_chunks(
            of_chunk, len(skip), skip, default_chunk(points, on_accelerator), on_accelerator
        )
    )


def _of_one_fit(built: Packed) -> tuple[Packed, list[Any]]:
    """One fit's inputs, with only the types of those that are its own, and where those are read."""
    (structure, fixed), rows = built.static, iter(built.dynamic)
    leaves, sources = [], []
    for entry in fixed:
        if entry is None or isinstance(entry.value, Stored):
            sources.append(to_host(next(rows)) if entry is None else entry.value)
            leaves.append(_row_type(sources[-1]))
        else:
            leaves.append(entry.value)
    return Packed.of(structure.unflatten(leaves)), sources


def _row_type(source: Any) -> jax.ShapeDtypeStruct:
    first = source.batch_ndim if isinstance(source, Stored) else 1
    return jax.ShapeDtypeStruct(source.shape[first:], source.dtype)


def with_its_data(fit: Any) -> Any:
    """One fit from a batch that holds no data, with its data, prediction and residual."""
    if fit._checksums is not None:
        if is_traced(fit.status):
            raise TypeError("With keep_data=False, one fit can be taken only outside jit and vmap.")
        fit = dataclasses.replace(fit, _built=_loaded(fit), _checksums=None)
    outputs = fit._run(_outputs)
    return dataclasses.replace(fit, prediction=outputs.prediction, residual=outputs.residual)


def _loaded(fit: Any) -> Packed:
    leaves, structure = flatten(fit._built.unpack())
    stored = [leaf for leaf in leaves if isinstance(leaf, Stored)]
    if _skipped(fit).all():  # its data were never read
        data = iter([np.full((1, *_row_type(s).shape), blank(s.dtype)) for s in stored])
    else:
        data = iter(read_again(stored, jax.tree.map(lambda v: np.asarray(v)[None], fit._checksums)))
    leaves = [next(data)[0] if isinstance(leaf, Stored) else leaf for leaf in leaves]
    return Packed.of(structure.unflatten(leaves))


def _outputs(fitted: Fitted) -> Any:
    at = AtSolution(fitted)
    problem, theta = at.solved_problem, at.solved_theta
    everywhere = problem.final_features(at.x, theta)
    return problem.outputs(at.x, problem.masked(everywhere), everywhere, theta)
