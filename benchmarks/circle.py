"""An implicit model with errors in all variables."""

from typing import Any

import numpy as np

import varpro_jax as vp
from benchmarks.measure import race, require_same, show_race


def _circle(x: Any, point: Any, _: None = None) -> Any:
    return (point[0] - x[0]) ** 2 + (point[1] - x[1]) ** 2 - x[2] ** 2


def against_odrpack() -> None:
    """A circle through 100,000 noisy points, beside odrpack with analytic Jacobians."""
    try:
        import odrpack
    except ImportError:
        print("Skipped: odrpack is not installed. It is in the extra `bench`.\n")
        return
    n, rng, start = 100_000, np.random.default_rng(0), np.array([0.5, -1.5, 2.5])
    angles = rng.uniform(0, 5, n)
    points = [1, -2] + 3 * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(0, 0.1, (n, 2))
    columns = np.ascontiguousarray(points.T)

    def theirs() -> np.ndarray:
        return odrpack.odr_fit(
            lambda d, x: _circle(x, d),
            columns,
            np.zeros(n),
            start,
            task="implicit-ODR",
            jac_beta=lambda d, x: -2 * np.stack([d[0] - x[0], d[1] - x[1], np.full(n, x[2])]),
            jac_x=lambda d, x: 2 * (d - x[:2, None]),
            maxit=200,
        ).beta

    timings = race(
        {
            "vp.fit": lambda: np.asarray(vp.fit(vp.Implicit(_circle), start, points).x),
            "odrpack": theirs,
        },
        5,
    )
    for found in zip(*(timing.result for timing in timings.values()), strict=True):
        require_same(found, 1e-6, "the circle")
    show_race(timings, "centre and radius", lambda x: ", ".join(f"{value:.8f}" for value in x))
