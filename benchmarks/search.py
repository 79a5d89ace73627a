"""Fits that are given no start, or a far one."""

import contextlib
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import varpro_jax as vp
from benchmarks.datasets import table
from benchmarks.measure import show
from benchmarks.nist_problems import FORMULAS, NistProblem, exp
from benchmarks.search_problems import generated, with_count


class Case(NamedTuple):
    f: Callable[..., Any]  # for arrays of NumPy or of JAX
    x: np.ndarray
    y: np.ndarray
    reference: np.ndarray  # parameters whose RSS is to be reached
    start: np.ndarray | None = None

    def rss(self, parameters: Any) -> float:
        with np.errstate(all="ignore"):
            rss = float(np.sum((self.f(self.x, *parameters) - self.y) ** 2))
        return rss if rss < np.inf else np.inf

    def is_solved_by(self, parameters: Any) -> bool:
        floor = 1e-24 * np.sum(self.y**2)  # NIST's certified values have eleven digits
        return self.rss(parameters) <= (1 + 1e-6) * self.rss(self.reference) + floor

    def formula(self, is_black_box: bool = False) -> Callable[..., Any]:
        def f(x: Any, *parameters: Any) -> Any:
            return self.f(np.asarray(x) if is_black_box else x, *parameters)

        return with_count(f, len(self.reference))


def nist(name: str) -> Case:
    problem = NistProblem(name)
    return Case(problem.spread, problem.x, problem.y, problem.certified)


def far_starts(each: int, seed: int) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for case in map(nist, FORMULAS):
        for factors in 3 ** random.uniform(-1, 1, (each, len(case.reference))):
            yield case._replace(start=case.reference * factors)


def curves(each: int, seed: int) -> list[Case]:
    return [Case(*problem) for problem in generated(each, seed)]


def ours(case: Case, is_black_box: bool = False) -> Any:
    search = None if case.start is None else True
    return vp.curve_fit(case.formula(is_black_box), case.x, case.y, case.start, search=search)[0]


def _scipy(case: Case) -> Any:
    return scipy.optimize.curve_fit(case.formula(), case.x, case.y, case.start)[0]


def _evolution(case: Case) -> Any:
    """It is told the answer's size: each bound is ten times the true value, of either sign."""
    reach = 10 * np.abs(case.reference)
    bounds = np.column_stack([-reach, reach])
    found = scipy.optimize.differential_evolution(case.rss, bounds, seed=0, polish=False).x
    return _scipy(case._replace(start=found))


_CONTENDERS: dict[str, Callable[[Case], Any]] = {
    "vp.curve_fit": ours,
    "the same, f in NumPy": lambda case: ours(case, is_black_box=True),
    "SciPy curve_fit": _scipy,
    "differential_evolution, then curve_fit": _evolution,
}


def _score(solve: Callable[[Case], Any], cases: list[Case]) -> str:
    if solve is _evolution and cases[0].start is not None:
        return "it takes no start"
    solved, times = 0, []
    for case in cases:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
            solved += case.is_solved_by(solve(case))
        times.append(time.perf_counter() - began)
    return f"{solved} of {len(cases)}, {statistics.median(times):.3f} s"


def osborne(t: Any, *p: Any) -> Any:
    peaks = sum(p[i] * exp(-p[i + 1] * (t - p[i + 2]) ** 2) for i in (2, 5, 8))
    return p[0] * exp(-p[1] * t) + peaks


def osborne_rss() -> float:
    data = table("osborne2.csv")
    found = vp.curve_fit(osborne, data["t"], data["y"], np.ones(11), search=True)[0]
    return float(np.sum((osborne(data["t"], *found) - data["y"]) ** 2))


def deuterium_rss() -> float:
    def lines(x: Any, t: Any) -> Any:
        return jnp.exp((2j * np.pi * x["frequency"] - x["damping"]) * t[:, None])

    data = table("deuterium_fid.csv")
    y, ones = data["real"] + 1j * data["imaginary"], np.ones(3)
    start = {"frequency": ones, "damping": ones}
    return float(vp.fit(vp.Separable(lines), start, y, np.arange(len(y)) / 5000, search=True).rss)


def report(starts: int, each: int, seed: int = 1, contenders: int = len(_CONTENDERS)) -> None:
    """With so many far starts for each of NIST's problems, and so many curves of each family."""
    works = {
        "NIST, no start": list(map(nist, FORMULAS)),
        "NIST, far starts": list(far_starts(starts, seed)),
        "generated curves": curves(each, seed),
    }
    rows = [
        (label, *(_score(solve, cases) for cases in works.values()))
        for label, solve in list(_CONTENDERS.items())[:contenders]
    ]
    show(("solved, and the median time", *works), rows)
    measured = [
        ("osborne2", f"{osborne_rss():.7g}", "0.04013774"),
        ("deuterium_fid, three lines", f"{deuterium_rss():.7g}", "0.002601191"),
    ]
    show(("from all ones", "RSS", "reference"), measured)


def no_start() -> None:
    """How many fits reach the reference RSS with no start, or from one off by up to 3 times."""
    report(starts=4, each=10)


def sample() -> None:
    """A small sample of `search`, without differential evolution."""
    report(starts=1, each=3, contenders=3)
