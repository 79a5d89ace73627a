"""Concentrations of a drug after one dose, with two random effects for each subject."""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import varpro_jax as vp
from benchmarks.datasets import table
from benchmarks.measure import (
    TIMING_HEADINGS,
    in_new_process,
    peer_process,
    race,
    require_same,
    show,
    show_race,
)

TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def concentration(x: Any, rows: Any, xp: Any = jnp) -> Any:
    ke, ka, t = xp.exp(x["lKe"]), xp.exp(x["lKa"]), rows["Time"]
    shape = (xp.exp(-ke * t) - xp.exp(-ka * t)) / (ka - ke)
    return rows["Dose"] * ke * ka * shape / xp.exp(x["lCl"])


def subjects(count: int) -> dict[str, np.ndarray]:
    """A long table, drawn from the fit to the theophylline data."""
    random, subject = np.random.default_rng(0), np.repeat(np.arange(count), len(TIMES))
    rows = {"Time": np.tile(TIMES, count), "Dose": random.uniform(3, 6, count)[subject]}
    absorption, clearance = random.normal([0.48, -3.23], [0.65, 0.17], (count, 2))[subject].T
    clean = concentration({"lKe": -2.46, "lKa": absorption, "lCl": clearance}, rows, np)
    return rows | {"Subject": subject, "conc": clean + 0.7 * random.normal(size=clean.shape)}


def fitted(rows: Any) -> vp.Fit:
    start = {"lKe": -2.5, "lKa": vp.Random(0.5), "lCl": vp.Random(-3.0)}
    args = {name: rows[name] for name in ("Time", "Dose")}
    return vp.fit(concentration, start, rows["conc"], args, groups=rows["Subject"])


def _jitted(rows: Any) -> Callable[[], vp.Fit]:
    numbers = {name: column for name, column in rows.items() if name != "Subject"}
    function = jax.jit(lambda numbers: fitted(rows | numbers))
    return functools.partial(function, numbers)


def _estimates(fit: vp.Fit) -> list[float]:
    if not fit.success:
        raise SystemExit("The fit failed.")
    return [*(float(fit.x[name]) for name in ("lKe", "lKa", "lCl")), float(fit.noise.sigma)]


def against_nlme() -> None:
    """1,000 simulated subjects of 10 points, beside R's nlme."""
    rows = subjects(1000)
    jitted = _jitted(rows)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "subjects.csv")
        header = ",".join(rows)
        np.savetxt(file, np.c_[*rows.values()], delimiter=",", header=header, comments="")
        with peer_process("nlme", str(file)) as nlme:
            contenders: dict[str, Any] = {
                "vp.fit under jit": lambda: _estimates(jitted()),
                "vp.fit": lambda: _estimates(fitted(rows)),
            }
            timings = race(contenders | ({nlme.name: nlme.ask} if nlme else {}), rounds=5)
    # nlme linearises the model, which shifts its estimates a little.
    for found in zip(*(timing.result for timing in timings.values()), strict=True):
        require_same(found, 0.06, "the estimates")
    show_race(timings, "lKe, lKa, lCl and σ", lambda found: str(np.round(found, 4)))


def with_more_subjects() -> None:
    """That fit for more and more subjects."""
    sizes, cells = (1000, 10_000, 100_000), []
    timings = race({str(n): functools.partial(fitted, subjects(n)) for n in sizes}, rounds=1)
    for count, timing in zip(sizes, timings.values(), strict=True):
        _estimates(timing.result)
        each = f"{1e6 * timing.median / count:.0f} µs"
        cells.append((count, *timing.cells(), int(timing.result.steps), each))
    show(("subjects", *TIMING_HEADINGS, "steps", "time for each"), cells)


def _summary() -> float:
    began = time.perf_counter()
    fitted(table("theophylline.csv")).summary()
    return time.perf_counter() - began


def first_answer() -> None:
    """The fit of the theophylline data and its summary, in a new process."""
    began = time.perf_counter()
    seconds = in_new_process(_summary)
    whole = time.perf_counter() - began
    show(
        ("fit and summary", "with starting Python and imports"),
        [(f"{seconds:.2f} s", f"{whole:.2f} s")],
    )
