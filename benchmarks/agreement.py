"""Seeded ordinary fits, each compared with SciPy from the same start.

The problems vary in family, units, types, weights, gaps and bounds, and are written in NumPy or in
JAX. Two things count as faults: a success away from a local minimum, and a failure where SciPy
reaches the true one.
"""

import collections
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import varpro_jax as vp
from benchmarks.measure import show


class Family(NamedTuple):
    formula: Callable[..., Any]  # of the array namespace, t from 0 to 10, and the parameters
    truth: tuple[float, ...]
    units: str  # of each parameter: y, t, 1 / t as r, y / t as s, or none as 1


FAMILIES = {
    "decay": Family(lambda xp, t, a, k, c: a * xp.exp(-k * t) + c, (3, 0.5, 1), "yry"),
    "decays": Family(
        lambda xp, t, a, k, b, q: a * xp.exp(-k * t) + b * xp.exp(-q * t), (3, 0.25, 2, 2), "yryr"
    ),
    "stretched": Family(lambda xp, t, a, s, b: a * xp.exp(-((t / s) ** b)), (2, 3, 0.7), "yt1"),
    "peak": Family(
        lambda xp, t, a, m, w, c: a * xp.exp(-0.5 * ((t - m) / w) ** 2) + c, (4, 5, 1, 1), "ytty"
    ),
    "line": Family(
        lambda xp, t, a, m, w, s: a / (1 + ((t - m) / w) ** 2) + s * t, (4, 5, 1, 0.2), "ytts"
    ),
    "hill": Family(lambda xp, t, a, m, h: a / (1 + (t / m) ** h), (5, 3, 1.2), "yt1"),
    "saturation": Family(lambda xp, t, a, m: a * t / (m + t), (5, 2), "yt"),
    "logistic": Family(lambda xp, t, a, k, m: a / (1 + xp.exp(-k * (t - m))), (3, 1.5, 5), "yrt"),
    "gompertz": Family(lambda xp, t, a, b, k: a * xp.exp(-b * xp.exp(-k * t)), (3, 4, 0.6), "y1r"),
    "ringing": Family(
        lambda xp, t, a, k, w, p: a * xp.exp(-k * t) * xp.cos(w * t + p), (2, 0.3, 1.5, 1), "yrr1"
    ),
    "root": Family(lambda xp, t, a, d: a * (1 - xp.exp(-xp.sqrt(d * t))), (3, 0.6), "yr"),
    "hinge": Family(lambda xp, t, c, s, m: c + s * xp.maximum(t - m, 0), (1, 0.8, 4), "yst"),
    "plateau": Family(lambda xp, t, s, top: xp.minimum(s * t, top), (0.7, 3), "sy"),
}


class Problem:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.name = list(FAMILIES)[seed % len(FAMILIES)]
        self.family = FAMILIES[self.name]
        self.xp: Any = jnp if rng.random() < 0.5 else np
        self.is_plain = rng.random() < 0.3  # by `vp.fit`, with nothing projected
        count, kind = rng.choice([16, 40, 150]), rng.choice(["f8", "f8", "f4", "i4"])
        seconds, self.volts = 10.0 ** rng.uniform(-12, 12, 2)
        if kind == "i4":
            seconds = float(rng.choice([30, 10_000]))
        self.t = (np.linspace(0, 10, count) * seconds).astype(kind)
        units = {"y": self.volts, "t": seconds, "r": 1 / seconds, "s": self.volts / seconds, "1": 1}
        size = len(self.family.truth)
        self.truth = self.family.truth * rng.uniform(0.8, 1.25, size)
        self.truth *= [units[unit] for unit in self.family.units]
        self.start = self.truth * rng.uniform(0.75, 1.3, size)

        has_weights, has_gaps, has_bounds = rng.random(3) < 0.3
        self.sigma = self.volts * (rng.uniform(0.5, 2, count) if has_weights else np.ones(count))
        noise = 10 ** rng.uniform(-4, -1) * self.sigma * rng.normal(size=count)
        self.y = self.in_numpy(self.t.astype(float), *self.truth) + noise
        self.y[has_gaps & (rng.random(count) < 0.15)] = np.nan
        self.bounds = np.full(size, -np.inf), np.full(size, np.inf)
        if has_bounds:  # which often leave the truth outside
            self.bounds = (
                self.start * rng.uniform(0, 0.9, size),
                self.start * rng.uniform(1.1, 3, size),
            )

    def in_numpy(self, t: Any, *parameters: Any) -> Any:
        return self.family.formula(np, t, *parameters)

    def residual(self, parameters: Any) -> Any:
        kept = ~np.isnan(self.y)
        return ((self.in_numpy(self.t.astype(float), *parameters) - self.y) / self.sigma)[kept]

    def rss(self, parameters: Any) -> float:
        return float(np.sum(self.residual(parameters) ** 2))

    def ours(self) -> np.ndarray | None:
        def f(t: Any, *parameters: Any) -> Any:
            return self.family.formula(self.xp, t, *parameters)

        if not self.is_plain:
            return self._by(vp.curve_fit, f)
        options: Any = {"weights": 1 / self.sigma, "constraint": vp.Box(*self.bounds)}
        fit = vp.fit(
            lambda p, t: f(t, *p), self.start, self.y, self.t, nan_policy="omit", **options
        )
        return np.asarray(fit.x) if fit.success else None

    def scipys(self) -> np.ndarray | None:
        return self._by(scipy.optimize.curve_fit, self.in_numpy)

    def _by(self, curve_fit: Any, f: Any) -> np.ndarray | None:
        try:
            options = {"bounds": self.bounds, "nan_policy": "omit"}
            return curve_fit(f, self.t, self.y, self.start, self.sigma, **options)[0]
        except (RuntimeError, ValueError):
            return None

    def polished(self, parameters: np.ndarray) -> float:
        """The least RSS that SciPy finds within a ten-thousandth of the truth's size."""
        reach = 1e-4 * np.abs(self.truth)
        lower = np.maximum((self.bounds[0] - parameters) / reach, -1)
        upper = np.minimum((self.bounds[1] - parameters) / reach, 1)
        found = scipy.optimize.least_squares(
            lambda step: self.residual(parameters + step * reach),
            np.clip(0, lower, upper),
            "3-point",
            (lower, upper),
            diff_step=None,
            **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14),
        )
        return 2 * found.cost


FAULTS = ("success away from a minimum", "failure where SciPy reaches the true minimum")


def verdict(seed: int) -> str:
    with warnings.catch_warnings(action="ignore"):
        problem = Problem(seed)
        ours, theirs = problem.ours(), problem.scipys()
        their_rss = np.inf if theirs is None else problem.rss(theirs)
        if ours is None:
            is_true = their_rss <= problem.rss(np.clip(problem.truth, *problem.bounds))
            return FAULTS[1] if is_true else "both fail"
        rss = problem.rss(ours)
        if not rss <= problem.polished(ours) * (1 + 1e-7):
            return FAULTS[0]
    if abs(rss - their_rss) <= 1e-4 * rss:
        return "the same minimum"
    return "lower than SciPy" if rss < their_rss else "a higher local minimum than SciPy's"


def against_scipy() -> None:
    """3,000 seeded fits beside SciPy's curve_fit, from the same starts."""
    counts = collections.Counter(map(verdict, range(3000)))
    show(("outcome", "fits"), [(name, counts[name]) for name in dict.fromkeys([*counts, *FAULTS])])
    if any(counts[name] for name in FAULTS):
        raise SystemExit("Some fits are at fault.")
