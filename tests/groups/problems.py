"""A ragged long table, and the same fit with every parameter written into x."""

import jax.numpy as jnp
import numpy as np

import varpro_jax as vp
from tests.common import noise

NAMES = ("ash", "birch", "cedar", "elm")
_ORDER = np.random.default_rng(1).permutation(44)
CODES = np.repeat(np.arange(4), [9, 12, 12, 11])[_ORDER]
LABELS = np.array(NAMES)[CODES]
TIMES = np.concatenate([np.linspace(0, 4, n) for n in (9, 12, 12, 11)])[_ORDER]
HEIGHTS, FLOORS = np.array([20.0, 30, 25, 40]), np.array([2.0, 1, 3, 4])
MEAN = HEIGHTS[CODES] * np.exp(-0.8 * TIMES) + FLOORS[CODES]
Y = MEAN + 0.3 * noise(44)
START = {"rate": 0.5, "height": vp.Local(10.0), "floor": vp.Local(1.0)}
WHOLE_START = {"rate": 0.5, "height": np.full(4, 10.0), "floor": np.ones(4)}


def decay(x, t, xp=jnp):
    return x["height"] * xp.exp(-x["rate"] * t) + x["floor"]


def whole(x, t, codes=CODES):
    return x["height"][codes] * jnp.exp(-x["rate"] * t) + x["floor"][codes]


def basis(x, t):
    return jnp.stack([jnp.exp(-x["rate"] * t), jnp.ones_like(t)], axis=1)


def flat(x):
    return np.concatenate([np.ravel(x[name]) for name in sorted(x)])


def grouped(y=Y, model=decay, start=START, **options):
    return vp.fit(model, start, y, TIMES, groups=LABELS, **options)


def ungrouped(y=Y, **options):
    return vp.fit(whole, WHOLE_START, y, TIMES, **options)


def theophylline(x, rows):
    ke, ka, t = jnp.exp(x["lKe"]), jnp.exp(x["lKa"]), rows["Time"]
    shape = (jnp.exp(-ke * t) - jnp.exp(-ka * t)) / (ka - ke)
    return rows["Dose"] * ke * ka * shape / jnp.exp(x["lCl"])
