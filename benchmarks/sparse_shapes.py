"""Bases in which each column, or each wavelength, depends on only a few of the parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import varpro_jax as vp
from benchmarks.measure import TIMING_HEADINGS, Timing, race, require_same, show
from varpro_jax import shapes

_PEAKS = 14


def _show_steps(timings: dict[str, Timing], steps: list[int]) -> None:
    """The time of a step of each contender, as a multiple of the last one's."""
    each = [timing.median / count for timing, count in zip(timings.values(), steps, strict=True)]
    rows = [
        (name, *timing.cells(), count, f"{1e3 * own:.1f} ms", f"{own / each[-1]:.2f}")
        for (name, timing), count, own in zip(timings.items(), steps, each, strict=True)
    ]
    show(("", *TIMING_HEADINGS, "steps", "time of a step", "ratio"), rows)


def _peaks(x: Any, t: Any) -> Any:
    return shapes.voigt(t, *x.reshape(3, -1))


def _peaks_one_by_one(x: Any, t: Any) -> Any:
    return jnp.stack([shapes.voigt(t, *own) for own in x.reshape(3, -1).T], axis=1)


def _peaks_in_scipy(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    center, sigma, gamma, area = x.reshape(4, -1)
    return scipy.special.voigt_profile(t[:, None] - center, sigma, gamma) @ area


def spectrum() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The axis, the data, and a start for the centres, both widths and the areas."""
    rng, t = np.random.default_rng(0), np.linspace(0, 100, 3000)
    center = np.linspace(5, 95, _PEAKS) + rng.uniform(-1, 1, _PEAKS)
    truth = np.concatenate([center, rng.uniform(0.4, 0.9, 2 * _PEAKS), rng.uniform(5, 20, _PEAKS)])
    start = np.concatenate([center + rng.normal(0, 0.2, _PEAKS), np.repeat([0.6, 0.6, 10], _PEAKS)])
    return t, _peaks_in_scipy(truth, t) + rng.normal(0, 0.02, t.size), start


def many_peaks(rounds: int = 5) -> None:
    """14 Voigt peaks on 3,000 points, beside SciPy with its Jacobian by differences."""
    t, y, start = spectrum()
    shape = start[: 3 * _PEAKS]
    contenders: dict[str, Callable[[], Any]] = {
        "vp.fit": functools.partial(vp.fit, vp.Separable(_peaks), shape, y, t),
        "vp.fit, a call for each peak": lambda: vp.fit(
            vp.Separable(_peaks_one_by_one), shape, y, t
        ),
        "SciPy least_squares": lambda: scipy.optimize.least_squares(
            lambda x: _peaks_in_scipy(x, t) - y, start
        ),
    }
    timings = race(contenders, rounds)
    *ours, theirs = (timing.result for timing in timings.values())
    require_same([2 * theirs.cost, *(float(fit.rss) for fit in ours)], 1e-6, "the sum of squares")
    _show_steps(timings, [*(int(fit.steps) for fit in ours), theirs.njev])


def _centers(x: Any, wavelengths: Any) -> Any:
    return (x["center"][0] + x["center"][1] * wavelengths + x["center"][2] * wavelengths**2)[
        :, None
    ]


def _by_kinetics(x: Any, axes: Any) -> Any:
    matrix = jnp.diag(-x["rates"]) + jnp.diag(x["rates"][:-1], -1)
    return shapes.kinetics(axes[0], matrix, [1, 0, 0], _centers(x, axes[1]), x["sigma"])


def _written_out(x: Any, axes: Any) -> Any:
    """Bateman's solution of A → B → C → nothing, which needs unequal rates."""
    a, b, c = x["rates"]
    mixing = [
        [1, a / (b - a), a * b / ((b - a) * (c - a))],
        [0, a / (a - b), a * b / ((a - b) * (c - b))],
        [0, 0, a * b / ((a - c) * (b - c))],
    ]
    return shapes.decay(axes[0], x["rates"], _centers(x, axes[1]), x["sigma"]) @ jnp.array(mixing)


def streak_image() -> tuple[Any, np.ndarray, dict[str, Any]]:
    """The times and wavelengths, the data, and a start."""
    rng, axes = np.random.default_rng(0), (np.linspace(-20, 200, 500), np.linspace(-1, 1, 100))
    truth = {"rates": np.array([0.5, 0.05, 0.005]), "center": np.array([0, 3, 1.0]), "sigma": 1.5}
    spectra = np.exp(-((axes[1][:, None] - [-0.5, 0, 0.5]) ** 2))
    y = np.einsum("snp,sp->ns", _written_out(truth, axes), spectra)
    start = {"rates": [0.4, 0.07, 0.004], "center": [0.3, 2.5, 0.7], "sigma": 1.8}
    return axes, y + rng.normal(0, 0.01, y.shape), start


def dispersed_kinetics(rounds: int = 5) -> None:
    """A cascade of three species at 500 times, with a centre for each of 100 wavelengths."""
    axes, y, start = streak_image()

    def fit(basis: Any) -> Callable[[], vp.Fit]:
        return functools.partial(jax.jit(lambda y: vp.fit(vp.Separable(basis), start, y, axes)), y)

    timings = race({"shapes.kinetics": fit(_by_kinetics), "written out": fit(_written_out)}, rounds)
    fits = [timing.result for timing in timings.values()]
    require_same([float(fit.rss) for fit in fits], 1e-8, "the sum of squares")
    _show_steps(timings, [int(fit.steps) for fit in fits])
