"""The earth, start and acquisition that both waveform inversions use."""

import argparse
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax import seismic
from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.output import relative_error
from varpro_jax._cli.velocity_file import cut, read_velocity

_STRIDES = {"small": 4, "half": 2, "paper": 1}
_MOST_NODES = 1_000_000  # about 6 GB for one frequency in float64
_MOST_COLUMNS = 2000  # the data grow with the square
_LEAST_SIDE = 24


class Survey:
    def __init__(self, options: argparse.Namespace, blur: float) -> None:
        """The start is the true slowness under a blur of so many nodes, at the small size."""
        self.truth, self.spacing = _model(options)
        blur = round(blur * (4 / _STRIDES[options.size]) ** (1 / 3), 1)
        self.start = _blurred(self.truth, blur)
        # Frequencies are the paper's times this, which keeps its six points per wavelength.
        self.frequency_scale = 10 / self.spacing * min(1, float(self.truth.min()) / 1400)
        self.quality = None if jnp.zeros(()).dtype == np.float64 else 1000.0
        self.settings = {
            "size": options.size,
            "seed": options.seed,
            "velocity_sha256": hashlib.sha256(self.truth.tobytes()).hexdigest()[:16],
            "shape": list(self.truth.shape),
            "spacing": self.spacing,
            "start_blur_nodes": blur,
            "quality": self.quality,
        }

    def line(self, step: int, margin: int = 0) -> np.ndarray:
        """Positions on the top row, at every `step` nodes."""
        columns = np.arange(margin, self.truth.shape[1] - margin, step)
        return self.spacing * np.c_[columns, np.zeros_like(columns)]

    def waves(self, sources: Any, receivers: Any, frequencies: Any) -> seismic.Helmholtz:
        return seismic.Helmholtz(
            self.start, self.spacing, sources, receivers, frequencies, quality=self.quality
        )

    @property
    def x0(self) -> np.ndarray:
        return np.zeros(self.truth.shape, jnp.zeros(()).dtype)

    def velocity(self, x: Any) -> Array:
        """The start at x = 0, bounded by a sigmoid. A gain makes up for weaker waves at depth."""
        low, high = 0.8 * float(self.start.min()), 1.5 * float(self.start.max())
        origin = np.log((self.start - low) / (high - self.start)).astype(x.dtype)
        gain = np.linspace(0.1, 1.1, len(origin), dtype=x.dtype)[:, None]
        # A node on the edge also stands for the absorbing layers behind it.
        gain = gain * np.pad(np.ones_like(origin[1:-1, 1:-1]), 1, constant_values=0.4)
        return low + (high - low) * jax.nn.sigmoid(origin + gain * x)

    def error(self, x: Any) -> float:
        return relative_error(self.velocity(x), self.truth)

    def arrays(self) -> dict[str, Any]:
        return {"truth": self.truth, "initial": self.start, "spacing": self.spacing}


def _blurred(velocity: np.ndarray, width: float) -> np.ndarray:
    """The trend with depth is set aside, or the blur would make the surface too fast."""
    depths, slowness = np.arange(len(velocity)), 1 / velocity
    trend = np.polyval(np.polyfit(depths, slowness.mean(axis=1), 2), depths)[:, None]
    blurred = trend + np.asarray(seismic.smooth(slowness - trend, width), float)
    return 1 / np.clip(blurred, slowness.min(), slowness.max())


def _model(options: argparse.Namespace) -> tuple[np.ndarray, float]:
    if options.velocity is None:
        whole, spacing = seismic.folded_model(seed=options.seed), None
    else:
        whole, spacing = read_velocity(options.velocity)
    window, stride = cut(whole, options.window), _STRIDES[options.size]
    rows, columns = (-(-n // stride) for n in window.shape)
    grid = f"At --size {options.size} the grid is {rows} by {columns} nodes"
    if rows * columns > _MOST_NODES or max(rows, columns) > _MOST_COLUMNS:
        raise CommandError(
            f"{grid}; the most is {_MOST_NODES:,} in all and {_MOST_COLUMNS} along a side. "
            "Choose a --window or a smaller --size."
        )
    if min(rows, columns) < _LEAST_SIDE:
        raise CommandError(
            f"{grid}, and each side needs {_LEAST_SIDE}. Choose a larger --size or --window."
        )
    velocity = np.array(window, float)
    bad = np.argwhere(~((velocity >= 50) & (velocity <= 20_000)))
    if len(bad):
        raise CommandError(
            f"Velocities must be from 50 to 20,000 m/s, but row {bad[0, 0]}, column {bad[0, 1]} of "
            f"the {'window' if options.window else 'model'} has {velocity[tuple(bad[0])]:g}."
        )
    if velocity.min() == velocity.max():
        raise CommandError("The velocity is the same everywhere, which leaves nothing to recover.")
    # Each node takes the mean slowness of those that it stands for.
    padded = np.pad(1 / velocity, stride // 2, "edge")
    shifts = np.ndindex(*2 * [2 * (stride // 2) + 1])
    parts = [padded[i::stride, j::stride][:rows, :columns] for i, j in shifts]
    return 1 / np.mean(parts, axis=0), stride * (options.spacing or spacing or 10.0)
