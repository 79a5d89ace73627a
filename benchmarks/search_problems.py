"""Seeded curves of common families, in any units, for fits that are given no start."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.nist_problems import exp, sin


def gaussian(x: Any, a: Any, centre: Any, width: Any, floor: Any) -> Any:
    return a * exp(-0.5 * ((x - centre) / width) ** 2) + floor


def lorentzian(x: Any, a: Any, centre: Any, width: Any, floor: Any, slope: Any) -> Any:
    return a * width**2 / ((x - centre) ** 2 + width**2) + floor + slope * x


def two_peaks(x: Any, a: Any, c1: Any, w1: Any, b: Any, c2: Any, w2: Any, floor: Any) -> Any:
    return gaussian(x, a, c1, w1, floor) + gaussian(x, b, c2, w2, 0)


def three_peaks(x: Any, a: Any, centre: Any, width: Any, *others: Any) -> Any:
    return gaussian(x, a, centre, width, 0) + two_peaks(x, *others)


def ringing(x: Any, a: Any, life: Any, frequency: Any, phase: Any, floor: Any) -> Any:
    return a * exp(-x / life) * sin(2 * np.pi * frequency * x + phase) + floor


def step(x: Any, a: Any, centre: Any, width: Any, floor: Any) -> Any:
    return a / (1 + exp(-(x - centre) / width)) + floor


def two_decays(x: Any, a: Any, slow: Any, b: Any, fast: Any, floor: Any) -> Any:
    return a * exp(-slow * x) + b * exp(-x / fast) + floor


def hill(x: Any, a: Any, half: Any, power: Any) -> Any:
    return a / (1 + (half / x) ** power)


def gompertz(x: Any, a: Any, lag: Any, rate: Any) -> Any:
    return a * exp(-exp(-rate * (x - lag)))


class Generated(NamedTuple):
    f: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray


def with_count(f: Any, count: int) -> Any:
    """The function, now declaring that it takes x and so many parameters."""
    names = ["x", *(f"p{i}" for i in range(count))]
    kind = inspect.Parameter.POSITIONAL_ONLY
    f.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return f


FAMILIES: tuple[Any, ...] = (gaussian, lorentzian, two_peaks, three_peaks)
FAMILIES += (ringing, step, two_decays, hill, gompertz)


def generate(f: Callable[..., Any], random: np.random.Generator) -> Generated:
    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    span, size = between(1e-7, 1e5), between(1e-6, 1e6)
    origin = span * between(0.5, 100) * random.integers(2)
    if f in (ringing, two_decays, hill):  # these formulas have their own origin at zero
        origin = span * 0.02 * random.integers(f is hill, 2)
    count = 400 if f is ringing else int(random.choice([60, 200]))
    shares = np.linspace(0, 1, count) if random.random() < 0.7 else np.sort(random.random(count))
    centre, width = origin + span * random.uniform(0.25, 0.75), span * between(0.02, 0.12)
    a, floor = size * random.choice([-1, 1]), size * random.uniform(-2, 2)

    def neighbour(side: int) -> tuple[float, float, float]:
        own = width * between(0.6, 1.6)
        distance = min((width + own) * random.uniform(0.9, 2), 0.25 * span)
        return a * random.uniform(0.3, 1), centre + side * distance, own

    slow = between(1, 5) / span
    truth = {
        gaussian: (a, centre, width, floor),
        lorentzian: (a, centre, width, floor, size / span * random.uniform(-0.5, 0.5)),
        two_peaks: (a, centre, width, *neighbour(1), floor),
        three_peaks: (a, centre, width, *neighbour(1), *neighbour(-1), floor),
        ringing: (a, span * between(0.2, 3), between(2, 50) / span, random.uniform(-3, 3), floor),
        step: (a, centre, width / 2, floor),
        two_decays: (a, slow, a * between(0.5, 2), 1 / (slow * between(4, 12)), floor),
        hill: (size, span * between(0.05, 0.6), random.uniform(0.8, 4)),
        gompertz: (size, centre, 1 / width),
    }[f]
    x = origin + span * shares
    noise = size * between(0.003, 0.05) * random.normal(size=count)
    with np.errstate(over="ignore"):
        return Generated(f, x, f(x, *truth) + noise, np.array(truth))


def generated(each: int, seed: int) -> list[Generated]:
    """So many of each family."""
    return [
        generate(f, np.random.default_rng([seed, family, index]))
        for family, f in enumerate(FAMILIES)
        for index in range(each)
    ]
