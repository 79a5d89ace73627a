"""Seeded least-squares problems for `agreement`, and how an answer to one is judged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import varpro_jax as vp

FALSE_SUCCESS = "success away from a minimum"
NEEDLESS_FAILURE = "failure where the peer reaches the true minimum"
WRONG_ERRORS = "wrong standard errors"
SAME = "the same minimum"
BOTH_FAIL = "both fail"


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


class Answer(NamedTuple):
    parameters: np.ndarray
    errors: np.ndarray


def slopes(function: Callable[[Any], Any], at: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
    """The Jacobian in units of `sizes`, by central differences. None on a kink or an edge."""
    center, steps = function(at), 1e-6 * np.diag(sizes)
    ahead = np.array([function(at + step) - center for step in steps]).T / 1e-6
    behind = np.array([center - function(at - step) for step in steps]).T / 1e-6
    is_smooth = np.linalg.norm(ahead - behind, axis=0) <= 1e-3 * np.linalg.norm(ahead, axis=0)
    return (ahead + behind) / 2 if is_smooth.all() else None


def errors_from(jacobian: np.ndarray | None, free: np.ndarray) -> np.ndarray | None:
    """The roots of the diagonal of (JᵀJ)⁻¹. None if differences are too coarse to give them."""
    if jacobian is None or not np.all(np.linalg.norm(jacobian[:, free], axis=0) > 0):
        return None
    errors, norms = np.zeros(len(free)), np.linalg.norm(jacobian[:, free], axis=0)
    if free.any():
        if np.linalg.cond(jacobian[:, free] / norms) > 1e5:
            return None
        errors[free] = np.linalg.norm(np.linalg.pinv(jacobian[:, free] / norms), axis=1) / norms
    return errors


def compared(ours: float, theirs: float) -> str:
    """The verdict on a sound fit, from its objective and the peer's."""
    if abs(ours - theirs) <= 1e-4 * ours:
        return SAME
    return "lower than the peer" if ours < theirs else "a higher local minimum than the peer's"


class Problem:
    """One family in random units, with random types, weights, gaps and bounds."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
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

    def model(self, t: Any, *parameters: Any) -> Any:
        return self.family.formula(self.xp, t, *parameters)

    def ours(self, f: Any, xdata: Any, start: Any, bounds: Any) -> Answer | None:
        if self.is_plain:
            options: Any = {"weights": 1 / self.sigma, "constraint": vp.Box(*bounds)}
            fit = vp.fit(lambda p, t: f(t, *p), start, self.y, xdata, nan_policy="omit", **options)
            return Answer(np.asarray(fit.x), np.asarray(fit.stderr().x)) if fit.success else None
        try:
            options = {"bounds": bounds, "nan_policy": "omit" if np.isnan(self.y).any() else None}
            found, covariance = vp.curve_fit(f, xdata, self.y, start, self.sigma, **options)
        except RuntimeError:
            return None
        return Answer(found, np.sqrt(np.diag(covariance)))

    def scipys_rss(self) -> float:
        try:
            found, _ = scipy.optimize.curve_fit(
                self.in_numpy,
                self.t,
                self.y,
                self.start,
                self.sigma,
                bounds=self.bounds,
                nan_policy="omit",
            )
        except (RuntimeError, ValueError):
            return np.inf
        return self.rss(found)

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

    def errors_at(self, parameters: np.ndarray) -> np.ndarray | None:
        free = (parameters > self.bounds[0]) & (parameters < self.bounds[1])
        errors = errors_from(slopes(self.residual, parameters, np.abs(self.truth)), free)
        spare = np.count_nonzero(~np.isnan(self.y)) - free.sum()
        if errors is None:
            return None
        return errors * np.abs(self.truth) * np.sqrt(self.rss(parameters) / spare)

    def verdict(
        self, answer: Answer | None, open_entry: int | None = None, slack: float = 1e-7
    ) -> str:
        """The error of `open_entry` is not judged. The RSS may be high by the share `slack`."""
        their_rss = self.scipys_rss()
        if answer is None:
            is_true = their_rss <= self.rss(np.clip(self.truth, *self.bounds))
            return NEEDLESS_FAILURE if is_true else BOTH_FAIL
        rss = self.rss(answer.parameters)
        if not rss <= self.polished(answer.parameters) * (1 + slack):
            return FALSE_SUCCESS
        expected, judged = (
            self.errors_at(answer.parameters),
            np.arange(len(self.truth)) != open_entry,
        )
        if np.isnan(answer.errors).any():
            return WRONG_ERRORS
        if expected is not None and not np.allclose(
            answer.errors[judged], expected[judged], 0.02, 0
        ):
            return WRONG_ERRORS
        return compared(rss, their_rss)


def ordinary(seed: int) -> str:
    """A formula in NumPy or JAX, by `curve_fit` or by `vp.fit`."""
    problem = Problem(seed)
    return problem.verdict(problem.ours(problem.model, problem.t, problem.start, problem.bounds))


def _on_a_frame(problem: Problem) -> tuple[Any, Any]:
    import pandas as pd

    def f(table: Any, *parameters: Any) -> Any:  # the length of a frame is not that of a dict
        return problem.model(table["t"] * len(table) / len(problem.t), *parameters)

    problem.xp = np
    return f, pd.DataFrame({"t": problem.t.astype(float), "other": 1.0})


def _on_a_series(problem: Problem) -> tuple[Any, Any]:
    import pandas as pd

    deviation = np.std(problem.t.astype(float), ddof=1)

    def f(t: Any, *parameters: Any) -> Any:  # pandas divides by n − 1 here, and JAX by n
        return problem.model(t * (t.std() / deviation), *parameters)

    problem.xp, problem.is_plain = np, True  # SciPy's curve_fit would make an array of it
    return f, pd.Series(problem.t.astype(float))


def _with_a_cache(problem: Problem) -> tuple[Any, Any]:
    cache: dict[str, Any] = {}

    def f(t: Any, *parameters: Any) -> Any:
        return problem.model(cache.setdefault("t", t - t[0]), *parameters)

    return f, problem.t


def _with_a_fallback(problem: Problem) -> tuple[Any, Any]:
    def f(t: Any, *parameters: Any) -> Any:
        try:
            gain = scipy.special.erfc(0 * parameters[0])  # 1, but JAX cannot trace it
        except Exception:
            gain = 0.9
        return gain * problem.model(t, *parameters)

    return f, problem.t


def _in_float32(problem: Problem) -> tuple[Any, Any]:
    return lambda t, *parameters: problem.model(t, *parameters).astype(np.float32), problem.t


HABITS = (_on_a_frame, _on_a_series, _with_a_cache, _with_a_fallback, _in_float32)


def as_people_write(seed: int) -> str:
    """The same formulas, in code that a trace would get wrong or that rounds its result."""
    problem = Problem(seed)
    habit = HABITS[problem.rng.integers(len(HABITS))]
    problem.y = np.where(
        np.isnan(problem.y), problem.in_numpy(problem.t, *problem.truth), problem.y
    )
    answer = problem.ours(*habit(problem), problem.start, problem.bounds)
    # Rounding to 6e-8 is up to 3e-3 of the least noise, and blurs the RSS by that much.
    return problem.verdict(answer, slack=1e-3 if habit is _in_float32 else 1e-7)


def redundant(seed: int) -> str:
    """One parameter is split into a sum or a product. Only those two are then undetermined."""
    problem = Problem(seed)
    size = len(problem.truth)
    problem.bounds = np.full(size, -np.inf), np.full(size, np.inf)
    entry, is_sum = int(problem.rng.integers(size)), problem.rng.random() < 0.5

    def joined(parameters: Any) -> list[Any]:
        *own, extra = parameters
        own[entry] = own[entry] + extra if is_sum else own[entry] * extra
        return own

    start = np.r_[problem.start, 0.1 * problem.start[entry] if is_sum else 1.1]
    start[entry] /= 1.1
    answer = problem.ours(
        lambda t, *p: problem.model(t, *joined(p)), problem.t, start, (-np.inf, np.inf)
    )
    if answer is None:
        return problem.verdict(None)
    if not np.all(answer.errors[[entry, size]] == np.inf):
        return WRONG_ERRORS
    return problem.verdict(Answer(np.array(joined(answer.parameters)), answer.errors[:size]), entry)
