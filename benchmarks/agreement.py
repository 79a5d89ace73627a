"""Seeded fits of many kinds, each judged by an independent computation.

The estimates must be a local minimum, and the standard errors those of its Jacobian. A failure is a
fault if a peer reaches the true minimum, or if a parameter runs to infinity and is not reported.

`python -m benchmarks.agreement FIRST END` runs a range of seeds, and prints each fault as it goes.
"""

import collections
import sys
import warnings
from collections.abc import Iterable

import jax
import numpy as np

from benchmarks.agreement_limits import (
    UNNAMED_RUNAWAY,
    absent_term,
    best_at_infinity,
    both_noisy,
    few_counts,
)
from benchmarks.agreement_squares import (
    FALSE_SUCCESS,
    FAMILIES,
    NEEDLESS_FAILURE,
    WRONG_ERRORS,
    as_people_write,
    ordinary,
    redundant,
)
from benchmarks.measure import show
from varpro_jax._jax.running import forced

CRASH = "an exception"
FAULTS = (FALSE_SUCCESS, NEEDLESS_FAILURE, WRONG_ERRORS, UNNAMED_RUNAWAY, CRASH)
# Seeds take the kinds in turn. The cycle shares no factor with that of the 13 families.
KINDS = (
    *(ordinary, as_people_write, redundant, few_counts, ordinary, both_noisy, best_at_infinity),
    *(ordinary, as_people_write, redundant, few_counts, ordinary, absent_term, best_at_infinity),
)


def verdict(seed: int) -> str:
    # Each problem is fitted once, so none would repay compiling.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), forced("host"):
        return KINDS[seed % len(KINDS)](seed)


def _turn(seed: int) -> tuple[int, str, int]:
    """Like problems run together, since they share the library's traces of their derivatives."""
    return seed // 5000, KINDS[seed % len(KINDS)].__name__, seed % len(FAMILIES)


def judge(seeds: Iterable[int]) -> None:
    counts: collections.Counter[tuple[str, str]] = collections.Counter()
    for seed in sorted(seeds, key=_turn):
        kind, detail = KINDS[seed % len(KINDS)].__name__, ""
        try:
            outcome = verdict(seed)
        except ImportError as error:
            outcome = f"skipped without {error.name}"
        except Exception as error:
            outcome, detail = CRASH, f" {error!r:.200}"
        counts[kind, outcome] += 1
        if outcome in FAULTS:
            print(f"seed {seed}, {kind}: {outcome}{detail}", flush=True)
        if counts.total() % 1000 == 0:
            print(f"{counts.total():,} fits, {_faults(counts)} at fault", flush=True)
    show(("kind", "outcome", "fits"), [(*key, count) for key, count in sorted(counts.items())])
    if _faults(counts):
        raise SystemExit(f"{_faults(counts)} of {counts.total():,} fits are at fault.")


def _faults(counts: collections.Counter[tuple[str, str]]) -> int:
    return sum(count for (_, outcome), count in counts.items() if outcome in FAULTS)


def against_scipy() -> None:
    """3,000 seeded fits and their standard errors, beside SciPy and ODRPACK."""
    judge(range(3000))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    judge(range(*map(int, sys.argv[1:])))
