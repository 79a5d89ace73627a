"""First calls beside those of another checkout of the library, such as its last release."""

import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import varpro_jax as vp
from benchmarks import absorption, batches
from benchmarks.measure import process_settings, require_same, show, skip
from benchmarks.measured_models import hippius

_HERE = Path(__file__).parents[1]
# The library comes from the checkout, but the work always comes from these benchmarks.
_PROGRAM = """
import sys
sys.path.insert(0, sys.argv[1])
import varpro_jax
sys.path[0] = sys.argv[2]
from benchmarks.baseline import report
report(sys.argv[3])
"""


def _absorption() -> Callable[[], Any]:
    axes, data, weights = hippius()
    fit = jax.jit(absorption.fit_spectra)
    return lambda: fit(data, axes, weights)[0]


def _poisson_batch() -> Callable[[], Any]:
    fit = functools.partial(vp.fit_many, **batches.options(10_000)["Poisson, lower=0"])
    return lambda: np.sum(np.asarray(fit().log_likelihood))


_WORK = {"absorption, under jit": _absorption, "10,000 Poisson fits": _poisson_batch}


def report(name: str) -> None:
    """Print the answer, the seconds and CPU seconds of the first call, and those of a later one."""
    jax.config.update("jax_enable_compilation_cache", False)
    call = _WORK[name]()
    jax.jit(jnp.sin)(0.0).block_until_ready()  # starts the backend
    seconds = []
    for _ in range(4):
        began = np.array([time.perf_counter(), time.process_time()])
        answer = float(call())
        seconds.append([time.perf_counter(), time.process_time()] - began)
    print(json.dumps([answer, *seconds[0], np.median(seconds[1:], axis=0)[0]]))


def _measured(checkout: Path, name: str) -> list[float]:
    command = [sys.executable, "-c", _PROGRAM, str(checkout), str(_HERE), name]
    done = subprocess.run(command, env=process_settings(), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{name} failed in {checkout}: {done.stderr.strip().splitlines()[-1]}")
    return json.loads(done.stdout.splitlines()[-1])


def first_calls() -> None:
    """First calls in new processes, as shares of those of the checkout in VARPRO_JAX_BASELINE."""
    if not (baseline := os.environ.get("VARPRO_JAX_BASELINE")):
        return skip("the baseline", "set VARPRO_JAX_BASELINE to another checkout of varpro_jax.")
    if not Path(baseline, "varpro_jax").is_dir():
        raise SystemExit(f"VARPRO_JAX_BASELINE is {baseline!r}, which has no folder varpro_jax.")
    rows = []
    for name in _WORK:
        ours, theirs = (
            _measured(Path(vp.__file__).parents[1], name),
            _measured(Path(baseline), name),
        )
        require_same([ours[0], theirs[0]], 1e-7, name)
        pairs = zip(ours[1:], theirs[1:], strict=True)
        rows.append((name, *(f"{a:.2f} s / {b:.2f} s = {a / b:.2f}" for a, b in pairs)))
    return show(("", "first call", "its CPU time", "a later call"), rows)
