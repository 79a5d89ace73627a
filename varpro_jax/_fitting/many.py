"""`fit_many`."""

import numbers
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from varpro_jax._fitting.batch import Batch, Rows, all_fits, take
from varpro_jax._fitting.estimate import diagnose
from varpro_jax._fitting.objective import FitObjective, NanPolicy, objective
from varpro_jax._fitting.observations import Observations
from varpro_jax._fitting.prior import Prior
from varpro_jax._fitting.result import Fit
from varpro_jax._fitting.workers import cores, run_in_chunks
from varpro_jax._linalg.checks import raise_first
from varpro_jax._linalg.inputs import PyTree, as_floats, flatten, is_array, is_traced
from varpro_jax._linalg.sharding import mapped_over_devices
from varpro_jax._linalg.staging import Packed, assembled, compiled
from varpro_jax._optimize.constraints import Constraint
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.status import ConvergenceWarning, Status

_BATCHABLE = ("model", "x0", "args", "noise", "weights", "prior", "constraint")
_NAMES = {"y": "ys"}
_CHUNK_POINTS = {False: 2**17, True: 2**23}  # on a CPU, and on an accelerator


def split_inputs(
    reduced: Any, x0: PyTree, constraint: Any, solver: Any, batched: Sequence[str]
) -> tuple[Batch, Rows]:
    assert isinstance(reduced, FitObjective)
    Observations.require_numbers(reduced.y)
    given = {
        name: getattr(reduced, name) for name in ("model", "y", "args", "noise", "weights", "prior")
    }
    given |= {"x0": as_floats(x0), "constraint": constraint, "solver": solver}
    leaves, rows = [], []
    counts: dict[int, str] = {}
    for name, value in sorted(given.items()):
        own = jax.tree.leaves(value)
        differs = [name in batched and is_array(leaf) and leaf.ndim > 0 for leaf in own]
        if name in batched and not any(differs):
            raise ValueError(f"{_NAMES.get(name, name)} needs an array with the fits along axis 0.")
        leaves += [None if d else leaf for leaf, d in zip(own, differs, strict=True)]
        rows += [leaf for leaf, d in zip(own, differs, strict=True) if d]
        counts |= {len(leaf): name for leaf, d in zip(own, differs, strict=True) if d}
    if len(counts) > 1 or 0 in counts:
        found = ", ".join(f"{_NAMES.get(name, name)} has {n}" for n, name in counts.items())
        raise ValueError(
            f"Every batched array needs the same number of fits on axis 0, but {found}."
        )
    return Batch(leaves, flatten(given)[1], reduced.nan_policy), rows


@compiled
def _compiled(batch: Batch, rows: Rows, chunk: int, wide: bool, mesh: Any) -> Packed:
    found = mapped_over_devices(lambda b, own, _: all_fits(b, own, chunk, wide), mesh, batch, rows)
    return take(found, slice(len(rows[0])))


@compiled
def _witness(batch: Batch, row: Rows) -> Any:
    """It is traced if anything is, even what the model closes over."""
    problem, _, start = batch.at_start(row)
    leaves = jax.tree.leaves(eqx.filter(problem, eqx.is_inexact_array))
    return start, [leaf.ravel()[:1] for leaf in leaves]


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


def fit_batch(batch: Batch, rows: Rows, chunk_size: Any, progress: Any, mesh: Any) -> Fit:
    if chunk_size is not None and not (
        isinstance(chunk_size, numbers.Integral) and int(chunk_size) > 0
    ):
        raise ValueError(f"chunk_size must be None or a positive integer, got {chunk_size!r}.")
    device = jax.default_device.value or jax.devices()[0]
    device = mesh.devices.flat[0] if isinstance(mesh, jax.sharding.Mesh) else device
    wide = getattr(device, "platform", device) != "cpu"
    shapes = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in rows]
    data = jax.tree.leaves(batch.one(shapes)[0].objective.y)
    points = sum(np.size(leaf) for leaf in data)
    chunk = int(
        chunk_size or min(max(_CHUNK_POINTS[wide] // max(points, 1), 1), 2**16 if wide else 1024)
    )
    in_one_program = mesh is not None or any(map(is_traced, jax.tree.leaves((batch, rows))))
    if in_one_program or any(map(is_traced, jax.tree.leaves(_witness(batch, take(rows, 0))))):
        if progress:
            raise ValueError(
                "progress needs an eager call without a mesh: compiled code is silent."
            )
        found = _compiled(batch, rows, chunk, wide, mesh)
    else:
        # Fits of several columns use batched LAPACK calls, which take all cores by themselves.
        threads = cores() if not wide and all(np.ndim(leaf) < 2 for leaf in data) else 1
        found = run_in_chunks(batch, rows, chunk, wide, threads, _reporter(progress, len(rows[0])))
    return assembled(Fit, *found.unpack(), _per_fit(batch, rows))


def _per_fit(batch: Batch, rows: Rows) -> Packed:
    """The setups as a pytree whose leaves all have the fits along axis 0."""
    own = {id(leaf) for leaf in rows}

    def spread(leaf: Any) -> Any:
        if id(leaf) in own or not is_traced(leaf):
            return leaf
        own.add(id(copies := jax.numpy.broadcast_to(leaf, (len(rows[0]), *leaf.shape))))
        return copies

    return Packed.of(jax.tree.map(spread, batch.one(rows)[0]), lambda leaf: id(leaf) in own)


def _report(fits: Fit, batch: Batch, rows: Rows) -> None:
    if is_traced(fits.status) or not fits.status.is_fully_addressable:
        return
    counts = np.bincount(np.asarray(fits.status), minlength=len(Status))
    if counts[Status.INVALID_INPUT] == counts.sum():
        setup, x0 = batch.one(take(rows, 0))
        raise_first(diagnose(setup, x0, x0))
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
    prior: Prior | None = None,
    constraint: Constraint | None = None,
    solver: Solver | None = None,
    nan_policy: NanPolicy = "raise",
    *,
    batched: str | Sequence[str] = (),
    chunk_size: int | None = None,
    progress: bool | Callable[[int, int], Any] = False,
    mesh: jax.sharding.Mesh | None = None,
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
    batch, rows = split_inputs(reduced, x0, constraint, solver, ["y", *names])
    try:
        fits = fit_batch(batch, rows, chunk_size, progress, mesh)
    except (TypeError, ValueError) as error:
        if "shape" in str(error):
            error.add_note(
                f"fit_many sees {len(rows[0])} fits, along axis 0 of ys. Other arguments are "
                'shared by all unless `batched` names them, as in batched="x0".'
            )
        raise
    _report(fits, batch, rows)
    return fits
