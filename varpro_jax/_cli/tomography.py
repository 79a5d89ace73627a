"""Crosshole traveltime tomography with outliers, on generated data or your own picks."""

import argparse
import contextlib
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import varpro_jax as vp
from varpro_jax import seismic
from varpro_jax._cli import picks
from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.output import Progress, Run, relative_error, show_table

_FINE, _COARSE, _SPACING, _BACKGROUND = (51, 51), (26, 26), 20.0, 2000.0
_NOISE, _OUTLIERS, _OUTLIER_SIZE = 0.5, 0.1, 100.0  # sizes in ms
_STEP = 20.0  # m/s, the prior's change between neighbouring unknowns


def delays(perturbation: Array, rays: seismic.StraightRays) -> Array:
    """The change of the traveltimes in ms, to first order in a change of the velocity."""
    return rays(seismic.upsample(perturbation, rays.shape)) * (-1e3 / _BACKGROUND**2)


def crosshole(shape: tuple[int, int], spacing: float, sources: int, receivers: int) -> Any:
    """Rays from every source in the left well to every receiver in the right one."""
    depth, width = spacing * (np.array(shape) - 1)
    left, right = np.meshgrid(
        *(np.linspace(0, depth, n) for n in (sources, receivers)), indexing="ij"
    )
    ends = [np.c_[np.full(z.size, x), z.ravel()] for x, z in ((0, left), (width, right))]
    return seismic.StraightRays(shape, spacing, *ends)


def _truth() -> Any:
    z, x = np.meshgrid(*(np.linspace(0, 1, n) for n in _FINE), indexing="ij")
    lenses = [(150, 0.3, 0.42, 0.06), (-150, 0.5, 0.58, 0.06), (120, 0.7, 0.45, 0.05)]
    return sum(
        size * np.exp(-((z - z0) ** 2 + ((x - x0) / 3) ** 2) / (2 * thickness**2))
        for size, z0, x0, thickness in lenses
    )


def generate(seed: int) -> tuple[Any, ...]:
    """The rays, the lenses, their noisy delays, the outliers' places, and the delays with them."""
    rng = np.random.default_rng(seed)
    rays, truth = crosshole(_FINE, _SPACING, 51, 51), _truth()
    clean = delays(jnp.asarray(truth), rays) + _NOISE * rng.normal(size=51 * 51)
    outlier = rng.random(clean.shape) < _OUTLIERS
    data = clean + _OUTLIER_SIZE * outlier * rng.normal(size=clean.shape)
    return rays, truth, clean, outlier, data


def smoothing(text: str) -> float | str:
    """The value of --smoothing."""
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    if text != "auto":
        raise argparse.ArgumentTypeError(f"must be a positive number or auto, got {text!r}")
    return text


def invert(
    times: Array, rays: seismic.StraightRays, noise: vp.Noise, smoothing: float | str
) -> vp.Fit:
    prior, solver = picks.smoothness_prior(smoothing, _STEP), vp.GaussNewtonCG(rtol=1e-4)
    return vp.fit(delays, jnp.zeros(_COARSE), times, rays, noise, prior=prior, solver=solver)


def run(options: argparse.Namespace, device: Any) -> None:
    if options.picks is not None:
        return picks.run(options, device)
    if options.decimal or options.spacing:
        raise CommandError("--decimal and --spacing go with --picks.")
    this = Run("tomography", options.out, device)
    rays, truth, clean, outlier, data = generate(options.seed)
    with this.compiling():
        first = vp.objective(delays, data, rays, vp.StudentT()).theta(jnp.zeros(_COARSE)).noise
    cases = {
        "least_squares": (data, vp.Gaussian()),
        "student_t_fixed": (data, first),
        "student_t": (data, vp.StudentT()),
        "clean": (clean, vp.Gaussian()),
    }

    strength = options.smoothing or 1.0

    def inversion(times: Array, rays: seismic.StraightRays, noise: vp.Noise) -> vp.Fit:
        return invert(times, rays, noise, strength)

    @functools.cache
    def program(name: str) -> Any:
        return this.compile(inversion, data, rays, cases[name][1])

    arrays = {"truth": truth, "spacing": _SPACING, "data": data, "outlier": outlier}
    arrays |= {"residual_initial": data, "theta_initial": np.array([first.dof, first.scale])}
    errors, rows, progress = {}, [], Progress(len(cases))
    chosen = {}
    for name, (times, noise) in cases.items():
        fit = program("least_squares" if name == "clean" else name)(times, rays, noise)
        arrays[name], arrays[f"residual_{name}"] = seismic.upsample(fit.x, _FINE), fit.residual
        if isinstance(fit.noise, vp.StudentT):
            arrays[f"theta_{name}"] = np.array([fit.noise.dof, fit.noise.scale])
        errors[name] = relative_error(arrays[name], truth)
        rows.append((name, int(fit.steps), errors[name], vp.Status(int(fit.status)).name))
        if strength == "auto":
            chosen[name] = picks.chosen_smoothing(fit)
        progress.advance(name)
    show_table(("misfit", "steps", "model error", "status"), rows)
    results: dict[str, Any] = {"status": {row[0]: row[3] for row in rows}}
    if chosen:
        show_table(("misfit", "smoothing chosen by REML"), list(chosen.items()))
        results["chosen_smoothing"] = chosen
    settings = {"seed": options.seed, "shape": _FINE, "unknowns": _COARSE, "rays": data.size}
    settings |= {"noise_ms": _NOISE, "outliers": _OUTLIERS, "outlier_ms": _OUTLIER_SIZE}
    this.finish(settings | {"smoothing": strength}, errors, arrays, "tomography", **results)
