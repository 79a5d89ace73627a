"""Fits with noise that is correlated from point to point."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.signal

import varpro_jax as vp
from benchmarks.measure import peer, race, require_same, show_race


def _noise(count: int) -> np.ndarray:
    white = np.random.default_rng(0).normal(size=count)
    return scipy.signal.lfilter([1], [1, -0.74], white)


def _basis(rate: Any, t: Any) -> Any:
    return jnp.stack([jnp.exp(-rate * t), jnp.ones_like(t)], axis=1)


def _decay(p: Any, t: Any) -> Any:
    return p[1] * jnp.exp(-p[0] * t) + p[2]


def million() -> None:
    """A decay of a million points, with correlated noise and as if it were independent."""
    times = np.linspace(0, 6, 10**6)
    y, t = jnp.asarray(8 * np.exp(-times) + 2 + 0.1 * _noise(times.size)), jnp.asarray(times)
    models = {"plain": (_decay, [0.5, 5.0, 1.0]), "separable": (vp.Separable(_basis), 0.5)}
    for name, (model, start) in models.items():

        def rate(noise: Any, model: Any = model, start: Any = start) -> float:
            return float(np.ravel(vp.fit(model, start, y, t, noise).x)[0])

        contenders = {
            f"{name}, independent noise": lambda: rate(None),
            f"{name}, vp.Autoregressive()": lambda: rate(vp.Autoregressive()),
        }
        timings = race(contenders, rounds=5)
        require_same([timing.result for timing in timings.values()], 1e-3, "the rate")
        show_race(timings, "rate", "{:.6f}".format)


def trend() -> None:
    """A linear trend in 10,000 points, beside the exact likelihood of statsmodels' ARIMA."""
    t = np.linspace(0, 1, 10_000)
    y, design = 2 + 3 * t + _noise(t.size), np.c_[np.ones_like(t), t]
    line = vp.Separable(lambda _, design: design)

    def ours() -> float:
        return float(vp.fit(line, (), y, design, vp.Autoregressive()).log_likelihood)

    contenders = {"vp.fit": ours}
    if (arima := peer("statsmodels.tsa.arima.model")) is not None:

        def theirs(method: str) -> float:
            model = arima.ARIMA(y, design, order=(1, 0, 0), trend="n")
            return float(model.fit(method=method, cov_type="none").llf)

        contenders["statsmodels, state space"] = lambda: theirs("statespace")
        contenders["statsmodels, innovations"] = lambda: theirs("innovations_mle")
    timings = race(contenders, rounds=5)
    require_same([timing.result for timing in timings.values()], 1e-7, "the log-likelihood")
    show_race(timings, "log-likelihood", "{:.5f}".format)
