"""The solver's state in a checkpoint of an earlier release, laid out as `vp.iterate` has it now.

That state ended at a point, with jaxopt's ring buffer of L-BFGS pairs. Today's ends with the next
trial already chosen. So the migrated solve first takes a step of length zero, after which it
chooses that trial from the old pairs.
"""

import numpy as np

Leaves = dict[str, np.ndarray]

_SOLVER = ".state.solver_state."


def migrated(saved: Leaves, blank: Leaves) -> Leaves | None:
    """The leaves of a solve one null step behind the saved one, or None if they cannot be had."""
    if _SOLVER + "memory.rho_history" not in saved:
        return None
    # Only a plain descent has a history that is worth keeping.
    special = ".state.fresh", ".state.on_trial", _SOLVER + "finishing", _SOLVER + "blocked"
    if any(saved[key] for key in special):
        return None

    def own(name: str) -> np.ndarray:
        return saved[_SOLVER + name]

    is_convex = own("memory.rho_history") > 0
    oldest_first = np.roll(np.arange(len(is_convex)), -int(own("memory.iter_num")))
    kept = oldest_first[is_convex[oldest_first]]
    unfilled = [(len(is_convex) - len(kept), 0), (0, 0)]
    changed = {
        ".state.plan.phase": 1,  # the descent
        ".state.plan.fresh": False,
        ".state.plan.target": saved[".state.point.x"],
        ".state.steps": saved[".state.steps"] - 1,
        _SOLVER + "memory.steps": np.pad(own("memory.s_history")[kept], unfilled),
        _SOLVER + "memory.changes": np.pad(own("memory.y_history")[kept], unfilled),
        _SOLVER + "memory.filled": len(kept),
        _SOLVER + "search.best_length": 1,  # a search accepts a return to its best trial
        _SOLVER + "wait": own("wait") + 1,
        _SOLVER + "patience": max(int(own("patience")), 0) + 1,
    }
    renamed = {key.replace(".warm", ".warm_start"): leaf for key, leaf in saved.items()}
    return {key: np.asarray((renamed | changed).get(key, a), a.dtype) for key, a in blank.items()}
