"""An implicit model with errors in all variables."""

from typing import Any

import jax
import numpy as np

import varpro_jax as vp
from benchmarks.measure import peer, race, require_same, show_race, show_scaling


def _circle(x: Any, point: Any, _: None = None) -> Any:
    return (point[0] - x[0]) ** 2 + (point[1] - x[1]) ** 2 - x[2] ** 2


START = np.array([0.5, -1.5, 2.5])


def _points(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 5, count)
    return [1, -2] + 3 * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(0, 0.1, (count, 2))


def with_more_rows() -> None:
    """The same circle through ten times fewer and ten times more points."""
    fit = jax.jit(lambda points: vp.fit(vp.Implicit(_circle), START, points))
    show_scaling(fit, {count: _points(count) for count in (10**4, 10**5, 10**6)}, "rows", rounds=3)


def against_odrpack() -> None:
    """A circle through 100,000 noisy points, beside odrpack with analytic Jacobians."""
    if (odrpack := peer("odrpack")) is None:
        return
    n = 100_000
    points = _points(n)
    columns = np.ascontiguousarray(points.T)

    def theirs() -> np.ndarray:
        return odrpack.odr_fit(
            lambda d, x: _circle(x, d),
            columns,
            np.zeros(n),
            START,
            task="implicit-ODR",
            jac_beta=lambda d, x: -2 * np.stack([d[0] - x[0], d[1] - x[1], np.full(n, x[2])]),
            jac_x=lambda d, x: 2 * (d - x[:2, None]),
            maxit=200,
        ).beta

    timings = race(
        {
            "vp.fit": lambda: np.asarray(vp.fit(vp.Implicit(_circle), START, points).x),
            "odrpack": theirs,
        },
        5,
    )
    for found in zip(*(timing.result for timing in timings.values()), strict=True):
        require_same(found, 1e-6, "the circle")
    show_race(timings, "centre and radius", lambda x: ", ".join(f"{value:.8f}" for value in x))
