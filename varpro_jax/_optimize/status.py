"""How a solve ended, and how eager calls tell the user."""

import enum
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from varpro_jax._jax.checks import Check, raise_first
from varpro_jax._jax.inputs import is_traced
from varpro_jax._jax.namespace import frozen, integer, on_host, xp
from varpro_jax._jax.running import can_use_host, run_on_host
from varpro_jax._jax.source import Ready, Source


class Status(enum.IntEnum):
    """Why a solve ended. Results hold it as an integer array, which compares with these.

    Attributes:
        CONVERGED: x is a local minimum.
        MAX_STEPS: the solver used all its steps.
        STALLED: no step lowers the objective, yet x could not be shown to be a minimum.
        NONFINITE: the function or its derivative is NaN or infinite at the start, or wherever the
            solver tried to go.
        INVALID_INPUT: an input is invalid, which outside compiled code raises an error instead.
        INNER_FAILED: the nuisance parameters could not be found.
        SKIPPED: `vp.fit_many` was told to leave this fit out.
        DIVERGED: a parameter runs to infinity, so there is no minimum. The others are at their
            best values for that limit.

    >>> sol = vp.minimize(lambda x, _: (x - 2) ** 2, 0.0)
    >>> bool(sol.status == vp.Status.CONVERGED), vp.Status(int(sol.status)).message
    (True, 'The solve reached a local minimum.')
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    INVALID_INPUT = 4
    INNER_FAILED = 5
    SKIPPED = 6
    DIVERGED = 7

    @property
    def message(self) -> str:
        """What happened and, after a failure, what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solve reached a local minimum.",
    Status.MAX_STEPS: (
        "The solver used all its steps. Raise max_steps, or start nearer to the answer."
    ),
    Status.STALLED: (
        "No step lowers the objective, yet this point could not be shown to be a minimum. Try "
        "another start or float64, and check that the function is smooth, has a minimum, and "
        "depends on x here."
    ),
    Status.NONFINITE: (
        "The function or its derivative is NaN or infinite at the start, or wherever the solver "
        "tried to go. Try another start, or keep x in range with a vp.Box."
    ),
    Status.INVALID_INPUT: "An input is invalid. Make the same call outside jit to learn which.",
    Status.INNER_FAILED: (
        "The solve for the nuisance parameters failed, or ended where their Hessian is not "
        "positive definite. Check that the objective has one minimum in them at this x."
    ),
    Status.SKIPPED: "This fit was not made, because skip marked it.",
    Status.DIVERGED: (
        "The objective keeps falling as a parameter runs to infinity, so there is no minimum this "
        "way. Bound or fix that parameter, drop its term from the model, or try another start."
    ),
}


def first_that_holds(cases: Sequence[tuple[Any, int]], otherwise: int) -> Any:
    """The code of the first case whose condition holds, as an integer array."""
    if xp.on_host:
        return integer(next((code for holds, code in cases if holds), otherwise))
    found = integer(otherwise)
    for holds, code in reversed(cases):
        found = xp.where(holds, integer(code), found)
    return found


def has_usable_point(status: Any) -> Any:
    """Whether a solve that ended so has a point at which everything could be evaluated."""
    return (status <= Status.STALLED.value) | (status == Status.DIVERGED.value)


def describe_runaway(runaway: Any, name_of: Callable[[int], str]) -> str:
    """A sentence such as "x[0] runs to +inf.", or "" if no entry does."""
    signs = np.zeros(0) if runaway is None else np.asarray(runaway)
    entries = np.flatnonzero(signs)
    parts = [f"{name_of(int(i))} runs to {'+' if signs[i] > 0 else '-'}inf" for i in entries[:5]]
    if len(entries) > 5:
        parts.append(f"so do {len(entries) - 5} more")
    return ", and ".join(parts) + "." if parts else ""


def succeeded(status: Any) -> Any:
    if isinstance(status, jax.Array) and can_use_host([status]):  # which compiles nothing
        return jax.device_put(np.asarray(status) == Status.CONVERGED.value)
    return status == Status.CONVERGED


class ConvergenceWarning(RuntimeWarning):
    """A solve that was called eagerly did not converge, and returned its best point.

    To make it an error, call `warnings.simplefilter("error", vp.ConvergenceWarning)`.
    """


def raise_for_bad_values(source: Source) -> None:
    """Check the inputs of a task at once, if they are at hand, before anything slow happens."""
    if isinstance(source, Ready):
        with on_host():
            raise_first(source().checks())


def raise_for_cause(source: Source, diagnose: Callable[[Any], Iterable[Check]]) -> None:
    """Raise for the first check that fails, among those that `diagnose` makes of a task."""
    if can_use_host(jax.tree.leaves(source)):
        run_on_host(lambda source: raise_first(diagnose(source())), source)
    else:
        raise_first(diagnose(frozen(source)()))


def report(
    status: Any,
    steps: Any,
    source: Source | None = None,
    diagnose: Callable[..., Any] = list,
    runaway: Any = None,
) -> None:
    """After an eager solve that failed, raise if an input was to blame, and warn if not."""
    if is_traced(status) or (ending := Status(int(status))) == Status.CONVERGED:
        return
    named = ""
    if source is not None:
        raise_for_cause(source, diagnose)
        if ending == Status.DIVERGED and runaway is not None:
            coordinates = source().problem.coordinates
            named = describe_runaway(runaway, lambda i: coordinates.name_of(i, "x")) + " "
    after = "" if steps is None else f" after {int(steps)} steps"
    message = f"{ending.name}{after}. {named}{ending.message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
