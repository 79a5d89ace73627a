"""`vp.LBFGS` for a budget of steps, with progress and a checkpoint after each."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import varpro_jax as vp
from varpro_jax._cli.checkpoint import Checkpoint, Descent
from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.output import Progress

Steps = Iterator[vp.Solution]


def _leaves(steps: Steps) -> dict[str, np.ndarray]:
    pairs = jax.tree.leaves_with_path(steps)
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in pairs}


def _restored(steps: Steps, saved: dict[str, np.ndarray]) -> Steps | None:
    """The solve as it was saved, unless another version of the solver saved it."""

    def layout(leaves: dict[str, np.ndarray]) -> dict[str, Any]:
        return {key: (leaf.shape, leaf.dtype) for key, leaf in leaves.items()}

    blank = _leaves(steps)
    if layout(blank) != layout(saved):
        return None
    return jax.tree.unflatten(jax.tree.structure(steps), [saved[key] for key in blank])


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
        with self.checkpoint.run.timing_compilation():
            steps = self._steps(descent, args)
            while not descent.ended and descent.steps < self.budget:
                self._step(name, descent, steps)
        return descent

    def _steps(self, descent: Descent, args: Any) -> Steps:
        solver = vp.LBFGS(max_steps=self.budget + 1)  # so that only a solve that ends says so
        if descent.solver:
            steps = _restored(vp.iterate(self.misfit, descent.x0, args, solver), descent.solver)
            if steps is not None:
                return steps
        descent.x0 = descent.x
        return vp.iterate(self.misfit, descent.x0, args, solver)

    def _step(self, name: str, descent: Descent, steps: Steps) -> None:
        try:
            with warnings.catch_warnings(action="ignore", category=vp.ConvergenceWarning):
                solution = next(steps)
        except ValueError as error:
            raise CommandError(f"Cannot descend for {name}. {error}") from None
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
