"""Global fits of the measured streak-camera spectra."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

import varpro_jax as vp
from benchmarks.datasets import DATA, STREAK_PERIOD, STREAK_START, streak, streak_basis
from benchmarks.measure import race, require_same, show_race, show_scaling, skip


class _NumpyProjection:
    def __init__(self, time: np.ndarray, data: np.ndarray) -> None:
        self.time, self.data = time, data

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.q, self.r = np.linalg.qr(streak_basis(x, self.time, np, scipy.special))
        self.inside = self.q.T @ self.data
        return (self.data - self.q @ self.inside).ravel()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Kaufman's, at the point of the last residual."""
        k, u, w, period = x[:4], self.time[:, None] - x[4], x[5], STREAK_PERIOD
        decay = np.exp(-k * u + (k * w) ** 2 / 2) * scipy.special.ndtr(u / w - k * w)
        pulse = np.exp(-0.5 * (u / w) ** 2) / np.sqrt(2 * np.pi)
        repeat = 1 - np.exp(-k * period)
        late, back = np.exp(-k * (u + period)) / repeat, np.exp(-k * (period / 2 - u)) / repeat
        by_rate = (k * w**2 - u) * decay - w * pulse - (u + period) * late - (period / 2 - u) * back
        by_rate -= (late + back) * period * (1 - repeat) / repeat
        by_centre = k * (decay + late - back) - pulse / w
        by_width = k**2 * w * decay - (u / w**2 + k) * pulse
        changes = np.stack([*(by_rate * e for e in np.eye(4)), by_centre, by_width])
        changes -= self.q @ (self.q.T @ changes)
        return (changes @ -scipy.linalg.solve_triangular(self.r, self.inside)).reshape(6, -1).T


@contextlib.contextmanager
def _pyglotaran() -> Iterator[dict[str, Callable[[], float]]]:
    """It pins old versions of NumPy and SciPy, so it answers from a process of its own."""
    python = os.environ.get("PYGLOTARAN_PYTHON", sys.executable)
    command = [python, str(Path(__file__).with_name("pyglotaran_peer.py")), str(DATA)]
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, stderr=subprocess.DEVNULL, **pipes) as process:
        asked, answers = process.stdin, process.stdout
        assert asked is not None and answers is not None

        def fit() -> float:
            print(file=asked, flush=True)
            return float(answers.readline())

        if not (version := answers.readline().strip()):
            skip("pyglotaran", "set PYGLOTARAN_PYTHON to a Python that has it.")
        yield {f"pyglotaran {version}": fit} if version else {}


def against_peers() -> None:
    """streak_psi (923 by 49), beside pyglotaran and a QR projection under SciPy's least_squares."""
    time, data = streak()
    peer = _NumpyProjection(time, data)

    def ours(**options: Any) -> float:
        return float(vp.fit(vp.Separable(streak_basis, **options), STREAK_START, data, time).rss)

    def scipys(jacobian: Any) -> float:
        return (
            2
            * scipy.optimize.least_squares(
                peer.residual, STREAK_START, jacobian, x_scale="jac"
            ).cost
        )

    jitted = jax.jit(lambda y, t: vp.fit(vp.Separable(streak_basis), STREAK_START, y, t))
    contenders: dict[str, Any] = {
        "vp.fit under jit": lambda: float(jitted(data, time).rss),
        "vp.fit": ours,
        "vp.fit, Golub–Pereyra": lambda: ours(jacobian="golub-pereyra"),
        "SciPy, differences": lambda: scipys("2-point"),
        "SciPy, analytic Jacobian": lambda: scipys(peer.jacobian),
    }
    with _pyglotaran() as theirs:
        timings = race(contenders | theirs, rounds=9)
    require_same([timing.result for timing in timings.values()], 1e-8, "the RSS")
    show_race(timings, "RSS", "{:.2f}".format)


def with_more_columns() -> None:
    """streak_psi with its columns repeated 1, 10 and 100 times, each with fresh noise added."""
    time, data = streak()
    rng = np.random.default_rng(0)
    fit = jax.jit(lambda y: vp.fit(vp.Separable(streak_basis), STREAK_START, y, time))
    wide = {49 * k: np.tile(data, k) + rng.normal(0, 10, (923, 49 * k)) for k in (1, 10, 100)}
    show_scaling(fit, wide, "columns", rounds=5)
