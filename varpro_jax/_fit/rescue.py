"""The search for those fits of a batch that failed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from varpro_jax._batch.workers import Index, run_in_chunks
from varpro_jax._jax.inputs import PyTree, is_traced
from varpro_jax._jax.namespace import frozen, map_rows
from varpro_jax._jax.running import is_tracing, run_on_host, to_device
from varpro_jax._jax.source import Ready
from varpro_jax._jax.trees import Packed
from varpro_jax._optimize.status import Status
from varpro_jax._problem.estimate import Estimates, estimate
from varpro_jax._result.fit import Fit
from varpro_jax._search.record import Record
from varpro_jax._search.search import search


def _needs_search(status: Any) -> Any:
    was_tried = (status != Status.INVALID_INPUT.value) & (status != Status.SKIPPED.value)
    return was_tried & (status != Status.CONVERGED.value)


def _estimate_from(source: Any, x: PyTree) -> Estimates:
    task = source()
    return estimate(Ready(dataclasses.replace(task, start=task.problem.coordinates.flatten(x))))


def _one_at_a_time(fits: Fit) -> Fit:
    """In an eager call, the other fits stay as they are."""
    failed = _needs_search(np.asarray(fits.status))
    if not failed.any():
        return fits

    def searched(number: Any) -> Packed:
        source = fits[int(number)]._fitted.source
        x, _, record = search(source)
        again = run_on_host(_estimate_from, source, x)
        if fits.prediction is None:
            again = again._replace(prediction=None, residual=None)
        return Packed.of((again, record))

    def of_chunk(index: Index) -> Packed:
        (number,) = np.r_[index]
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], searched(number))

    again, records = run_in_chunks(of_chunk, len(failed), ~failed, 1, True).unpack()
    names = ["_solved" if name == "solved" else name for name in Estimates._fields]
    before = (
        Estimates(*(getattr(fits, name) for name in names)),
        jax.tree.map(np.zeros_like, records),
    )
    merged = Packed.of(before)
    merged.dynamic = [np.array(leaf) for leaf in merged.dynamic]
    for old, new in zip(merged.dynamic, Packed.of((again, records)).dynamic, strict=True):
        old[failed] = new[failed]
    estimates, records = to_device(merged.unpack())
    return dataclasses.replace(fits, **dict(zip(names, estimates, strict=True)), _search=records)


def with_failures_searched(fits: Fit, fit_from: Callable[[PyTree], Fit]) -> Fit:
    """`fit_from` fits the whole batch again, from a start for each fit."""
    if not is_tracing() and not is_traced(fits.status):
        return _one_at_a_time(fits)

    def start_of(built: Packed, status: Any) -> Packed:
        source = built.unpack().source

        def searched() -> Packed:
            found = search(source)
            return Packed.of((found.x, found.record))

        def given() -> Packed:
            task = source()
            record = Record.of_none(task.start)
            return Packed.of((task.problem.coordinates.unflatten(task.start), record))

        return jax.lax.cond(_needs_search(status), searched, given)

    rows = frozen((fits._built, jnp.asarray(fits.status)))
    starts, records = map_rows(start_of, *rows, together=False).unpack()
    return dataclasses.replace(fit_from(starts), _search=records)
