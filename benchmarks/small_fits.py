"""Two decays and an offset: alone, on a first call, and by the thousand."""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import varpro_jax as vp
from benchmarks.measure import (
    in_new_process,
    peak_memory,
    peer,
    race,
    require_same,
    show,
    show_race,
)

START = np.array([0.3, 3.0, 2.0, 2.0, 0.4])  # the rates, then the linear parameters for the peers


def curves(count: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    rng, t = np.random.default_rng(0), np.linspace(0, 10, points)
    ys = np.empty((count, points), jnp.result_type(float))
    for part in np.array_split(ys, -(-count // 10_000)):
        truth = rng.uniform([0.28, 1.75, 1, 1, 0.2], [0.52, 3.25, 3, 3, 0.6], (len(part), 5))
        part[:] = curve(t, *truth.T[..., None]) + 0.01 * rng.normal(size=part.shape)
    return t.astype(ys.dtype), ys


def curve(t: Any, slow: Any, fast: Any, a: Any, b: Any, c: Any, xp: Any = np) -> Any:
    return a * xp.exp(-slow * t) + b * xp.exp(-fast * t) + c


def _jacobian(t: Any, slow: float, fast: float, a: float, b: float, c: float) -> np.ndarray:
    first, second = np.exp(-slow * t), np.exp(-fast * t)
    return np.stack([-a * t * first, -b * t * second, first, second, np.ones_like(t)], axis=1)


def _basis(rates: Any, t: Any) -> Any:
    return jnp.stack([jnp.exp(-rates[0] * t), jnp.exp(-rates[1] * t), jnp.ones_like(t)], axis=-1)


MODEL = vp.Separable(_basis)


def _ours(t: Any, y: Any) -> vp.Fit:
    return vp.fit(MODEL, START[:2], y, t)


def _scipys(t: Any, y: Any) -> np.ndarray:
    return scipy.optimize.curve_fit(curve, t, y, START, jac=_jacobian)[0]


def _residual(p: Any, data: Any) -> Any:
    return curve(data[0], p[0], p[1], p[2], p[3], p[4], jnp) - data[1]


def _optimistix(t: Any, y: Any) -> Any:
    import optimistix

    tolerance = 1e-6 if jax.enable_x64.value else 1e-4
    solver: Any = optimistix.LevenbergMarquardt(tolerance, tolerance)
    return optimistix.least_squares(
        _residual, solver, jnp.asarray(START), (t, y), throw=False
    ).value


def _lmfits(lmfit: Any, t: Any, y: Any) -> Callable[[], list[float]]:
    parameters = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(START)})

    def fit() -> list[float]:
        found = lmfit.minimize(
            lambda p: curve(t, *p.valuesdict().values()) - y,
            parameters,
            Dfun=lambda p: _jacobian(t, *p.valuesdict().values()),
        )
        return list(found.params.valuesdict().values())

    return fit


def _rss(found: Any, t: np.ndarray, ys: np.ndarray) -> float:
    if isinstance(found, vp.Fit):
        return float(np.sum(np.where(found.success, found.rss, np.nan)))
    return float(np.sum((curve(t, *np.asarray(found, float).T[..., None]) - ys) ** 2))


def _compare(contenders: dict[str, Callable[[], Any]], t: Any, ys: Any, rounds: int) -> None:
    timings = race(contenders, rounds)
    require_same([_rss(timing.result, t, ys) for timing in timings.values()], 1e-7, "the RSS")
    show_race(timings, "RSS", lambda found: f"{_rss(found, t, ys):.9g}")


def many() -> None:
    """10,000 fits of 128 points."""
    t, ys = curves(10_000, 128)
    contenders: dict[str, Callable[[], Any]] = {
        "vp.fit_many": lambda: vp.fit_many(MODEL, START[:2], ys, t),
        "vp.fit_many under jit": functools.partial(
            jax.jit(lambda ys: vp.fit_many(MODEL, START[:2], ys, t)), ys
        ),
        "SciPy curve_fit, loop": lambda: np.array([_scipys(t, y) for y in ys]),
    }
    if peer("optimistix"):
        contenders["Optimistix, vmap"] = functools.partial(
            jax.jit(jax.vmap(_optimistix, (None, 0))), t, ys
        )
    if jaxopt := peer("jaxopt"):
        solver = jaxopt.LevenbergMarquardt(
            _residual,
            tol=1e-5,
            maxiter=100,
            damping_parameter=1e-3,
            solver="cholesky",
            materialize_jac=True,
        )
        batched = jax.jit(jax.vmap(lambda y: solver.run(jnp.asarray(START), (t, y)).params))
        contenders["jaxopt, vmap"] = functools.partial(batched, ys)
    _compare(contenders, t, ys, rounds=2)


def single() -> None:
    """One fit of 1,024 points, called 100 times, so that each time is in hundredths per call."""
    t, (y,) = curves(1, 1024)
    contenders: dict[str, Callable[[], Any]] = {
        "vp.fit under jit": functools.partial(jax.jit(_ours), t, y),
        "vp.fit": lambda: _ours(t, y),
        "SciPy curve_fit": lambda: _scipys(t, y),
    }
    if lmfit := peer("lmfit"):
        contenders["lmfit"] = _lmfits(lmfit, t, y)

    def repeated(function: Callable[[], Any]) -> Callable[[], Any]:
        return lambda: [jax.block_until_ready(function()) for _ in range(100)][-1]

    _compare({name: repeated(function) for name, function in contenders.items()}, t, y, rounds=9)


def eager() -> None:
    """One warm `curve_fit` of 1,024 points beside lmfit, called too seldom to be compiled."""
    if (lmfit := peer("lmfit")) is None:
        return
    t, (y,) = curves(1, 1024)

    def formula(xp: Any) -> Callable[..., Any]:
        return lambda t, slow, fast, a, b, c: curve(t, slow, fast, a, b, c, xp)

    model = lmfit.Model(formula(np))
    start = model.make_params(**dict(zip(model.param_names, START, strict=True)))
    contenders = {
        "lmfit.minimize, exact Jacobian": _lmfits(lmfit, t, y),
        "lmfit.Model.fit": lambda: list(model.fit(y, start, t=t).best_values.values()),
        "vp.curve_fit, jax.numpy": lambda: vp.curve_fit(formula(jnp), t, y, START)[0],
        "vp.curve_fit, NumPy": lambda: vp.curve_fit(formula(np), t, y, START)[0],
    }
    _compare(contenders, t, y, rounds=21)


def _first_call(name: str) -> tuple[float, float]:
    jax.config.update("jax_enable_compilation_cache", False)
    if name == "Optimistix":
        peer("optimistix")
    t, (y,) = curves(1, 1024)
    jax.jit(jnp.sin)(0.0).block_until_ready()  # starts the backend
    began = time.perf_counter()
    found = jax.block_until_ready((_ours if name == "vp.fit" else _optimistix)(t, y))
    return time.perf_counter() - began, _rss(found, t, y)


def first_call() -> None:
    """The first such fit in a new process, without a cache on disk."""
    names = ["vp.fit", *(["Optimistix"] if peer("optimistix") else [])]
    runs = np.array([[in_new_process(_first_call, name) for name in names] for _ in range(5)])
    require_same(runs[..., 1].ravel().tolist(), 1e-7, "the RSS")
    medians = np.median(runs[..., 0], axis=0)
    rows = [
        (
            name,
            f"{median:.2f} s",
            f"{min(times):.2f}–{max(times):.2f}",
            f"{median / medians[0]:.2f}",
        )
        for name, median, times in zip(names, medians, runs[..., 0].T, strict=True)
    ]
    show(("", "median", "range", "ratio"), rows)


def million() -> None:
    """A million fits of 128 points, beside ten thousand."""
    t, ys = curves(1_000_000, 128)

    def timed(count: int) -> tuple[float, int]:
        began = time.perf_counter()
        fits = vp.fit_many(MODEL, START[:2], ys[:count], t)
        each = (time.perf_counter() - began) / count
        if not fits.success.all():
            raise SystemExit("Some fits failed.")
        outputs = [leaf.nbytes for leaf in jax.tree.leaves(fits) if isinstance(leaf, jax.Array)]
        return each, sum(outputs) + ys[:count].nbytes

    before = [timed(10_000)[0] for _ in range(6)][1:]
    each, held = timed(len(ys))
    beyond = f"{(peak_memory() - held) / 1e9:.2f} GB"
    few = statistics.median(before + [timed(10_000)[0] for _ in range(5)])
    rows = [
        ("10,000", f"{1e6 * few:.1f} µs", "1.00", ""),
        ("1,000,000", f"{1e6 * each:.1f} µs", f"{each / few:.2f}", beyond),
    ]
    show(("fits", "time for each", "ratio", "whole process, beyond inputs and outputs"), rows)
