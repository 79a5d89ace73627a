"""Correct digits on NIST's problems."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import varpro_jax as vp
from benchmarks.measure import race, show, show_race
from benchmarks.nist_problems import FORMULAS, NistProblem

Contender = Callable[[NistProblem, int], tuple[Any, int]]


def _projected(problem: NistProblem, start: int) -> tuple[Any, int]:
    fit = problem.fit(start)
    return problem.joined(fit.x, fit.coef), int(fit.steps)


def _plain(problem: NistProblem, start: int) -> tuple[Any, int]:
    fit = vp.fit(problem.formula.function, problem.starts[start], problem.y, problem.x)
    return fit.x, int(fit.steps)


def _detected(problem: NistProblem, start: int) -> tuple[Any, int]:
    found = vp.curve_fit(
        problem.spread, problem.x, problem.y, problem.starts[start], full_output=True
    )
    return found[0], found[2]["nfev"] - 1


def _scipy_default(problem: NistProblem, start: int) -> tuple[Any, int]:
    function = jax.jit(problem.formula.function)
    try:
        found = scipy.optimize.curve_fit(
            lambda x, *b: function(np.array(b), x),
            problem.x,
            problem.y,
            problem.starts[start],
            full_output=True,
        )
    except RuntimeError:
        return problem.starts[start], 0
    return found[0], found[2]["nfev"]


def _scipy_tight(problem: NistProblem, start: int) -> tuple[Any, int]:
    residual = jax.jit(lambda b: problem.formula.function(b, problem.x) - problem.y)
    jacobian = jax.jit(jax.jacfwd(residual))
    found = scipy.optimize.least_squares(
        lambda b: np.array(residual(b)),
        problem.starts[start],
        lambda b: np.array(jacobian(b)),
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
        max_nfev=20_000,
    )
    return found.x, found.nfev


def digits() -> None:
    """NIST's 27 problems from both starts: correct digits in the worst parameter, out of 11."""
    contenders: list[tuple[str, Contender]] = [
        ("vp.fit, projected", _projected),
        ("vp.curve_fit", _detected),
        ("vp.fit, not projected", _plain),
        ("SciPy curve_fit, defaults", _scipy_default),
        ("SciPy trf, exact Jacobian, tightest", _scipy_tight),
    ]
    rows = []
    for label, solve in contenders:
        scores, evaluations = [], 0
        for name in FORMULAS:
            problem = NistProblem(name)
            for start in (0, 1):
                with warnings.catch_warnings(action="ignore"):
                    found, count = solve(problem, start)
                scores.append(problem.digits(found))
                evaluations += count
        jax.clear_caches()
        reached = f"{sum(score >= 6 for score in scores)} of {len(scores)}"
        rows.append((label, reached, f"{np.mean(scores):.2f}", f"{min(scores):.1f}", evaluations))
    show(("", "6 digits or more", "mean", "least", "steps or evaluations"), rows)


def in_numpy() -> None:
    """The 54 NIST runs with the models written in NumPy, beside SciPy's defaults."""
    problems = [NistProblem(name) for name in FORMULAS]

    def reached(curve_fit: Any) -> int:
        count = 0
        for problem in problems:
            for start in problem.starts:
                with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
                    found = curve_fit(problem.in_numpy, problem.x, problem.y, start)[0]
                    count += problem.digits(found) >= 6
        return count

    contenders = {
        "SciPy curve_fit": lambda: reached(scipy.optimize.curve_fit),
        "vp.curve_fit": lambda: reached(vp.curve_fit),
    }
    show_race(race(contenders, rounds=5), "6 digits or more", "{} of 54".format)
