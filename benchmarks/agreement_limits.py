"""Seeded problems for `agreement` at the limits: few counts, noisy predictors, and no minimum."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import varpro_jax as vp
from benchmarks.agreement_squares import (
    BOTH_FAIL,
    FALSE_SUCCESS,
    NEEDLESS_FAILURE,
    SAME,
    WRONG_ERRORS,
    compared,
    errors_from,
    slopes,
)

UNNAMED_RUNAWAY = "a run to infinity that is not reported"
NAMED_RUNAWAY = "reported as running to infinity"


def _has_diverged(fit: vp.Fit) -> bool:
    return vp.Status(int(fit.status)).name == "DIVERGED"


# Columns in t from 0 to 10, the true x, and the range of the last column's coefficient.
_COUNTED = {
    "decay": (lambda xp, t, x: [xp.exp(-x[0] * t), xp.ones_like(t)], (0.5,), (0.02, 1)),
    "late decay": (
        lambda xp, t, x: [(t >= 1) * xp.exp(-x[0] * (t - 1)), xp.ones_like(t)],
        (0.3,),
        (0.02, 0.5),
    ),
    "peak": (
        lambda xp, t, x: [xp.exp(-0.5 * ((t - x[0]) / x[1]) ** 2), xp.ones_like(t)],
        (5, 1),
        (0.02, 1),
    ),
    "bare peak": (lambda xp, t, x: [xp.exp(-0.5 * ((t - x[0]) / x[1]) ** 2)], (2.5, 0.5), (8, 20)),
}


class _Counts:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        name = str(rng.choice(list(_COUNTED)))
        self.columns, x, last = _COUNTED[name]
        self.size, self.t = len(x), np.linspace(0, 10, 60)
        coef = [rng.uniform(5, 20), rng.uniform(*last)][name == "bare peak" :]
        self.truth = np.r_[x * rng.uniform(0.8, 1.25, len(x)), coef]
        self.start = self.truth[: len(x)] * rng.uniform(0.85, 1.15, len(x))
        self.y = rng.poisson(self.mean(self.truth)).astype(float)
        if name == "bare peak" and rng.random() < 0.5:  # a stray count, far out in the tail
            self.y[rng.integers(45, 60)] += 1
        self.lower = 0.0 if rng.random() < 0.5 else None

    def mean(self, p: np.ndarray) -> np.ndarray:
        return np.stack(self.columns(np, self.t, p[: self.size]), axis=1) @ p[self.size :]

    def deviance(self, p: np.ndarray) -> float:
        return 2 * float(np.sum(scipy.special.kl_div(self.y, np.maximum(self.mean(p), 0))))

    def least(self, start: np.ndarray, reach: float) -> float:
        """The least deviance within this share of each true value, with no mean below zero."""
        is_bounded = (np.arange(len(start)) >= self.size) & (self.lower is not None)
        lower = np.where(is_bounded, np.maximum(-start / self.truth, -reach), -reach)
        found = scipy.optimize.minimize(
            lambda step: min(self.deviance(start + step * self.truth), 1e10),
            np.maximum(lower, 0),
            method="SLSQP",
            bounds=[(least, reach) for least in lower],
            constraints={"type": "ineq", "fun": lambda step: self.mean(start + step * self.truth)},
            tol=1e-9,
        )
        end = start + found.x * self.truth
        return self.deviance(end) if self.mean(end).min() > -1e-9 else np.inf

    def has_sound_errors(self, p: np.ndarray, errors: np.ndarray, held: np.ndarray) -> bool:
        mean, jacobian = self.mean(p), slopes(self.mean, p, self.truth)
        if jacobian is None or not np.all((errors > 0) | held):
            return jacobian is None
        # With the others held, one error's rise must cost at least a tenth of a unit of deviance.
        rises = np.array([self.deviance(p + step) for step in np.diag(errors)]) - self.deviance(p)
        if np.any((rises < 0.1) & ~held & np.isfinite(errors)):
            return False
        # Fisher's information is a guide only where no bin is nearly sure to be empty.
        expected = errors_from(jacobian / np.sqrt(np.maximum(mean, 1e-300))[:, None], ~held)
        if mean.min() < 0.2 or expected is None:
            return True
        return np.allclose(errors, expected * self.truth, 0.02, 0)


def few_counts(seed: int) -> str:
    """Poisson counts with a faint background or none, beside SciPy's SLSQP on the deviance."""
    problem = _Counts(seed)
    basis = vp.Separable(
        lambda x, t: jnp.stack(problem.columns(jnp, t, x), axis=1), lower=problem.lower
    )
    fit = vp.fit(basis, problem.start, problem.y, problem.t, vp.Poisson())
    theirs = problem.least(problem.truth, 20)
    if not fit.success:
        return NEEDLESS_FAILURE if theirs <= problem.deviance(problem.truth) else BOTH_FAIL
    p = np.r_[fit.x, fit.coef]
    deviance = problem.deviance(p)
    if not deviance <= problem.least(p, 0.01) + 1e-3 or problem.mean(p).min() < -1e-4:
        return FALSE_SUCCESS
    errors, held = np.concatenate(fit.stderr()), np.concatenate(fit.at_bound())
    return compared(deviance, theirs) if problem.has_sound_errors(p, errors, held) else WRONG_ERRORS


# y as a function of t, with the true parameters.
_CURVES = {
    "line": (lambda xp, t, p: p[0] + p[1] * t, (20, 3)),
    "parabola": (lambda xp, t, p: p[0] + p[1] * t + p[2] * t**2, (2, 1, 0.1)),
    "decay": (lambda xp, t, p: p[0] * xp.exp(-p[1] * t) + p[2], (10, 0.4, 2)),
}


def both_noisy(seed: int) -> str:
    """Errors in both variables, beside ODRPACK from the same start. A line starts from ones."""
    import odrpack

    rng = np.random.default_rng(seed)
    name = str(rng.choice(list(_CURVES)))
    curve, typical = _CURVES[name]
    truth = np.array(typical) * rng.uniform(0.5, 1.5, len(typical))
    start = truth * rng.uniform(0.75, 1.3, len(truth))
    if name == "line":
        truth, start = truth * rng.choice([-1, 1], 2), np.ones(2)
    t, sigma = np.linspace(0, 10, 20), rng.uniform(0.03, 0.3, 2)
    points = np.c_[t, curve(np, t, truth)] + sigma * rng.normal(size=(20, 2))

    def by_odrpack(start: np.ndarray) -> Any:
        weights: Any = {"weight_x": sigma[0] ** -2, "weight_y": sigma[1] ** -2}
        options: Any = {"diff_scheme": "central", "sstol": 1e-13, "partol": 1e-13, "maxit": 200}
        return odrpack.odr_fit(
            lambda t, p: curve(np, t, p), points[:, 0], points[:, 1], start, **weights, **options
        )

    model = vp.Implicit(lambda p, point, _: point[1] - curve(jnp, point[0], p))
    fit, theirs = vp.fit(model, start, points, noise=vp.Gaussian(sigma)), by_odrpack(start)
    best = by_odrpack(truth)
    if not fit.success:
        return NEEDLESS_FAILURE if theirs.sum_square <= 1.0001 * best.sum_square else BOTH_FAIL
    squares = float(np.sum((np.asarray(fit.residual) / sigma) ** 2))
    errors = np.asarray(fit.stderr().x)
    if not abs(squares - best.sum_square) <= 1e-6 * squares:
        polished = by_odrpack(np.array(fit.x)).sum_square
        is_minimum = np.isfinite(errors).all() and squares <= polished * (1 + 1e-6)
        is_minimum &= np.all(np.abs(fit.x) < 1e6 * np.abs(truth))
        return compared(squares, theirs.sum_square) if is_minimum else FALSE_SUCCESS
    if not np.allclose(errors, np.sqrt(np.diag(best.cov_beta)), 0.02, 0):
        return WRONG_ERRORS
    return compared(squares, theirs.sum_square)


# Columns in t and one parameter m, and the columns that they span as m runs to infinity.
_OPEN = {
    "instant decay": (
        lambda xp, t, m: [xp.exp(-m * t), xp.ones_like(t)],
        lambda t: [t == 0, np.ones_like(t)],
    ),
    "no saturation": (lambda xp, t, m: [t / (m + t)], lambda t: [t]),
    "no bend": (lambda xp, t, m: [1 - xp.exp(-t / m)], lambda t: [t]),
}


def best_at_infinity(seed: int) -> str:
    """Data from the limit of a model, so that the noise decides whether there is a minimum."""
    rng = np.random.default_rng(seed)
    columns, limit = _OPEN[str(rng.choice(list(_OPEN)))]
    xp: Any = jnp if rng.random() < 0.5 else np
    t, start = np.linspace(0, 10, 30), rng.uniform(2, 5)
    at_limit = np.stack(limit(t), axis=1).astype(float)
    y = at_limit @ rng.uniform(1, 3, at_limit.shape[1]) + 0.05 * rng.normal(size=30)

    def rss(basis: np.ndarray) -> float:
        return float(np.sum((y - basis @ np.linalg.lstsq(basis, y)[0]) ** 2))

    def profile(m: float) -> float:
        return rss(np.stack(columns(np, t, m), axis=1))

    def basis(m: Any, t: Any) -> Any:
        return xp.stack(columns(xp, t, m), axis=1)

    if rng.random() < 0.5:
        fit = vp.fit(vp.Separable(basis), start, y, t)
    else:
        coef = np.linalg.lstsq(np.stack(columns(np, t, start), axis=1), y)[0]
        fit = vp.fit(lambda p, t: basis(p[0], t) @ p[1:], np.r_[start, coef], y, t)
    m, floor = float(np.ravel(fit.x)[0]), rss(at_limit)
    least = min(map(profile, start * 1.3 ** np.arange(45)))
    variance = floor / len(t)
    if fit.success:  # a minimum lies below the limit, and has higher ground on both sides
        is_minimum = fit.rss <= min(profile(1.001 * m), profile(m / 1.001)) * (1 + 1e-9)
        return SAME if is_minimum and fit.rss < floor * (1 - 1e-10) else FALSE_SUCCESS
    if least < floor - 0.01 * variance:  # a shallower dip cannot be told from the limit
        return NEEDLESS_FAILURE
    if not (_has_diverged(fit) and fit.steps < 100 and fit.rss <= floor + 0.01 * variance):
        return UNNAMED_RUNAWAY
    return NAMED_RUNAWAY if np.ravel(fit.stderr().x)[0] == np.inf else WRONG_ERRORS


def absent_term(seed: int) -> str:
    """Exact data that lack one term of the model, whose shape is then undetermined."""
    rng = np.random.default_rng(seed)
    xp: Any = jnp if rng.random() < 0.5 else np
    t, level = np.linspace(0, 10, 40), 10 ** rng.uniform(-6, 6)
    columns, x, _ = _COUNTED[str(rng.choice(["decay", "peak"]))]
    basis = vp.Separable(lambda x, t: xp.stack(columns(xp, t, x), axis=1))
    fit = vp.fit(basis, x * rng.uniform(0.8, 1.25, len(x)), np.full(40, level), t)
    if not fit.success:
        return NEEDLESS_FAILURE
    return SAME if np.all(np.asarray(fit.stderr().x) == np.inf) else WRONG_ERRORS
