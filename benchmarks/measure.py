"""Timing contenders in turn, and printing what was found."""

import contextlib
import functools
import importlib
import json
import multiprocessing
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float  # seconds of the first call, which includes any compilation
    times: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.times)

    def cells(self) -> tuple[str, str, str]:
        """The median, the range and the first call."""
        low, high = min(self.times), max(self.times)
        return (
            f"{1e3 * self.median:.1f} ms",
            f"{1e3 * low:.1f}–{1e3 * high:.1f}",
            f"{self.first:.2f} s",
        )


TIMING_HEADINGS = ("median", "range", "first call")


# All that was printed, for the JSON file.
RECORD: dict[str, list[Any]] = {"tables": [], "timings": [], "skipped": []}


def skip(what: str, reason: str) -> None:
    print(f"Skipped {what}: {reason}\n")
    RECORD["skipped"].append({"what": what, "reason": reason})


def peer(name: str) -> ModuleType | None:
    """The package, or None with a note if it is not installed."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(name)
    except ImportError:
        skip(name, "it is not installed. See the extra `bench`.")
        return None


class PeerProcess(NamedTuple):
    name: str  # with its version
    ask: Callable[..., Any]  # sends its arguments as a line of JSON, and reads one back


@contextlib.contextmanager
def peer_process(package: str, *arguments: str) -> Iterator[PeerProcess | None]:
    """Run `<package>_peer.py` in the Python that `<PACKAGE>_PYTHON` names, or else in this one.

    A script `<package>_peer.R` runs in `<PACKAGE>_RSCRIPT`, or else in `Rscript`.

    That serves a peer whose requirements conflict with ours. The script prints its version, and
    then answers line by line. If it cannot start, the peer is skipped with a note.
    """
    (script,) = Path(__file__).parent.glob(f"{package.lower()}_peer.*")
    variable, program = f"{package.upper()}_PYTHON", sys.executable
    if script.suffix == ".R":
        variable, program = f"{package.upper()}_RSCRIPT", "Rscript"
    command = [os.environ.get(variable, program), str(script), *arguments]
    if not shutil.which(command[0]):
        if variable in os.environ:
            raise SystemExit(f"{variable} is {command[0]!r}, which is not a program.")
        skip(package, f"{program} is not installed.")
        yield None
        return
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command, text=True, stderr=log, env=process_settings(), **pipes
        ) as process,
    ):
        asked, answers = process.stdin, process.stdout
        assert asked is not None and answers is not None

        def complaint() -> str:
            log.seek(0)
            return log.read().strip().rpartition("\n")[2]

        def ask(*request: Any) -> Any:
            print(json.dumps(request), file=asked, flush=True)
            if not (answer := answers.readline()):
                raise SystemExit(f"{package} stopped: {complaint()}")
            return json.loads(answer)

        if not (version := answers.readline().strip()):
            skip(package, f"set {variable} to a program that has it ({complaint()}).")
        yield PeerProcess(f"{package} {version}", ask) if version else None


def peak_memory() -> int:
    """Of this process so far, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def process_settings() -> dict[str, str]:
    """The environment that gives another process this one's precision and device."""
    settings = os.environ | {"JAX_ENABLE_X64": str(int(jax.enable_x64.value))}
    if jax.default_backend() == "cpu":
        settings["JAX_PLATFORMS"] = "cpu"
    return settings


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """With this process's precision and device."""
    os.environ.update(process_settings())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _once(function: Callable[[], Any]) -> tuple[Any, float]:
    # Idle threads of BLAS and XLA spin for a moment, and would slow whoever comes next.
    time.sleep(0.15)
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def race(contenders: dict[str, Callable[[], Any]], rounds: int = 9) -> dict[str, Timing]:
    """Alternate the contenders, so that a change in the machine's load falls on all."""
    timings = {name: Timing(*_once(function), []) for name, function in contenders.items()}
    for _ in range(rounds):
        for name, function in contenders.items():
            timings[name].times.append(_once(function)[1])
    RECORD["timings"].append(
        {
            name: {"first_call": t.first, "median": t.median, "seconds": t.times}
            for name, t in timings.items()
        }
    )
    return timings


def show(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    cells = [[str(cell) for cell in row] for row in (headings, *rows)]
    RECORD["tables"].append(list(cells))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)) + " |")
    print(flush=True)


def show_race(timings: dict[str, Timing], heading: str, describe: Callable[[Any], str]) -> None:
    """Each contender's time as a multiple of the first one's, with what it reached."""
    ours = next(iter(timings.values())).median
    rows = [
        (name, *t.cells(), f"{t.median / ours:.1f}", describe(t.result))
        for name, t in timings.items()
    ]
    show(("", *TIMING_HEADINGS, "ratio", heading), rows)


def require_same(values: Sequence[float], rtol: float, what: str) -> None:
    """A ratio of times means nothing unless all reached the same answer."""
    rtol = rtol if jax.enable_x64.value else max(rtol, 1e-3)
    if not all(abs(value - values[0]) <= rtol * abs(values[0]) for value in values):
        raise SystemExit(f"The contenders disagree on {what}: {list(values)}")


def show_scaling(fit: Any, data: dict[int, Any], unit: str, rounds: int) -> None:
    """The time of a jitted fit, and the memory that XLA allots to it, for data of several sizes."""
    data = jax.device_put(data)
    timings = race({str(size): functools.partial(fit, y) for size, y in data.items()}, rounds)
    rows = []
    for (size, y), timing in zip(data.items(), timings.values(), strict=True):
        if not timing.result.success:
            raise SystemExit(f"The fit of {size} {unit} failed.")
        memory = fit.lower(y).compile().memory_analysis()
        total = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        each = f"{1e6 * timing.median / size:.1f} µs"
        rows.append(
            (size, *timing.cells(), int(timing.result.steps), each, f"{total / 1e6:.1f} MB")
        )
    show((unit, *TIMING_HEADINGS, "steps", "time for each", "memory"), rows)
