"""`fit_many`."""

import dataclasses
import itertools
import numbers
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from varpro_jax._fit.batch import Batch, Rows, all_fits, merged
from varpro_jax._fit.fit import kept_at
from varpro_jax._fit.rescue import with_failures_searched
from varpro_jax._fit.result import Fit
from varpro_jax._fit.workers import run_in_chunks
from varpro_jax._jax.inputs import PyTree, as_floats, is_array, is_traced
from varpro_jax._jax.namespace import map_rows, on_host
from varpro_jax._jax.program import trace
from varpro_jax._jax.running import compiled, is_host_only, is_tracing, to_device
from varpro_jax._jax.sharding import mapped_over_devices
from varpro_jax._jax.source import Built, build, copied
from varpro_jax._jax.trees import Packed, take
from varpro_jax._models.penalty import Penalty
from varpro_jax._optimize.constraints import Constraint
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.status import ConvergenceWarning, Status, raise_for_cause
from varpro_jax._problem.estimate import Inputs, estimate, fit_task
from varpro_jax._problem.objective import NanPolicy, objective
from varpro_jax._problem.observations import Observations
from varpro_jax._problem.prior import Prior
from varpro_jax._search.search import require_switch

_BATCHABLE = ("model", "x0", "args", "noise", "weights", "prior", "constraint")
_NAMES = {"y": "ys"}
_CHUNK_POINTS = {False: 2**17, True: 2**23}  # on a CPU, and on an accelerator


class ManyInputs(NamedTuple):
    """The inputs of many fits, and the same as a batch with its rows.

    For a black box there is no program, and the fits run one after another on the host.
    """

    built: Built
    batch: Batch
    rows: Rows


def split_inputs(inputs: Inputs, batched: Sequence[str]) -> ManyInputs:
    Observations.require_numbers(inputs.objective.y)
    inputs = copied(inputs).unpack()
    packed = Packed.of(inputs)
    names = _batched_names(inputs, batched)
    rows = list(itertools.compress(packed.dynamic, names))
    counts = {len(leaf): name for leaf, name in zip(rows, filter(None, names), strict=True)}
    if len(counts) > 1 or 0 in counts:
        found = ", ".join(f"{_NAMES.get(name, name)} has {n}" for n, name in counts.items())
        raise ValueError(
            f"Every batched array needs the same number of fits on axis 0, but {found}."
        )
    shared = [None if name else leaf for leaf, name in zip(packed.dynamic, names, strict=True)]
    row = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in rows]
    try:
        program = _task_program(
            Packed(merged(shared, row), packed.static).unpack(),
            lambda: Packed(merged(shared, take(rows, 0)), packed.static).unpack(),
        )
    except (TypeError, ValueError) as error:
        error.add_note(
            f"fit_many sees {len(rows[0])} fits, along axis 0 of ys. Other arguments are "
            'shared by all unless `batched` names them, as in batched="x0".'
        )
        raise
    return ManyInputs(Built((inputs,), program), Batch(program, shared), rows)


def _task_program(shapes: Inputs, first: Callable[[], Inputs]) -> Any:
    """The program that makes a task, or None for a model that JAX cannot trace."""
    try:
        return trace(fit_task, shapes)
    except Exception:
        if is_tracing() or not is_host_only(Packed.of(build(fit_task, first()))):
            raise
    return None


def _one_by_one(split: ManyInputs, progress: Callable[[int], None]) -> Fit:
    static = Packed.of(split.built.inputs[0]).static

    def one(row: Rows) -> Packed:
        built = build(fit_task, Packed(merged(split.batch.shared, row), static).unpack())
        found = estimate(built.source)
        progress(1)
        return Packed.of((found, Packed.of(kept_at(built, found.x))))

    with on_host():
        found, built = map_rows(one, [np.asarray(leaf) for leaf in split.rows]).unpack()
    fields = *to_device(found), built
    return Fit(*fields)


def _batched_names(inputs: Inputs, batched: Sequence[str]) -> list[str | None]:
    """For each array or float of the inputs, the argument that it belongs to if it is batched."""
    fields = [field.name for field in dataclasses.fields(inputs.objective)]
    arguments = {name: getattr(inputs.objective, name) for name in fields}
    names: list[str | None] = []
    for name, value in (*arguments.items(), *list(inputs._asdict().items())[1:]):
        leaves = Packed.of(value).dynamic
        names += [name if name in batched and np.ndim(leaf) else None for leaf in leaves]
        if name in batched and name not in names:
            raise ValueError(f"{_NAMES.get(name, name)} needs an array with the fits along axis 0.")
    return names


@compiled
def _compiled(batch: Batch, rows: Rows, chunk: int, wide: bool, mesh: Any) -> Packed:
    found = mapped_over_devices(lambda b, own, _: all_fits(b, own, chunk, wide), mesh, batch, rows)
    return take(found, slice(len(rows[0])))


def _reporter(progress: Any, total: int) -> Callable[[int], None]:
    done, shown = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, shown
        done += count
        if callable(progress):
            progress(done, total)
        elif progress and (done == total or time.monotonic() > shown + 0.5):
            shown = time.monotonic()
            print(f"\r{done:,} of {total:,} fits", end="\n" * (done == total), file=sys.stderr)

    return advance


def fit_batch(split: ManyInputs, chunk_size: Any, progress: Any, mesh: Any) -> Fit:
    _, batch, rows = split
    if chunk_size is not None and not (
        isinstance(chunk_size, numbers.Integral) and int(chunk_size) > 0
    ):
        raise ValueError(f"chunk_size must be None or a positive integer, got {chunk_size!r}.")
    if batch.program is None:
        return _one_by_one(split, _reporter(progress, len(rows[0])))
    device = jax.default_device.value or jax.devices()[0]
    device = mesh.devices.flat[0] if isinstance(mesh, jax.sharding.Mesh) else device
    wide = getattr(device, "platform", device) != "cpu"
    points = sum(
        dataset.y.size for dataset in batch.program.code.shapes.problem.observations.datasets
    )
    chunk = int(
        chunk_size or min(max(_CHUNK_POINTS[wide] // max(points, 1), 1), 2**16 if wide else 1024)
    )
    if mesh is not None or is_tracing():
        if progress:
            raise ValueError(
                "progress needs an eager call without a mesh: compiled code is silent."
            )
        found = _compiled(batch, rows, chunk, wide, mesh)
    else:
        found = run_in_chunks(batch, rows, chunk, wide, _reporter(progress, len(rows[0])))
    fields: Any = *found.unpack(), _per_fit(split)
    return Fit(*fields)


def _per_fit(split: ManyInputs) -> Packed:
    """The inputs as a pytree whose leaves all have the fits along axis 0."""
    packed, count = Packed.of(split.built), len(split.rows[0])
    is_row = [leaf is None for leaf in split.batch.shared]
    is_row += [False] * (len(packed.dynamic) - len(is_row))  # the program's constants

    for i, leaf in enumerate(packed.dynamic):
        if is_traced(leaf) and not is_row[i]:
            packed.dynamic[i], is_row[i] = jax.numpy.broadcast_to(leaf, (count, *leaf.shape)), True
    return packed.keeping(is_row)


def _report(fits: Fit) -> None:
    if is_traced(fits.status) or not fits.status.is_fully_addressable:
        return
    counts = np.bincount(np.asarray(fits.status), minlength=len(Status))
    if counts[Status.INVALID_INPUT] == counts.sum():
        raise_for_cause(fits[0]._fitted.source, Task.checks)
    if failed := ", ".join(f"{counts[s]} {s.name}" for s in list(Status)[1:] if counts[s]):
        message = f"Of {counts.sum()} fits, some failed: {failed}. fits.status says which."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def fit_many(
    model: Any,
    x0: PyTree,
    ys: PyTree,
    args: PyTree = None,
    noise: PyTree = None,
    weights: PyTree = None,
    prior: Prior | Penalty | None = None,
    constraint: Constraint | None = None,
    solver: Solver | None = None,
    nan_policy: NanPolicy = "raise",
    *,
    batched: str | Sequence[str] = (),
    chunk_size: int | None = None,
    progress: bool | Callable[[int, int], Any] = False,
    mesh: jax.sharding.Mesh | None = None,
    search: bool = False,
) -> Fit:
    """`vp.fit(model, x0, ys[i], ...)` for every i, as one `Fit` with the fits along axis 0.

    Each fit has its own status, so bad data in one raises nothing and spoils no other. An eager
    call gives one `vp.ConvergenceWarning` that counts the failures. It uses every core, whereas
    under `jit` or `grad` each device runs one chunk at a time.

    Args:
        ys: the data, with the fits along axis 0 of every array.
        batched: the other arguments whose arrays have the fits along axis 0: any of "x0", "args",
            "weights", "noise", "prior", "constraint" and "model". Scalars in them are shared.
        chunk_size: how many fits are in working memory at once, per core. None chooses by size.
        progress: True writes a count to standard error, and a function gets `(done, total)`.
        mesh: a `jax.sharding.Mesh` whose devices share the fits.
        search: True searches, as `vp.fit` does, for each fit that failed.

    The other arguments are those of `vp.fit`.

    >>> t, rates = jnp.linspace(0, 2, 20), jnp.array([0.5, 1.0, 2.0])
    >>> decay = vp.Separable(lambda rate, t: jnp.exp(-rate * t)[:, None])
    >>> fits = vp.fit_many(decay, 0.7, 3 * jnp.exp(-rates[:, None] * t), t)
    >>> fits.x.round(4).tolist(), bool(fits[0].success)
    ([0.5, 1.0, 2.0], True)
    """
    names = [batched] if isinstance(batched, str) else list(batched)
    if unknown := [name for name in names if name not in _BATCHABLE]:
        raise ValueError(f"batched may name {', '.join(_BATCHABLE)}, got {unknown[0]!r}.")
    if isinstance(ys, list | tuple) and all(is_array(y) and y.ndim == 1 for y in ys):
        raise ValueError("A list holds the datasets of one fit. Join curves with numpy.stack(ys).")
    reduced = objective(model, ys, args, noise, weights, prior, nan_policy)
    split = split_inputs(Inputs(reduced, as_floats(x0), constraint, solver), ["y", *names])
    fits = fit_batch(split, chunk_size, progress, mesh)

    def fit_from(starts: PyTree) -> Fit:
        own = split_inputs(Inputs(reduced, starts, constraint, solver), ["y", "x0", *names])
        return fit_batch(own, chunk_size, False, mesh)

    if require_switch(search):
        fits = with_failures_searched(fits, fit_from)
    _report(fits)
    return fits
