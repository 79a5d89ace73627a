"""`vp.LBFGS` for a budget of steps, with progress and a checkpoint after each."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import varpro_jax as vp
from varpro_jax._cli.checkpoint import Checkpoint, Descent
from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.migration import migrated
from varpro_jax._cli.output import Progress

Steps = Iterator[vp.Solution]


def _leaves(steps: Steps) -> dict[str, np.ndarray]:
    pairs = jax.tree.leaves_with_path(steps)
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in pairs}


def _resumed(steps: Steps, saved: dict[str, np.ndarray]) -> tuple[Steps, vp.Solution] | None:
    """The saved solve and its next step, unless its state does not suit this version."""

    def layout(leaves: dict[str, np.ndarray]) -> dict[str, Any]:
        return {key: (leaf.shape, leaf.dtype) for key, leaf in leaves.items()}

    blank = _leaves(steps)
    earlier = migrated(saved, blank)
    saved = earlier or saved
    if layout(blank) != layout(saved):
        return None
    steps = jax.tree.unflatten(jax.tree.structure(steps), [saved[key] for key in blank])
    try:
        if earlier:
            next(steps)  # the null step
        return steps, next(steps)
    except ValueError:  # the misfit is not what it was
        return None


class Inversion:
    """The descents of one misfit `misfit(x, args)`, each of at most `budget` steps."""

    def __init__(
        self,
        misfit: Callable[[Any, Any], Any],
        error: Callable[[np.ndarray], float],
        checkpoint: Checkpoint,
        descents: int,
        budget: int,
    ) -> None:
        self.misfit, self.error, self.checkpoint, self.budget = misfit, error, checkpoint, budget
        self.progress = Progress(descents * budget, checkpoint.steps_done(budget))

    def descend(self, name: str, x0: np.ndarray, args: Any) -> Descent:
        """Begin or continue the descent of this name."""
        new = Descent(x0, x0, np.array([self.error(x0)]), np.array(False), {})
        descent = self.checkpoint.descents.setdefault(name, new)
        if descent.ended or descent.steps >= self.budget:
            return descent
        quietly = warnings.catch_warnings(action="ignore", category=vp.ConvergenceWarning)
        with quietly, self.checkpoint.run.timing_compilation():
            steps, solution = self._first_step(name, descent, args)
            while self._record(name, descent, steps, solution):
                solution = next(steps)
        return descent

    def _first_step(self, name: str, descent: Descent, args: Any) -> tuple[Steps, vp.Solution]:
        solver = vp.LBFGS(max_steps=self.budget + 1)  # so that only a solve that ends says so
        if descent.solver:
            steps = vp.iterate(self.misfit, descent.x0, args, solver)
            if resumed := _resumed(steps, descent.solver):
                return resumed
        if descent.steps:
            print(f"{name} continues from step {descent.steps}, with an empty L-BFGS history.")
        descent.x0 = descent.x
        try:
            steps = vp.iterate(self.misfit, descent.x0, args, solver)
            return steps, next(steps)
        except ValueError as error:
            raise CommandError(f"Cannot start {name}. {error}") from None

    def _record(self, name: str, descent: Descent, steps: Steps, solution: vp.Solution) -> bool:
        """Save and show a step, and tell whether another should follow."""
        descent.x = np.asarray(solution.x)
        descent.errors = np.append(descent.errors, self.error(descent.x))
        status = vp.Status(int(solution.status))
        descent.ended = np.array(status != vp.Status.MAX_STEPS)
        has_steps_left = not descent.ended and descent.steps < self.budget
        descent.solver = _leaves(steps) if has_steps_left else {}
        self.checkpoint.save()
        if descent.ended:
            print(f"{name} ended after {descent.steps} steps, with {status.name}.")
        units = 1 + self.budget - descent.steps if descent.ended else 1
        self.progress.advance(f"{name}: model error {descent.errors[-1]:.4f}", units)
        return has_steps_left
