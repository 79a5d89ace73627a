"""Straight-ray tomography of a user's own picks."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import varpro_jax as vp
from varpro_jax import seismic
from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.output import Run, show_table
from varpro_jax._cli.picks_file import read_picks

_MOST_NODES = 250_000
_MOST_ENTRIES = 10**8  # of the rays' weights, about 1.2 GB
# The prior's step in log-slowness between nodes. In two dimensions it suits any spacing.
_STEP = 0.02


def roughness(image: Array) -> tuple[Array, Array]:
    return jnp.diff(image, axis=0), jnp.diff(image, axis=1)


def _roughness_product(image: Array) -> Array:
    """M x, where xᵀMx is the sum of the squared roughness."""
    steps, transpose = jax.vjp(roughness, image)
    return transpose(steps)[0]


def smoothness_prior(smoothing: float | str, step: float) -> Any:
    """Neighbours differ by about step / smoothing. "auto" has the data choose that, by REML."""
    if isinstance(smoothing, str):
        return vp.Penalty(lambda x: _roughness_product(x) / step**2)
    return vp.Prior(0.0, whiten=lambda x: [d * smoothing / step for d in roughness(x)])


def chosen_smoothing(fit: vp.Fit) -> float:
    """The fixed smoothing that an estimated weight amounts to."""
    assert fit.penalty is not None
    # Under one Gaussian level, the weight is relative to the sum of squares.
    unit = fit.noise.sigma if isinstance(fit.noise, vp.Gaussian) else 1.0
    return float(np.sqrt(fit.penalty.weight) / unit)


def _grid(points: np.ndarray, spacing: float | None, rays: int) -> tuple[tuple[int, int], float]:
    extent = np.ptp(points, axis=0)[::-1]
    spacing = spacing or float(extent.max()) / 50
    rows, columns = np.maximum(np.ceil(extent / spacing - 1e-6) + 1, 2)
    if not (rows * columns <= _MOST_NODES and 2 * rays * (rows + columns) <= _MOST_ENTRIES):
        raise CommandError(
            f"A spacing of {spacing:g} makes a grid of {rows:.3g} by {columns:.3g} nodes, too many "
            f"for {rays} picks. Give a larger --spacing."
        )
    return (int(rows), int(columns)), spacing


def run(options: argparse.Namespace, device: Any) -> None:
    picks = read_picks(options.picks, options.decimal, options.columns)
    if len(picks.times) < 10:
        raise CommandError(f"{options.picks} has {len(picks.times)} picks, and an image needs 10.")
    points = np.r_[picks.sources, picks.receivers]
    shape, spacing = _grid(points, options.spacing, len(picks.times))
    this, corner = Run("tomography", options.out, device), points.min(axis=0)
    rays = seismic.StraightRays(shape, spacing, picks.sources - corner, picks.receivers - corner)
    lengths = np.linalg.norm(picks.sources - picks.receivers, axis=1)
    uniform = lengths @ picks.times / (lengths @ lengths)
    weights = None if picks.deviations is None else picks.deviations.min() / picks.deviations
    smoothing = options.smoothing or 1.0

    def inversion(times: Array, rays: seismic.StraightRays) -> vp.Fit:
        return vp.fit(
            lambda x, rays: rays(uniform * jnp.exp(x)),
            jnp.zeros(shape),
            times,
            rays,
            noise=vp.StudentT(),
            weights=None if weights is None else jnp.asarray(weights),
            prior=smoothness_prior(smoothing, _STEP),
            solver=vp.GaussNewtonCG(rtol=1e-4),
        )

    inputs = jnp.asarray(picks.times), rays
    fit = this.compile(inversion, *inputs)(*inputs)
    if not fit.success:
        status = vp.Status(int(fit.status))
        raise CommandError(f"The inversion ended with {status.name}. Try a larger --smoothing.")
    if smoothing == "auto" and fit.noise_at_floor:
        raise CommandError(
            "No smoothing could be chosen, as the image came to fit the picks exactly. Give "
            "--smoothing a number, or a larger --spacing."
        )
    velocity = np.exp(-np.asarray(fit.x)) / uniform
    residuals = {"uniform": picks.times - uniform * lengths, "image": np.asarray(fit.residual)}
    misfit = {name: float(np.sqrt(np.mean(r**2))) for name, r in residuals.items()}
    print(f"{len(lengths)} picks on {shape[0]} by {shape[1]} nodes, {spacing:g} apart")
    show_table(
        ("model", f"rms misfit {picks.time_unit}".strip(), "least velocity", "greatest velocity"),
        [
            ("one velocity", misfit["uniform"], 1 / uniform, 1 / uniform),
            ("image", misfit["image"], float(velocity.min()), float(velocity.max())),
        ],
    )
    assert isinstance(fit.noise, vp.StudentT)
    noise = {"dof": float(fit.noise.dof), "scale": float(fit.noise.scale)}
    print(f"\nStudent's t noise: dof {noise['dof']:.3g}, scale {noise['scale']:.3g}")
    chosen = {}
    if smoothing == "auto":
        chosen["chosen_smoothing"] = chosen_smoothing(fit)
        print(f"Smoothing chosen by REML: {chosen['chosen_smoothing']:.3g}")
    if fit.noise_at_floor:
        print("The noise is at its floor: the image may fit the picks' errors. Raise --smoothing.")
    settings = {
        "picks": options.picks.name,
        "shape": shape,
        "spacing": spacing,
        "smoothing": smoothing,
    }
    arrays = {
        "velocity": velocity,
        "spacing": spacing,
        "corner": corner,
        "sources": picks.sources,
        "receivers": picks.receivers,
        "residual": residuals["image"],
        "residual_uniform": residuals["uniform"],
    }
    this.finish(settings, {}, arrays, "picks", rms_misfit=misfit, noise=noise, **chosen)
