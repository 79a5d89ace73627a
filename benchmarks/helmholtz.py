"""The misfit and gradient of waveform inversion at the paper's size."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import varpro_jax as vp
from benchmarks.measure import in_new_process, peak_memory, race, require_same, show, show_race
from benchmarks.superlu import SuperLU
from varpro_jax import seismic

# Four more rows than the paper's 201, so that both solvers pad the grid alike and agree in full.
TRUTH = seismic.folded_model((205, 301))
RECEIVERS = np.c_[10.0 * np.arange(301), np.zeros(301)]
SOURCES = RECEIVERS[::2]
FREQUENCY = 15.0


def _start() -> np.ndarray:
    return np.asarray(seismic.smooth(TRUTH, 5.0), float)


def _half_squares(prediction: Any, data: Any) -> Any:
    residual = prediction - data
    return 0.5 * jnp.sum(residual.real**2 + residual.imag**2)


def _itself(prediction: Any, _: None) -> Any:
    return prediction


def _gradient(frequencies: Any, loss: Any, data: Any) -> Any:
    waves = seismic.Helmholtz(_start(), 10, SOURCES, RECEIVERS, frequencies)
    return jax.jit(jax.value_and_grad(lambda v: waves.misfit(loss, v, data)))


def _twelve_frequencies() -> int:
    data = jnp.zeros((12, len(SOURCES), len(RECEIVERS)), complex)
    jax.block_until_ready(_gradient(np.linspace(3, 25, 12), _half_squares, data)(_start()))
    return peak_memory()


def against_superlu() -> None:
    """One frequency, 151 sources and 301 receivers, beside SuperLU with a hand-written adjoint."""
    peak, start = in_new_process(_twelve_frequencies), _start()
    peers = {
        f"SuperLU, {ordering}": SuperLU(start, 10, SOURCES, RECEIVERS, FREQUENCY, 0.0, ordering)
        for ordering in ("dissection", "MMD_AT_PLUS_A")
    }
    data = next(iter(peers.values())).data(TRUTH)
    rng = np.random.default_rng(0)
    data += 0.002 * rng.standard_t(2, data.shape) * np.exp(2j * np.pi * rng.random(data.shape))
    contenders: dict[str, Any] = {
        "seismic.Helmholtz": functools.partial(
            _gradient([FREQUENCY], _half_squares, data[None]), start
        )
    }
    contenders |= {name: functools.partial(own.misfit, start, data) for name, own in peers.items()}
    timings = race(contenders, rounds=2)
    ours = timings["seismic.Helmholtz"]
    for timing in timings.values():
        require_same([float(ours.result[0]), timing.result[0]], 1e-7, "the misfit")
        gradients = np.array([ours.result[1], timing.result[1]])
        require_same((gradients * gradients[0]).sum(axis=(1, 2)).tolist(), 1e-6, "the gradient")
    show_race(timings, "misfit", lambda found: f"{found[0]:.8f}")

    # The nuisance parameters never call the solver, so their cost is that of the loss alone.
    prediction = jnp.asarray(next(iter(peers.values())).data(start))
    losses = {
        "a variance": vp.objective(_itself, data),
        "a source weight": vp.objective(vp.Calibrated(_itself), data),
        "a source weight, Student's t scale and dof": vp.objective(
            vp.Calibrated(_itself), data, noise=vp.StudentT()
        ),
    }
    programs = {name: jax.jit(jax.value_and_grad(loss)) for name, loss in losses.items()}
    costs = race({name: functools.partial(f, prediction) for name, f in programs.items()}, rounds=5)
    if not all(np.isfinite(cost.result[0]) for cost in costs.values()):
        raise SystemExit("An inner solve failed.")
    rows = [
        (name, *cost.cells()[:2], f"{cost.median / ours.median:.1%}")
        for name, cost in costs.items()
    ]
    show(("estimating", "median", "range", "of a gradient"), rows)
    show(
        ("gradient of", "peak memory of the process"), [("12 frequencies", f"{peak / 1e9:.2f} GB")]
    )
