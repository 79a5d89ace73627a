"""How a solve ended, and how eager calls tell the user."""

import enum
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from varpro_jax._linalg.checks import Check, raise_first
from varpro_jax._linalg.inputs import is_traced


class Status(enum.IntEnum):
    """Why a solve ended. Results hold it as an integer array, which compares with these.

    >>> vp.Status(0).name
    'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    INVALID_INPUT = 4
    INNER_FAILED = 5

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
}


class ConvergenceWarning(RuntimeWarning):
    """A solve that was called eagerly did not converge, and returned its best point."""


def report(status: Any, steps: Any, checks: Callable[[], Iterable[Check]]) -> None:
    """After an eager solve that failed, raise if an input was to blame, and warn if not."""
    if is_traced(status) or (ending := Status(int(status))) == Status.CONVERGED:
        return
    raise_first(checks())
    after = "" if steps is None else f" after {int(steps)} steps"
    warnings.warn(f"{ending.name}{after}. {ending.message}", ConvergenceWarning, stacklevel=3)
