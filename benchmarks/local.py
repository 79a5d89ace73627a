"""Many damped oscillations that share their rate, each with its own frequency, height and level."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import varpro_jax as vp
from benchmarks.measure import (
    TIMING_HEADINGS,
    in_new_process,
    peak_memory,
    peer,
    race,
    require_same,
    show,
    show_race,
)

TIMES = np.linspace(0, 4, 100)
START = {"k": 0.3, "a": 1.0, "w": 3.0, "c": 0.0}


def oscillation(x: Any, t: Any, xp: Any = jnp) -> Any:
    return x["a"] * xp.exp(-x["k"] * t) * xp.cos(x["w"] * t) + x["c"]


def curves(count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    a, w, c = random.uniform([1, 2.7, -0.5], [2, 3.3, 0.5], (count, 3)).T
    clean = oscillation({"k": 0.5, "a": a, "w": w, "c": c}, TIMES[:, None], np)
    return clean + 0.05 * random.normal(size=clean.shape)


def ours(y: np.ndarray) -> vp.Fit:
    start = {name: value if name == "k" else vp.Local(value) for name, value in START.items()}
    return vp.fit(oscillation, start, y, TIMES)


def sparse_scipy(y: np.ndarray) -> float:
    """x is k, and then a, w and c for each curve. The Jacobian's pattern is built only once."""
    count = y.shape[1]
    own = 1 + 3 * np.arange(count)[:, None, None] + np.arange(3)
    columns = np.zeros((count, len(TIMES), 4), np.int32)
    columns[..., 1:] = own
    pattern = columns.ravel(), np.arange(0, columns.size + 1, 4, dtype=np.int32)

    def residual(x: np.ndarray) -> np.ndarray:
        a, w, c = x[1:].reshape(-1, 3).T[..., None]
        return (oscillation({"k": x[0], "a": a, "w": w, "c": c}, TIMES, np) - y.T).ravel()

    def jacobian(x: np.ndarray) -> Any:
        a, w, _ = x[1:].reshape(-1, 3).T[..., None]
        decay = np.exp(-x[0] * TIMES)
        by_a = decay * np.cos(w * TIMES)
        by_w = -a * TIMES * decay * np.sin(w * TIMES)
        entries = np.stack([-a * TIMES * by_a, by_a, by_w, np.ones_like(by_a)], axis=-1)
        return scipy.sparse.csr_array((entries.ravel(), *pattern), (y.size, len(x)))

    start = np.r_[START["k"], np.tile([START[name] for name in "awc"], count)]
    return 2 * scipy.optimize.least_squares(residual, start, jacobian, x_scale="jac").cost


def in_lmfit(lmfit: Any, y: np.ndarray) -> float:
    parameters, indices = lmfit.Parameters(), range(y.shape[1])
    parameters.add("k", START["k"])
    parameters.add_many(*((f"{name}{i}", START[name]) for name in "awc" for i in indices))

    def residual(parameters: Any) -> np.ndarray:
        given = parameters.valuesdict()
        x = {name: np.array([given[f"{name}{i}"] for i in indices]) for name in "awc"}
        return (oscillation(x | {"k": given["k"]}, TIMES[:, None], np) - y).ravel()

    return float(lmfit.minimize(residual, parameters).chisqr)


def against_peers() -> None:
    """a exp(−k t) cos(w t) + c on 100 points, with k shared, beside sparse SciPy and lmfit."""
    for count in (100, 300, 3000):
        y = curves(count)
        contenders: dict[str, Any] = {
            f"vp.fit of {count:,} curves": lambda y=y: float(ours(y).rss),
            "SciPy, with an analytic sparse Jacobian": functools.partial(sparse_scipy, y),
        }
        if count == 100 and (lmfit := peer("lmfit")):
            contenders["lmfit"] = functools.partial(in_lmfit, lmfit, y)
        timings = race(contenders, rounds=3 if count == 100 else 5)
        require_same([timing.result for timing in timings.values()], 1e-7, "the RSS")
        show_race(timings, "RSS", "{:.5f}".format)


def _with_errors(count: int) -> tuple[Any, ...]:
    y = curves(count)

    peaks = []

    def fitted() -> Any:
        fit = ours(y)
        found = jax.block_until_ready((fit.success, fit.steps, fit.stderr()))
        peaks.append(peak_memory() / 1e9)
        return found

    (timing,) = race({"vp.fit": fitted}, rounds=3).values()
    success, steps, _ = timing.result
    if not success:
        raise SystemExit(f"The fit of {count} curves failed.")
    each = f"{1e6 * timing.median / count:.0f} µs"
    return count, *timing.cells(), int(steps), each, f"{peaks[0]:.2f} GB", f"{peaks[-1]:.2f} GB"


def with_more_curves() -> None:
    """That fit with all its errors. The memory is the peak of a whole new process."""
    rows = [in_new_process(_with_errors, count) for count in (300, 3000, 30_000)]
    show(("curves", *TIMING_HEADINGS, "steps", "time for each", "memory", "after 4 fits"), rows)
