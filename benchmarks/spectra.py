"""Global fits of the measured streak-camera spectra."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

import varpro_jax as vp
from benchmarks.datasets import STREAK_PERIOD, STREAK_START, streak, streak_basis
from benchmarks.measure import TIMING_HEADINGS, race, require_same, show, show_race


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


def against_scipy() -> None:
    """streak_psi (923 by 49), beside a NumPy QR projection under SciPy's least_squares."""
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

    timings = race(
        {
            "vp.fit": ours,
            "vp.fit, Golub–Pereyra": lambda: ours(jacobian="golub-pereyra"),
            "SciPy, differences": lambda: scipys("2-point"),
            "SciPy, analytic Jacobian": lambda: scipys(peer.jacobian),
        },
        rounds=15,
    )
    require_same([timing.result for timing in timings.values()], 1e-8, "the RSS")
    show_race(timings, "RSS", "{:.2f}".format)


def with_more_columns() -> None:
    """streak_psi with its columns repeated, with fresh noise, 10 and 100 times."""
    time, data = streak()
    rng = np.random.default_rng(0)
    fit = jax.jit(lambda y: vp.fit(vp.Separable(streak_basis), STREAK_START, y, time))
    wide = {
        k: jnp.asarray(np.tile(data, k) + rng.normal(0, 10, (923, 49 * k)) * (k > 1))
        for k in (1, 10, 100)
    }
    rows = []
    for (k, y), timing in zip(
        wide.items(),
        race({str(k): functools.partial(fit, y) for k, y in wide.items()}, 5).values(),
        strict=True,
    ):
        if not timing.result.success:
            raise SystemExit(f"The fit of {49 * k} columns failed.")
        memory = fit.lower(y).compile().memory_analysis()
        assert memory is not None
        total = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        per_column = f"{1e6 * timing.median / (49 * k):.0f} µs"
        rows.append(
            (
                49 * k,
                *timing.cells(),
                int(timing.result.steps),
                per_column,
                f"{total / 1e6:.1f} MB",
                f"{total / y.nbytes:.1f}",
            )
        )
    show(("columns", *TIMING_HEADINGS, "steps", "per column", "memory", "memory / data"), rows)
