"""Waveform inversion of time-domain data with outliers and an unknown source."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import varpro_jax as vp
from varpro_jax import seismic
from varpro_jax._cli.checkpoint import Checkpoint
from varpro_jax._cli.descent import Inversion
from varpro_jax._cli.output import Progress, Run, show_table
from varpro_jax._cli.survey import Survey

_STAGES = np.array([[3, 4, 5], [6, 7, 8], [9.5, 11, 12.5], [14, 17, 20]])  # Hz, at the paper's size
_PEAK = 10.0
_OUTLIERS, _OUTLIER_SIZE, _NOISE = 0.1, 3.0, 0.02  # sizes as multiples of the data's


def _calibrated(observed: Array, noise: vp.Noise) -> Any:
    """Equation 33: one frequency's misfit of a prediction, with its source weight projected out."""
    return vp.objective(vp.Calibrated(lambda prediction, _: prediction), observed, noise=noise)


def _by_method(robust: Array, function: Callable[[vp.Noise], Array]) -> Array:
    """Both methods in one program, so that the wave solver is compiled once."""
    return jax.lax.cond(robust, lambda: function(vp.StudentT()), lambda: function(vp.Gaussian()))


def _loss(prediction: Array, own: tuple[Array, Array]) -> Array:
    return _by_method(own[1], lambda noise: _calibrated(own[0], noise)(prediction))


def _recorded(
    this: Run, survey: Survey, sources: Any, receivers: Any, frequencies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The spectra (frequencies, sources, receivers) of the shot records, and the wavelet's."""
    peak = _PEAK * survey.frequency_scale
    crossing = np.hypot(*survey.truth.shape) * survey.spacing / survey.start.min()
    interval = 1 / (12.5 * peak)
    times = np.arange(0, max(4.0, 1.5 * crossing), interval)
    wavelet = np.asarray(seismic.ricker(times, peak))
    fourier = interval * np.exp(-2j * np.pi * frequencies[:, None] * times)
    progress = Progress(len(sources))
    spectra: list[np.ndarray] = []
    for source in sources:
        shoot = functools.partial(
            seismic.shot_records, survey.truth, survey.spacing, source, receivers, wavelet, interval
        )
        if not spectra:
            with this.compiling():
                shoot()
        spectra.append(fourier @ np.asarray(shoot())[0].T)
        progress.advance("shots")
    return np.stack(spectra, axis=1), fourier @ wavelet


def _corrupted(clean: np.ndarray, seed: int) -> np.ndarray:
    """Weak noise on every trace, and strong noise on a tenth of them."""
    rng = np.random.default_rng(seed)
    ruined = rng.random(clean.shape[1:]) < _OUTLIERS
    size = np.sqrt(np.mean(np.abs(clean) ** 2, axis=(1, 2), keepdims=True))
    draws = rng.normal(size=clean.shape) + 1j * rng.normal(size=clean.shape)
    return clean + size * np.where(ruined, _OUTLIER_SIZE, _NOISE) * draws


def run(options: argparse.Namespace, device: Any) -> None:
    survey = Survey(options, blur=7.0)
    margin = survey.truth.shape[1] // 30
    sources, receivers = survey.line(2, margin), survey.line(1, margin)
    stages, steps = _STAGES * survey.frequency_scale, options.steps or 25
    settings = survey.settings | {
        "sources": len(sources),
        "receivers": len(receivers),
        "stages": stages.round(6).tolist(),
        "steps": steps,
        "outliers": _OUTLIERS,
    }
    this = Run("fwi-source", options.out, device)
    checkpoint = Checkpoint(this, settings, options.resume)
    clean, spectrum = _recorded(this, survey, sources, receivers, stages.ravel())
    data = jnp.asarray(_corrupted(clean, options.seed).reshape(*stages.shape, *clean.shape[1:]))
    waves = survey.waves(sources, receivers, stages[0])

    def at(frequencies: Array) -> seismic.Helmholtz:
        return eqx.tree_at(lambda w: w.frequencies, waves, frequencies)

    def misfit(x: Array, args: tuple[Array, Array, Array]) -> Array:
        frequencies, data, robust = args
        return at(frequencies).misfit(_loss, survey.velocity(x), (data, jnp.full(3, robust)))

    def source_weights(x: Array, frequencies: Array, data: Array, robust: Array) -> Array:
        def weight(own: tuple[Array, Array]) -> Array:
            return _by_method(robust, lambda noise: _calibrated(own[1], noise).theta(own[0]).coef)

        return jax.lax.map(weight, (at(frequencies)(survey.velocity(x)), data))

    inputs = [(jnp.asarray(own), observed) for own, observed in zip(stages, data, strict=True)]
    weights = this.compile(source_weights, survey.x0, *inputs[0], np.array(False))
    inversion = Inversion(misfit, survey.error, checkpoint, 2 * len(stages), steps)
    arrays = survey.arrays() | {"frequencies": stages.ravel(), "source_true": spectrum}
    errors, rows = {"initial": survey.error(survey.x0)}, []
    for name in ("least_squares", "student_t"):
        x, robust, taken = survey.x0, np.array(name == "student_t"), 0
        for stage, own in enumerate(inputs, 1):
            found = inversion.descend(f"{name} stage {stage}", x, (*own, robust))
            x, taken = found.x, taken + found.steps
        arrays[name], errors[name] = survey.velocity(x), survey.error(x)
        arrays[f"source_{name}"] = np.concatenate([weights(x, *own, robust) for own in inputs])
        miss = np.linalg.norm(arrays[f"source_{name}"] - spectrum) / np.linalg.norm(spectrum)
        rows.append((name, taken, errors[name], errors[name] / errors["initial"], float(miss)))
    show_table(
        ("misfit", "steps", "model error", "of initial", "source error"),
        [("initial", 0, errors["initial"], 1.0, ""), *rows],
    )
    this.finish(settings, errors, arrays, "fwi_source", steps={row[0]: row[1] for row in rows})
