"""Waveform inversion with an unknown noise variance at each frequency."""

import argparse
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import varpro_jax as vp
from varpro_jax import seismic
from varpro_jax._cli.checkpoint import Checkpoint
from varpro_jax._cli.descent import Inversion
from varpro_jax._cli.output import Run, show_table
from varpro_jax._cli.survey import Survey

_METHODS = ("estimated", "fixed")
# The paper's (i − 6)² of the data's size, with a floor so that no frequency is free of noise.
_NOISE = 0.02 + (np.arange(1, 13) - 6) ** 2 / 18


def _itself(prediction: Array, args: None) -> Array:
    return prediction


def _loss(prediction: Array, own: tuple[Array, Array]) -> Array:
    """One frequency's term: equation 19 if its variance is estimated, and 16 if not."""
    observed, estimated = own
    unknown = vp.objective(_itself, observed, noise=vp.Gaussian())
    known = vp.objective(_itself, observed, noise=vp.Gaussian(sigma=1.0))
    # Without its constant, which would hide the changes in float32.
    return jnp.where(estimated, unknown(prediction), known(prediction) - known(observed))


def _balanced(x: Any) -> Any:
    """A band-pass preconditioner, which both methods share.

    The misfit's curvature peaks at the longest wavelengths, which the transmitted waves see, and at
    those that reflect straight back. Without this, L-BFGS is slow on the ones between.
    """
    return 0.45 * x + 1.4 * (seismic.smooth(x, 3.0) - seismic.smooth(x, 10.0))


def run(options: argparse.Namespace, device: Any) -> None:
    survey = Survey(options, blur=5.0)
    sources, receivers = survey.line(2), survey.line(1)
    frequencies = np.linspace(3, 25, 12) * survey.frequency_scale
    steps = options.steps or 50
    settings = survey.settings | {
        "sources": len(sources),
        "receivers": len(receivers),
        "frequencies": frequencies.round(6).tolist(),
        "steps": steps,
    }
    this = Run("fwi-variance", options.out, device)
    checkpoint = Checkpoint(this, settings, options.resume)
    waves = survey.waves(sources, receivers, frequencies)

    def forward_model(velocity: Array) -> Array:
        return waves(velocity)

    truth = jnp.asarray(survey.truth)
    simulate = this.compile(forward_model, truth)
    clean = np.asarray(simulate(truth))
    size = np.sqrt(np.mean(np.abs(clean) ** 2))
    draws = np.random.default_rng(options.seed).normal(size=(2, *clean.shape))
    data = clean + (size * _NOISE[:, None, None] * (draws[0] + 1j * draws[1])).astype(clean.dtype)
    scaled = jnp.asarray(data / size)

    def misfit(x: Array, args: tuple[Array, Array]) -> Array:
        def loss(prediction: Array, own: tuple[Array, Array]) -> Array:
            return _loss(prediction / size, own)

        return waves.misfit(loss, survey.velocity(_balanced(x)), args)

    def error(x: np.ndarray) -> float:
        return survey.error(_balanced(x))

    inversion = Inversion(misfit, error, checkpoint, len(_METHODS), steps)
    arrays = survey.arrays() | {"frequencies": frequencies, "variance_true": (size * _NOISE) ** 2}
    errors, rows = {"initial": survey.error(survey.x0)}, []
    for name in _METHODS:
        # The method is an array, so that both share one compilation of the wave solver.
        estimated = np.full(len(frequencies), name == "estimated")
        found = inversion.descend(name, survey.x0, (scaled, estimated))
        arrays[name], arrays[f"errors_{name}"] = survey.velocity(_balanced(found.x)), found.errors
        residual = data - np.asarray(simulate(arrays[name]))
        arrays[f"variance_{name}"] = np.mean(np.abs(residual) ** 2, axis=(1, 2)) / 2  # (18)
        errors[name] = float(found.errors[-1])
        rows.append((name, found.steps, errors[name], errors[name] / errors["initial"]))
    show_table(
        ("variances", "steps", "model error", "of initial"),
        [("initial", 0, errors["initial"], 1.0), *rows],
    )
    this.finish(settings, errors, arrays, "fwi_variance", steps={row[0]: row[1] for row in rows})
