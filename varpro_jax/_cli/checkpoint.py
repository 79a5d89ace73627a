"""The file from which an inversion resumes, and the guards on reading and replacing it."""

import dataclasses
import json
from typing import Any

import numpy as np

from varpro_jax._cli.machine import CommandError, precision
from varpro_jax._cli.output import DAMAGED_ARRAYS, Run, write_atomically

CHECKPOINT_FORMAT = 3  # format 2 has an earlier layout of the solver's state; see migration.py
# The settings that a user chooses, as the user knows them. The others follow from these.
_OPTIONS = {
    "command": "the command",
    "precision": "--precision",
    "size": "--size",
    "seed": "--seed",
    "steps": "--steps",
    "spacing": "the grid's spacing (--spacing, --size)",
    "velocity_sha256": "the velocity model (--velocity, --window)",
}


@dataclasses.dataclass
class Descent:
    """One solve, as far as it has come."""

    x: np.ndarray
    x0: np.ndarray  # from which `vp.iterate` began
    errors: np.ndarray  # of the model, at the start and after each step
    ended: np.ndarray  # the solver can go no further
    solver: dict[str, np.ndarray]  # the leaves of `vp.iterate`, while it has steps left

    @property
    def steps(self) -> int:
        return len(self.errors) - 1


def _read_descent(file: Any, name: str, version: int) -> Descent:
    errors = file[f"{name}.errors"]
    if version == 1:  # which holds another solver's history, so L-BFGS begins again where it was
        x = file[f"{name}.points"][-1]
        return Descent(x, x, errors, file[f"{name}.stalled"], {})
    prefix = f"{name}.solver."
    solver = {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}
    return Descent(file[f"{name}.x"], file[f"{name}.x0"], errors, file[f"{name}.ended"], solver)


def _differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The settings that differ, in words. Those that only follow from an option are left out."""

    def shown(settings: dict[str, Any], key: str) -> str:
        return str(settings[key]) if key in settings else "not set"

    keys = [key for key in then | now if key not in then or key not in now or then[key] != now[key]]
    chosen = [key for key in _OPTIONS if key in keys]
    if "command" in chosen:
        chosen = ["command"]
    return [
        f"{_OPTIONS.get(key, key)} was {shown(then, key)} and is now {shown(now, key)}"
        for key in chosen or keys
    ]


class Checkpoint:
    """The named descents of a run, in `checkpoint.npz`."""

    def __init__(self, run: Run, settings: dict[str, Any], resume: bool) -> None:
        self.run, self.path = run, run.folder / "checkpoint.npz"
        self.settings = {**settings, "command": run.command, "precision": precision()}
        self.descents: dict[str, Descent] = {}
        if not self.path.exists():
            if resume:
                print(f"There is no {self.path}, so this run starts from the beginning.")
            return
        earlier, seconds, descents = self._read()
        if not resume:
            if not self._has_result(earlier, descents):
                raise CommandError(
                    f"{self.path} holds an unfinished run. Continue it with --resume, choose "
                    "another --out, or delete it."
                )
            return
        if differences := _differences(earlier, self.settings):
            raise CommandError(
                f"{self.path} is of another run: {'; '.join(differences)}. Give the same options, "
                "or another --out."
            )
        self.descents = descents
        run.add_earlier(seconds)

    def _read(self) -> tuple[dict[str, Any], dict[str, float], dict[str, Descent]]:
        try:
            with np.load(self.path, allow_pickle=False) as file:
                if (version := int(file["format_version"])) > CHECKPOINT_FORMAT:
                    raise CommandError(f"{self.path} has format {version}. Upgrade varpro-jax.")
                header = json.loads(str(file["header"]))
                descents = {name: _read_descent(file, name, version) for name in header["descents"]}
            settings = dict(header["settings"])
            if version == 1:
                settings["precision"] = 64 if settings.pop("x64") else 32
            seconds = {key: float(header["seconds"][key]) for key in ("compile", "run")}
        except (OSError, IndexError, *DAMAGED_ARRAYS):
            raise CommandError(f"{self.path} is damaged. Delete it to start again.") from None
        return settings, seconds, descents

    def _has_result(self, settings: dict[str, Any], descents: dict[str, Descent]) -> bool:
        """Whether `result.json` reports these very descents. Copying a folder changes its dates."""
        try:
            result = json.loads(self.path.with_name("result.json").read_bytes())
            reported = result["settings"] | {"command": result["command"]}
            steps = sum(result["steps"].values())
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return False
        return reported == settings and steps == sum(d.steps for d in descents.values())

    def save(self) -> None:
        header = {
            "settings": self.settings,
            "seconds": self.run.seconds(),
            "descents": [*self.descents],
        }
        arrays: dict[str, Any] = {"format_version": CHECKPOINT_FORMAT, "header": json.dumps(header)}
        for name, descent in self.descents.items():
            for field in ("x", "x0", "errors", "ended"):
                arrays[f"{name}.{field}"] = getattr(descent, field)
            arrays |= {f"{name}.solver.{key}": leaf for key, leaf in descent.solver.items()}
        write_atomically(self.path, lambda file: np.savez(file, **arrays))

    def steps_done(self, budget: int) -> int:
        return sum(budget if d.ended else d.steps for d in self.descents.values())
