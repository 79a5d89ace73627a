"""L-BFGS for a fixed number of steps, with a checkpoint after each.

A Helmholtz gradient is slow to compile, and `vp.iterate` would compile it several times over to
prove a convergence that 50 steps never reach. So the reduced objective goes to Optax's L-BFGS.
"""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.output import DAMAGED_ARRAYS, Progress, Run, write_atomically

CHECKPOINT_FORMAT = 1
_HISTORY = 10
_FIRST_CHANGE = 0.2  # the largest entry of a step that has no curvature to go by
_MOST_CHANGE = 1.0
_TRIALS = 8

ValueAndGradient = Callable[[Any], tuple[Any, Any]]


@dataclasses.dataclass
class Descent:
    points: np.ndarray  # the latest iterates, oldest first
    gradients: np.ndarray  # at those; empty before the first evaluation
    values: np.ndarray  # at the start and after each step
    errors: np.ndarray  # the same
    stalled: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.points[-1]

    @property
    def steps(self) -> int:
        return max(len(self.values) - 1, 0)


class Checkpoint:
    """The named descents of a run, in `checkpoint.npz`."""

    def __init__(self, run: Run, settings: dict[str, Any], resume: bool) -> None:
        self.run, self.path = run, run.folder / "checkpoint.npz"
        self.settings = {
            **settings,
            "command": run.command,
            "x64": jnp.zeros(()).dtype.itemsize == 8,
        }
        self.descents: dict[str, Descent] = {}
        if not self.path.exists():
            if resume:
                print(f"There is no {self.path}, so this run starts from the beginning.")
        elif resume:
            self._load()
        elif not self._is_finished():
            raise CommandError(
                f"{self.path} holds an unfinished run. Continue it with --resume, choose another "
                "--out, or delete it."
            )

    def _is_finished(self) -> bool:
        result = self.path.with_name("result.json")
        return result.exists() and result.stat().st_mtime_ns >= self.path.stat().st_mtime_ns

    def _load(self) -> None:
        try:
            with np.load(self.path, allow_pickle=False) as file:
                if (version := int(file["format_version"])) > CHECKPOINT_FORMAT:
                    raise CommandError(f"{self.path} has format {version}. Upgrade varpro-jax.")
                header = json.loads(str(file["header"]))
                for name in header["descents"]:
                    fields = (file[f"{name}.{f.name}"] for f in dataclasses.fields(Descent))
                    self.descents[name] = Descent(*fields)
        except (OSError, *DAMAGED_ARRAYS):
            raise CommandError(f"{self.path} is damaged. Delete it to start again.") from None
        for key, then in header["settings"].items():
            if (now := self.settings.get(key)) != then:
                raise CommandError(
                    f"{self.path} was made with {key} = {then}, and this run has {now}. Give the "
                    "same options, or another --out."
                )
        self.run.add_earlier(header["seconds"])

    def save(self) -> None:
        header = {
            "settings": self.settings,
            "seconds": self.run.seconds(),
            "descents": [*self.descents],
        }
        arrays: dict[str, Any] = {"format_version": CHECKPOINT_FORMAT, "header": json.dumps(header)}
        for name, descent in self.descents.items():
            arrays |= {f"{name}.{field}": value for field, value in vars(descent).items()}
        write_atomically(self.path, lambda file: np.savez(file, **arrays))

    def steps_done(self, budget: int) -> int:
        return sum(budget if d.stalled else d.steps for d in self.descents.values())

    def descend(
        self,
        name: str,
        objective: ValueAndGradient,
        start: np.ndarray,
        steps: int,
        error: Callable[[np.ndarray], float],
        progress: Progress,
    ) -> Descent:
        if name not in self.descents:
            value, gradient = map(np.asarray, objective(start))
            if not np.isfinite(value):
                raise CommandError(f"The objective of {name} is not finite at its start.")
            self.descents[name] = Descent(
                start[None], gradient[None], value[None], np.array([error(start)]), np.array(False)
            )
        state = self.descents[name]
        while state.steps < steps and not state.stalled:
            found = _search(objective, state)
            if found is None and len(state.points) > 1:
                state.points, state.gradients = state.points[-1:], state.gradients[-1:]
                continue
            if found is None:
                state.stalled = np.array(True)
            else:
                x, value, gradient = found
                curved = np.vdot(x - state.x, gradient - state.gradients[-1]) > 0
                kept = slice(-_HISTORY, None) if curved else slice(0)
                state.points = np.concatenate([state.points[kept], x[None]])
                state.gradients = np.concatenate([state.gradients[kept], gradient[None]])
                state.values = np.append(state.values, value)
                state.errors = np.append(state.errors, error(x))
            self.save()
            units = steps - state.steps if state.stalled else 1
            progress.advance(f"{name}: model error {state.errors[-1]:.4f}", units)
        return state


_LBFGS = optax.scale_by_lbfgs(_HISTORY)
_update = jax.jit(_LBFGS.update)


def _direction(state: Descent) -> np.ndarray:
    """Optax's memory is rebuilt from the iterates, so that a checkpoint holds none of its state."""
    if len(state.points) == 1:
        return -_FIRST_CHANGE * state.gradients[0] / np.abs(state.gradients[0]).max()
    memory = _LBFGS.init(state.x)
    for x, gradient in zip(state.points, state.gradients, strict=True):
        ascent, memory = _update(gradient, memory, x)
    return -np.asarray(ascent)


def _search(objective: ValueAndGradient, state: Descent) -> tuple[np.ndarray, ...] | None:
    """A point that meets Armijo's condition and, within a few trials, Wolfe's."""
    direction = _direction(state)
    slope = float(np.vdot(direction, state.gradients[-1]))
    longest = _MOST_CHANGE / float(np.abs(direction).max())
    length, best, overshot = min(1.0, longest), None, False
    for _ in range(_TRIALS if slope < 0 else 0):
        x = state.x + length * direction
        value, gradient = map(np.asarray, objective(x))
        rise = float(value - state.values[-1])
        if rise < 1e-4 * length * slope and np.isfinite(gradient).all():
            best = x, value, gradient
            if overshot or length == longest or np.vdot(direction, gradient) > 0.95 * slope:
                break
            length = min(4 * length, longest)
        elif best is None:
            parabolic = -slope * length / (2 * (rise - slope * length)) if rise > 0 else 0.5
            length, overshot = length * min(max(parabolic, 0.1), 0.5), True
        else:
            break
    return best
