"""The inputs of many fits, split into what they share and the rows that differ."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from varpro_jax._batch.lanes import Batch, Rows, merged
from varpro_jax._batch.skipping import flattened
from varpro_jax._batch.stored import Stored, with_types
from varpro_jax._fit.faithful import needs_real_part, with_faithful_args, with_real_part
from varpro_jax._jax.inputs import PyTree, is_traced
from varpro_jax._jax.program import trace
from varpro_jax._jax.running import is_host_only, is_tracing
from varpro_jax._jax.source import Built, build, copied
from varpro_jax._jax.trees import Packed
from varpro_jax._problem.estimate import Inputs, fit_task


class ManyInputs(NamedTuple):
    """The inputs of many fits, and the same as a batch with its rows.

    The fits are along one axis, except in a `Stored`. For a black box there is no program, and the
    fits run one after another on the host.
    """

    built: Built
    batch: Batch
    rows: Rows

    @property
    def size(self) -> int:
        first = self.rows[0]
        return first.fits if isinstance(first, Stored) else len(first)

    def inputs_of(self, row: Rows) -> Inputs:
        """Those of the fit that has this row."""
        return _with_row(self.built.inputs[0], self.batch.shared, row)

    def per_fit(self) -> Packed:
        """The inputs as a pytree whose leaves all have the fits along axis 0."""
        packed = Packed.of(self.built)
        everything = zip(merged(self.batch.shared, self.rows), self.batch.shared, strict=True)
        is_row = [shared is None for leaf, shared in everything if not isinstance(leaf, Stored)]
        is_row += [False] * (len(packed.dynamic) - len(is_row))  # the program's constants
        for i, leaf in enumerate(packed.dynamic):
            if is_traced(leaf) and not is_row[i]:
                packed.dynamic[i] = jax.numpy.broadcast_to(leaf, (self.size, *leaf.shape))
                is_row[i] = True
        return packed.keeping(is_row)


def read_rows(rows: Rows, index: Any) -> Rows:
    return [leaf.read(index) if isinstance(leaf, Stored) else leaf[index] for leaf in rows]


def _with_row(inputs: Inputs, shared: list[Any], row: Rows) -> Inputs:
    return Packed(merged(shared, row), Packed.of(with_types(inputs)).static).unpack()


def batch_shape(inputs: Inputs, batched: Sequence[str], ndim: int) -> tuple[int, ...]:
    """The leading axes that the batched arrays have in common."""
    typed = with_types(inputs)
    pairs = zip(Packed.of(typed).dynamic, _batched_names(typed, batched), strict=True)
    shapes = {leaf.shape[:ndim]: name for leaf, name in pairs if name}
    shape = next(iter(shapes))
    if len(shapes) == 1 and len(shape) == ndim and all(shape):
        return shape
    found = ", ".join(f"{name} has {s[0] if ndim == 1 else s}" for s, name in shapes.items())
    axes = "axis 0" if ndim == 1 else f"each of its first {ndim} axes"
    raise ValueError(f"Every batched array needs the same number of fits on {axes}, but {found}.")


def split_inputs(
    inputs: Inputs, batched: Sequence[str], given_args: PyTree, ndim: int = 1
) -> ManyInputs:
    """`batched` names the arguments whose arrays have the fits along their first `ndim` axes.

    `given_args` are the args before their conversion. An eager call checks the model by real calls
    for the first fit, as `fit` does.
    """
    shape = batch_shape(inputs, batched, ndim)
    inputs = copied(inputs).unpack()
    stored = iter([leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Stored)])
    typed = with_types(inputs)
    packed, shared, rows, row = Packed.of(typed), [], [], []
    for leaf, name in zip(packed.dynamic, _batched_names(typed, batched), strict=True):
        shared.append(None if name else leaf)
        if name:
            row.append(jax.ShapeDtypeStruct(leaf.shape[ndim:], leaf.dtype))
            is_stored = isinstance(leaf, jax.ShapeDtypeStruct)
            rows.append(next(stored) if is_stored else flattened(leaf, shape))

    def with_row(own: Rows) -> Inputs:
        return Packed(merged(shared, own), packed.static).unpack()

    try:
        is_black_box = False
        if not is_tracing():
            first = with_row([np.asarray(own)[0] for own in read_rows(rows, slice(0, 1))])
            faithful = with_faithful_args(inputs, None if "args" in batched else given_args, first)
            if faithful is not inputs:
                return split_inputs(faithful, batched, None, ndim)
            built = build(fit_task, first)
            if needs_real_part(first, built):
                return split_inputs(with_real_part(inputs), batched, None, ndim)
            is_black_box = is_host_only(Packed.of(built))
        program: Any = None if is_black_box else trace(fit_task, with_row(row))
    except (TypeError, ValueError) as error:
        axes = "axis 0" if ndim == 1 else f"the first {ndim} axes"
        error.add_note(
            f"fit_many sees {math.prod(shape)} fits, along {axes} of ys. For an image, pass "
            "batch_ndim=2. Other arguments are shared by all unless `batched` names them, as in "
            'batched="x0".'
        )
        raise
    return ManyInputs(Built((with_row(rows),), program), Batch(program, shared), rows)


def _batched_names(inputs: Inputs, batched: Sequence[str]) -> list[str | None]:
    """For each array or float of the inputs, the argument that it belongs to if it is batched."""
    fields = [field.name for field in dataclasses.fields(inputs.objective)]
    arguments = {name: getattr(inputs.objective, name) for name in fields}
    names: list[str | None] = []
    for name, value in (*arguments.items(), *list(inputs._asdict().items())[1:]):
        shown = "ys" if name == "y" else name
        leaves = Packed.of(value).dynamic
        names += [shown if name in batched and getattr(v, "shape", None) else None for v in leaves]
        if name in batched and shown not in names:
            raise ValueError(f"{shown} needs an array with the fits along axis 0.")
    return names
