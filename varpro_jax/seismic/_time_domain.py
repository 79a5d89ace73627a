"""Acoustic waves in the time domain. It shares no stencil or absorber with `Helmholtz`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import as_floats, is_traced
from varpro_jax._jax.running import compiled
from varpro_jax._jax.settings import with_own_settings
from varpro_jax.seismic._grid import (
    Footprints,
    as_image,
    checked_velocity,
    footprints,
    in_nodes,
    positive_number,
    warn_if_coarse,
)

_LAYER = 16  # nodes
_MARGIN = _LAYER + 3
_COURANT = 0.55  # the scheme is stable below 0.606
_ABSORPTION = 30.0  # −log of the layer's reflection at normal incidence; grazing waves need so much


@with_own_settings
def ricker(times: Any, peak: Any, delay: Any = None) -> Array:
    """The wavelet (1 − 2a) exp(−a), where a = (π peak (t − delay))², shaped like `times`.

    `peak` is in Hz, and the default delay of 1.5 / peak lets it start from zero.

    >>> from varpro_jax import seismic
    >>> float(seismic.ricker(0.15, 10.0))
    1.0
    """
    phase = (
        jnp.pi * peak * (jnp.asarray(as_floats(times)) - (1.5 / peak if delay is None else delay))
    ) ** 2
    return (1 - 2 * phase) * jnp.exp(-phase)


@with_own_settings
def shot_records(
    velocity: Any,
    spacing: float,
    sources: Any,
    receivers: Any,
    wavelet: Any,
    interval: float,
    *,
    max_velocity: float | None = None,
) -> Array:
    """Solve uₜₜ / v² − Δu = wavelet(t) δ(source), and give u as (sources, receivers, times).

    The finite differences are of fourth order in space and second in time, with perfectly matched
    layers on all sides. Each sample takes as many time steps as stability needs. The spectrum of
    the records is that of the wavelet times what `Helmholtz` gives.

    Args:
        velocity: (nz, nx), with row 0 on top.
        spacing: the distance between nodes. It, the geometry and `interval` cannot be traced.
        sources, receivers: rows (x, z), measured from node [0, 0].
        wavelet: the source's samples (times,), such as `ricker`'s, from t = 0.
        interval: the time between samples.
        max_velocity: sets the time step, and is needed if the velocity is traced. The records are
            NaN if it is exceeded.

    >>> from varpro_jax import seismic
    >>> wavelet = seismic.ricker(0.004 * jnp.arange(100), 10.0)
    >>> uniform = jnp.full((11, 31), 2000.0)
    >>> records = seismic.shot_records(uniform, 10.0, [[0, 50]], [[300, 50]], wavelet, 0.004)
    >>> round(0.004 * int(records.argmax()), 1)
    0.3
    """
    spacing, interval = positive_number(spacing, "spacing"), positive_number(interval, "interval")
    if max_velocity is None and is_traced(velocity):
        raise TypeError("A traced velocity needs max_velocity, which sets the time step.")
    known = None if is_traced(velocity) else checked_velocity(velocity)
    if known is not None and max_velocity is None:
        max_velocity = known.max()
    fastest = positive_number(max_velocity, "max_velocity")
    if known is not None and known.max() > fastest:
        raise ValueError(f"The velocity reaches {known.max():g}, above max_velocity.")
    samples = as_floats(wavelet)
    if jnp.ndim(samples) != 1 or len(samples) < 2:
        raise ValueError(f"wavelet must be a vector of samples, got shape {jnp.shape(samples)}.")
    if known is not None and not is_traced(samples):
        spectrum = np.abs(np.fft.rfft(samples))
        strong = np.fft.rfftfreq(len(samples), interval)[spectrum > 0.2 * spectrum.max()]
        if strong.any():
            warn_if_coarse(known, spacing, strong.max())
    velocity = as_image(velocity, "velocity")
    shots = footprints(in_nodes(sources, velocity.shape, spacing, "sources") + _MARGIN)
    listeners = footprints(in_nodes(receivers, velocity.shape, spacing, "receivers") + _MARGIN)
    substeps = math.ceil(interval * fastest / spacing / _COURANT)
    per_step = interval / substeps / spacing
    return _records(
        velocity * per_step, fastest * per_step, _rows(shots), _rows(listeners), samples, substeps
    )


class _Rows(NamedTuple):
    """Footprints as (points, entries), padded with zero weights."""

    row: Any
    column: Any
    weight: Any


def _rows(points: Footprints) -> _Rows:
    slot = np.arange(len(points.point)) - np.searchsorted(points.point, points.point)
    tables = [np.zeros((points.point[-1] + 1, slot.max() + 1), v.dtype) for v in points[1:]]
    for table, values in zip(tables, points[1:], strict=True):
        table[points.point, slot] = values
    return _Rows(*tables)


def _difference(values: Array, axis: int) -> Array:
    """The derivative halfway between nodes, which has three entries fewer."""
    size = values.shape[axis] - 3
    a, b, c, d = (jax.lax.slice_in_dim(values, i, i + size, axis=axis) for i in range(4))
    return 9 / 8 * (c - b) - (d - a) / 24


@compiled
def _records(
    courant: Array, fastest: Any, shots: _Rows, listeners: _Rows, wavelet: Array, substeps: int
) -> Array:
    """In units of one node and one step, with the absorbing layers of Grote and Sim."""
    dtype, shape = courant.dtype, courant.shape
    squared = jnp.pad(courant, _MARGIN, "edge") ** 2

    def damping(axis: int, halfway: bool) -> Array:
        size = shape[axis] + 2 * _MARGIN
        at = np.arange(size + 3) - 1.5 if halfway else np.arange(size)
        depth = np.clip(np.maximum(_LAYER - at, at - (size - 1 - _LAYER)) / _LAYER, 0, 1)
        profile = jnp.asarray(2 * _ABSORPTION / _LAYER * depth**3, dtype) * fastest.astype(dtype)
        return jnp.expand_dims(profile, 1 - axis)

    down, across = damping(0, False), damping(1, False)
    friction, spring = (down + across) / 2, down * across / 2
    fine = jnp.fft.irfft(jnp.fft.rfft(wavelet, 2 * len(wavelet)), 2 * len(wavelet) * substeps)
    forcing = (substeps * fine).reshape(-1, substeps)[: len(wavelet)].astype(dtype)

    def shoot(shot: _Rows) -> Array:
        footprint = jnp.zeros_like(squared).at[shot.row, shot.column].add(shot.weight.astype(dtype))

        def step(state: Any, force: Array) -> tuple[Any, None]:
            now, before, memories = state
            push, remembered = force * footprint, []
            for axis, (memory, other) in enumerate(zip(memories, (across, down), strict=True)):
                own = damping(axis, True)
                slope = _difference(jnp.pad(now, [(3 * (a == axis),) * 2 for a in (0, 1)]), axis)
                new = ((1 - own / 2) * memory + (other - own) * slope) / (1 + own / 2)
                # Without the barrier, XLA works the flux out again for each tap.
                flux = jax.lax.optimization_barrier(slope + (memory + new) / 2)
                push += _difference(flux, axis)
                remembered.append(new)
            after = 2 * now - (1 - friction + spring) * before + squared * push
            return (after / (1 + friction + spring), now, remembered), None

        def sample(state: Any, forces: Array) -> tuple[Any, Array]:
            heard = state[0][listeners.row, listeners.column] * listeners.weight.astype(dtype)
            return jax.lax.scan(step, state, forces)[0], jnp.sum(heard, axis=1)

        rest, (rows, columns) = jnp.zeros_like(squared), squared.shape
        memories = [jnp.zeros((rows + 3, columns), dtype), jnp.zeros((rows, columns + 3), dtype)]
        return jax.lax.scan(jax.checkpoint(sample), (rest, rest, memories), forcing)[1].T

    stable = jnp.all((courant > 0) & (courant <= 1.01 * fastest))
    return jnp.where(stable, jax.lax.map(jax.checkpoint(shoot), shots), jnp.nan)
