"""When to compile, and whether this process can.

There is one rule. Each time that something runs on the host, it is charged a share of the price of
compiling it. Once the shares add up to one, it is compiled. The shares are estimated from counts
of operations and entries and never measured, so a script does the same on every run.
"""

import glob
import math
import os
from pathlib import Path
from typing import Any

import jax

# A small fit is compiled after this many calls. That has not paid yet, but such loops tend to be
# long, and a compiled fit is several times faster.
_SOLVES = 48
# A larger fit gains less by it, and its loops are shorter. So it waits one call more for each so
# many entries of its largest array.
_ENTRIES_PER_WAIT = 256
# But solves on this many entries in all lose about ten seconds on the host.
_ENTRIES_IN_ALL = 2**24
# Arrays of this many entries double the work of a solve.
_ENTRIES_PER_SOLVE = 2048
# Arrays inside the model count this many times less, because its kernel is compiled in any case.
_INNER_DISCOUNT = 32


class Account:
    """What has been spent on running one function on the host."""

    def __init__(self, spent: float = 0.0) -> None:
        self.spent = spent

    @property
    def is_repaid(self) -> bool:
        return self.spent > 1 and can_compile()

    def charge(self, share: float) -> bool:
        """Add the share of one more run, and say whether to compile for it."""
        self.spent += share
        return self.is_repaid


def share_of_solves(solves: int, given: int, inner: int) -> float:
    """For an algorithm whose largest arrays, in its inputs and in its model, have these sizes."""
    work = solves * (1 + max(given, inner / _INNER_DISCOUNT) / _ENTRIES_PER_SOLVE)
    if work > _SOLVES:  # one such call is worth a loop of small ones
        return math.inf
    entries = max(given, inner)
    return solves / min(_SOLVES + entries / _ENTRIES_PER_WAIT, _ENTRIES_IN_ALL / (1 + entries))


def share_of_seconds(seconds: float, operations: int) -> float:
    """For a jaxpr with so many operations, whose time to compile is about this denominator."""
    return seconds / (0.05 + 5e-4 * operations)


def default_platform() -> str:
    _Process.has_started_xla = True
    device: Any = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)


class _Process:
    """A fork copies no threads, so in the child XLA would wait for ever for its own."""

    has_started_xla = False
    has_lost_threads = False


def _before_fork() -> None:
    # The user may have started XLA too. JAX does not tell, but Linux lists the threads by name.
    for path in () if _Process.has_started_xla else glob.glob("/proc/self/task/*/comm"):
        try:
            _Process.has_started_xla |= Path(path).read_bytes().startswith(b"tf_XLA")
        except OSError:  # that thread has just ended
            continue


def _after_fork() -> None:
    _Process.has_lost_threads = _Process.has_started_xla


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


def can_compile() -> bool:
    """False in a process that was forked after XLA had started."""
    return not _Process.has_lost_threads


def require_compiler(what: str = "This call") -> None:
    if not can_compile():
        raise RuntimeError(
            f"{what} needs XLA, which would hang in this process, because it was forked after JAX "
            'had started. Start the workers with multiprocessing.get_context("spawn").'
        )
