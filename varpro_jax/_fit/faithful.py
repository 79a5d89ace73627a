"""The inputs of a fit, put right where real calls of its model show that they mislead."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from varpro_jax._forward.traced import probe_point
from varpro_jax._jax.checked import faithful_args, is_real_in_all_but_type, real_values, unwrapped
from varpro_jax._jax.inputs import PyTree, as_arrays
from varpro_jax._jax.namespace import on_host
from varpro_jax._jax.source import Built, Ready, host_value
from varpro_jax._optimize.constraints import place
from varpro_jax._problem.estimate import Inputs
from varpro_jax._problem.groups.build import Marked


def _features_near_start(inputs: Inputs, args: PyTree) -> Any:
    """With groups, all the rows count as one group here."""
    objective = inputs.objective
    with on_host():
        x0 = Marked.of(jax.tree.map(host_value, inputs.x0)).plain
        coordinates, region, start = place(x0, inputs.constraint, objective.dtype(x0))
        x = coordinates.unflatten(probe_point(start, region))
    return objective.as_model().features(x, args, jax.tree.structure(objective.y))


def _replaced(inputs: Inputs, **fields: Any) -> Inputs:
    return inputs._replace(objective=dataclasses.replace(inputs.objective, **fields))


def with_faithful_args(inputs: Inputs, given_args: PyTree, one: Inputs | None = None) -> Inputs:
    """With the user's own tables in args, if the model tells them from their conversions.

    For a batch, the model is tried on the inputs of `one` fit.
    """
    features, converted = (
        functools.partial(_features_near_start, one or inputs),
        inputs.objective.args,
    )
    args = faithful_args(features, given_args, converted)
    return inputs if args is converted else _replaced(inputs, args=args)


class _RealPart(eqx.Module):
    function: Callable[[PyTree, PyTree], PyTree]

    def __call__(self, x: PyTree, args: PyTree) -> PyTree:
        return jax.tree.map(lambda values: values.real, as_arrays(self.function(x, args)))


def _has_complex(tree: PyTree) -> bool:
    return any(map(np.iscomplexobj, jax.tree.leaves(tree)))


def needs_real_part(inputs: Inputs, built: Built) -> bool:
    """Whether real data meet a function that is complex only in type, as `lambertw` is.

    Imaginary parts that are all zero would count as so many more points without error.
    """
    objective = inputs.objective
    if not (isinstance(built.result, Ready) and callable(objective.model)):
        return False
    if not _has_complex(built.result().problem.forward.shapes) or _has_complex(objective.y):
        return False
    values = real_values(lambda args: _features_near_start(inputs, unwrapped(args)), objective.args)
    return values is not None and is_real_in_all_but_type(values)


def with_real_part(inputs: Inputs) -> Inputs:
    return _replaced(inputs, model=_RealPart(inputs.objective.model))
