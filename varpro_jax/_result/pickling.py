"""A `Fit` in a pickle.

Its arrays travel, with those that the model captured, but its traced programs cannot. On arrival
the user's functions are traced again. If they now compute something else, the estimates can still
be read, and whatever needs the model raises an error.
"""

import dataclasses
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np

from varpro_jax._batch.stored import with_types
from varpro_jax._jax.inputs import PyTree, is_traced
from varpro_jax._jax.portable import Absent, codes_in, mend_modules, with_codes
from varpro_jax._jax.program import trace
from varpro_jax._jax.running import to_device
from varpro_jax._jax.source import Built, Ready, build, host_value
from varpro_jax._jax.trees import Packed
from varpro_jax._optimize.status import Status
from varpro_jax._problem.estimate import fit_task
from varpro_jax._uncertainty.posterior import AtSolution, Fitted

_CHANGED = (
    "This Fit came from a pickle, and its model does not compute here what it did in the fit{}. "
    "The function has changed, or something that it reads has, or jax_enable_x64, or the version "
    "of JAX or varpro_jax. Attributes such as fit.x still hold. For anything else, fit again."
)
# The sample of a fit that has already lost its model. No other sample is close to it.
_NO_MATCH = np.zeros(0)


class Payload(NamedTuple):
    """What travels, with NumPy's arrays, which keep their precision whatever JAX's setting is."""

    fields: dict[str, Any]
    built: Built
    is_leaf: list[bool]  # which arrays of that are leaves of the Fit; a batch shares the others
    sample: PyTree  # of what the model computes, if it calls Python code


def _in_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(host_value, tree)


def reduced(fit: Any) -> tuple[Any, ...]:
    """The result of `Fit.__reduce__`."""
    if any(map(is_traced, jax.tree.leaves(fit))):
        raise pickle.PicklingError("A Fit can be pickled only outside jit, vmap and grad.")
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    built = fields.pop("_built").unpack()
    is_leaf = [
        fixed is None for fixed in fit._built.static[1] if fixed is None or _is_array(fixed.value)
    ]
    was_absent = any(isinstance(code, Absent) for code in codes_in(built))
    built = with_codes(built, Absent.of)
    sample = None
    if any(code.calls_python for code in codes_in(built)):
        sample = _NO_MATCH if was_absent else _sample(fit)
    packed = Packed.of(fields)
    fields = Packed([np.asarray(leaf) for leaf in packed.dynamic], packed.static).unpack()
    payload = Payload(fields, _in_numpy(built), is_leaf, sample)
    return restored, (_refusal(payload), type(fit), payload)


def _is_array(value: Any) -> bool:
    return bool(Packed.of(value).dynamic)


class _Sentence(type):
    """A class whose repr is its docstring, for `_refusal`."""

    def __repr__(cls) -> str:
        return str(cls.__doc__)


def _refusal(payload: Payload) -> type | None:
    """Where `pickle` would fail, something that makes it fail first, with advice.

    An error raised here would stop cloudpickle too. But that stores a class which cannot be found
    by its name, whereas `pickle` refuses it, in the words "Can't pickle {its repr}".
    """
    try:
        pickle.dumps(payload, 5, buffer_callback=lambda _: None)  # which copies no array
    except Exception as error:
        advice = (
            f"the model of this Fit, or another function in it ({error}). Define the function at "
            "the top level of a module, or use cloudpickle.dumps(fit), which stores lambdas too"
        )
        return _Sentence("model", (), {"__doc__": advice, "__module__": __name__})
    return None


def restored(_: Any, kind: type, payload: Payload) -> Any:
    """The `Fit`, in the version of the library that pickled it."""
    mend_modules(payload)
    if len(Packed.of(payload.built).dynamic) != len(payload.is_leaf):
        raise pickle.UnpicklingError(
            "This Fit holds a class that was registered as a pytree where it was pickled, and is "
            "not here. Define and register that class in a module that both processes import."
        )
    with jax.enable_x64(payload.fields["_x64"]), jax.core.eval_context():
        fields = to_device(payload.fields)

        def with_built(built: Built) -> Any:
            return kind(**fields, _built=Packed.of(built).keeping(payload.is_leaf))

        try:
            fit = with_built(_traced_again(payload))
            if payload.sample is None or _is_close(_sample(fit), payload.sample):
                return fit
            cause = ""
        except _DiffersError:
            cause = ""
        except Exception as error:  # the estimates are worth having in any case
            cause = f" ({type(error).__name__}: {error})"
        reason = _CHANGED.format(cause)
        return with_built(
            with_codes(payload.built, lambda c: dataclasses.replace(c, reason=reason))
        )


class _DiffersError(Exception):
    """The model was traced again, and gave another program."""


def _traced_again(payload: Payload) -> Built:
    built, wanted = payload.built, codes_in(payload.built)
    if not wanted:  # a black box, which checks itself when it is called
        return built
    inputs = Packed.of(with_types(built.inputs))
    if isinstance(built.result, Ready):
        first = (0,) * payload.fields["status"].ndim
        leaves = [leaf[first] if first else leaf for leaf in inputs.dynamic]
        with jax.default_device(jax.devices("cpu")[0]):  # as it was built for the host
            again = build(fit_task, *Packed(leaves, inputs.static).unpack()).result
    else:
        leaves = [jax.ShapeDtypeStruct(*kind[:2], weak_type=kind[2]) for kind in wanted[0].inputs]
        again = trace(fit_task, *Packed(leaves, inputs.static).unpack())
    found = {Absent.of(code).digest: code for code in codes_in(again)}
    if any(code.digest not in found for code in wanted):
        raise _DiffersError
    return with_codes(built, lambda code: found[code.digest])


def _sample(fit: Any) -> np.ndarray | None:
    """The model and its Jacobian at the end of one solve."""
    ended = np.argwhere(np.asarray(fit.status) <= Status.STALLED.value)
    if not len(ended):
        return None
    one = fit[tuple(ended[0])] if fit.status.ndim else fit
    return np.concatenate([np.ravel(part) for part in jax.tree.leaves(one._run(_model_there))])


def _model_there(fitted: Fitted) -> PyTree:
    at = AtSolution(fitted)
    problem = at.problem
    return problem.features_and_jacobian(at.x) if problem.is_small else problem.features(at.x)


def _is_close(now: Any, then: np.ndarray) -> bool:
    tolerance = np.finfo(then.dtype).eps ** 0.6
    floor = tolerance * np.abs(then[np.isfinite(then)]).max(initial=0)
    return np.shape(now) == then.shape and np.allclose(now, then, tolerance, floor, equal_nan=True)
