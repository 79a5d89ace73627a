"""A target analysis of measured transient absorption, whose basis differs for each wavelength."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.special

import varpro_jax as vp
from benchmarks.datasets import DATA
from benchmarks.measure import peer_process, race, require_same, show_race
from benchmarks.measured_models import (
    HIPPIUS_RATE,
    HIPPIUS_START,
    hippius,
    hippius_basis_by_formula,
)


def _mixing(kinetic: np.ndarray) -> np.ndarray:
    """The four columns as sums of the five decays, (4, 5), from the share and the three rates."""
    share, k3, k4, k5 = kinetic
    first, third, fourth, fifth, alone = np.eye(5)
    branches = product = np.zeros(5)
    for part, rate, own in ((share, k3, third), (1 - share, k4, fourth)):
        feed = part * HIPPIUS_RATE / (HIPPIUS_RATE - rate)
        passed = (own - fifth) / (k5 - rate) - (first - fifth) / (k5 - HIPPIUS_RATE)
        branches = branches + feed * (own - first)
        product = product + feed * rate * passed
    return np.stack([first, branches, product, alone])


class NumpyProjection:
    """All wavelengths at once, by normal equations, with the error function only near the pulse."""

    def __init__(self, axes: tuple[np.ndarray, ...], data: np.ndarray, weights: np.ndarray) -> None:
        self.time, wavelength = axes
        self.powers = ((wavelength[:, None] - 550) / 100) ** np.arange(4)
        self.data = np.ascontiguousarray((data * weights).T)[:, None]

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.rates, width = np.r_[HIPPIUS_RATE, x[1:4], 99][:, None], x[5]
        self.delay = self.time - (self.powers @ x[[4, 6, 7, 8]])[:, None, None]
        exponent = self.rates * (self.rates * width**2 / 2 - self.delay)
        risen = self.delay / width - self.rates * width
        alive = (self.delay > -9 * width) & (exponent > -40)
        self.decays = np.exp(exponent, out=np.zeros_like(exponent), where=alive)
        rising = alive & (risen < 9)
        self.decays[rising] *= scipy.special.ndtr(risen[rising])
        self.basis = _mixing(x[:4]) @ self.decays
        self.inverse = np.linalg.inv(self.basis @ self.basis.mT)
        self.coef = self.data @ self.basis.mT @ self.inverse
        self.x = x.copy()
        return (self.data - self.coef @ self.basis).ravel()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Kaufman's."""
        if not np.array_equal(x, self.x):
            self.residual(x)
        k, u, width = self.rates, self.delay, x[5]
        pulse = np.exp(-0.5 * np.minimum((u / width) ** 2, 100)) / np.sqrt(2 * np.pi)
        amounts = self.coef @ _mixing(x[:4])
        # A complex step gives the exact derivative of the small mixing matrix.
        by_mixing = np.stack([_mixing(x[:4] + 1e-30j * e).imag * 1e30 for e in np.eye(4)], axis=1)
        changes = np.empty((len(u), 9, len(self.time)))
        changes[:, :4] = np.tensordot(self.coef[:, 0], by_mixing, 1) @ self.decays
        by_rate = (k[1:4] * width**2 - u) * self.decays[:, 1:4] - width * pulse
        changes[:, 1:4] += amounts.mT[:, 1:4] * by_rate
        total = amounts.sum(-1, keepdims=True)
        by_center = (amounts * k.T) @ self.decays - total * pulse / width
        changes[:, [4, 6, 7, 8]] = self.powers[..., None] * by_center
        changes[:, 5:6] = (amounts * k.T**2 * width) @ self.decays
        changes[:, 5:6] -= (total * u / width**2 + amounts @ k) * pulse
        projected = changes @ self.basis.mT @ self.inverse @ self.basis - changes
        return projected.transpose(1, 0, 2).reshape(9, -1).T

    def fit(self, jacobian: Any) -> tuple[float, int]:
        # MINPACK takes half the evaluations of the default method, and a quarter of its time.
        found = scipy.optimize.least_squares(self.residual, HIPPIUS_START, jacobian, method="lm")
        return 2 * found.cost, found.nfev


def fit_spectra(data: Any, axes: Any, weights: Any) -> tuple[Any, Any]:
    model = vp.Separable(hippius_basis_by_formula)
    fit = vp.fit(model, HIPPIUS_START, data, axes, weights=weights)
    return fit.rss, fit.steps


def against_peers() -> None:
    """hippius_absorption (335 by 346), beside pyglotaran and a projection under least_squares."""
    axes, data, weights = hippius()
    peer = NumpyProjection(axes, data, weights)

    contenders: dict[str, Callable[[], Any]] = {
        "vp.fit under jit": functools.partial(jax.jit(fit_spectra), data, axes, weights),
        "vp.fit": functools.partial(fit_spectra, data, axes, weights),
        "SciPy, analytic Jacobian": functools.partial(peer.fit, peer.jacobian),
        "SciPy, differences": functools.partial(peer.fit, "2-point"),
    }
    with peer_process("pyglotaran", str(DATA), "hippius_absorption") as theirs:
        if theirs:
            contenders[theirs.name] = theirs.ask
        timings = race(contenders, rounds=3)
    require_same([float(timing.result[0]) for timing in timings.values()], 1e-7, "the RSS")
    show_race(timings, "RSS, steps", lambda found: f"{found[0]:.8e}, {found[1]}")
