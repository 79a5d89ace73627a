import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import varpro_jax as vp
from benchmarks import batches
from tests.common import START, T, Y, close, decays, joint_fit, noise, two_decays
from varpro_jax import seismic
from varpro_jax._fit import many

ROOT = Path(__file__).parents[2]


def run_together(*each):
    command = [sys.executable, "-m", "tests.devices.sharded"]
    settings = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    options = dict(
        cwd=ROOT, env=settings, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    processes = [subprocess.Popen([*command, *arguments], **options) for arguments in each]
    try:
        for process in processes:
            output = process.communicate(timeout=500)[0]
            assert process.returncode == 0 and "same" in output, output[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_virtual_devices():
    run_together([])


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run_together([address, "0"], [address, "1"])


MODEL, EARTH = vp.Separable(decays), np.full((9, 13), 2000, np.float32)
t, start = np.float32(T), np.float32(START)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(many, "default_platform", lambda: "gpu")


@pytest.mark.slow
def test_wide_batches_give_the_same_fits(as_on_an_accelerator):
    ys = Y + 0.01 * noise(3, 40)
    found = jax.jit(lambda ys: vp.fit_many(MODEL, START, ys, T, chunk_size=2).x)(ys)
    close(found, [joint_fit(y).x[:2] for y in ys])


def _waves(y):
    waves = seismic.Helmholtz(EARTH, 10, [[0, 0]], [[50, 0]], [5, 9])
    return jax.grad(lambda v: waves.misfit(lambda p, d: abs(p - d).sum(), v, y[:2]))(EARTH + y[0])


PATHS = {
    "derivative of a fit": jax.grad(lambda y: vp.fit(MODEL, start, y, t).x[0]),
    "standard errors": lambda y: vp.fit(MODEL, start, y, t).stderr(),
    "robust": lambda y: vp.fit(vp.Calibrated(lambda k, t: k**t), 0.5, y, t, vp.StudentT()).x,
    "matrix-free": lambda y: vp.fit(two_decays, np.ones(4), y, t, solver=vp.GaussNewtonCG()).x,
    "implicit": lambda y: vp.fit(vp.Implicit(lambda r, p, _: p @ p - r), 1.0, y.reshape(-1, 2)).x,
    "groups": lambda y: vp.fit(lambda k, t: k**t, vp.Local(0.5), y, t, groups=T > 1).stderr(),
    "reduce": lambda y: (
        vp.minimize(vp.reduce(lambda x, c, y: ((x @ x - c) * y) @ y + c**2, 0.0), start, y).x
    ),
    "helmholtz": _waves,
    "time domain": lambda y: seismic.shot_records(EARTH, 10, [[0, 0]], [[50, 0]], y, 0.004),
}


def require_clean_export(function, y, platforms):
    """It has a loop, no call back to the host, and no product of reduced precision."""
    text = jax.export.export(jax.jit(function), platforms=platforms)(np.float32(y)).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text and not [c for c in calls if re.search("callback|lapack", c)]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:float64 input")
@pytest.mark.parametrize("path", PATHS)
def test_exports_for_cuda(path, float32):
    require_clean_export(PATHS[path], Y, ["cuda"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:float64 input")
@pytest.mark.parametrize("kind", [*batches.options(1), "spots", "image with errors"])
def test_batches_export_for_cuda_and_tpu(kind, float32, as_on_an_accelerator):
    kinds = batches.options(6) | {"spots": batches.spot_options(6, 100, 10)[0]}
    image = {"ys": kinds["plain"]["ys"].reshape(2, 3, -1), "skip": np.eye(2, 3, dtype=bool)}
    arguments = kinds.get(kind, kinds["plain"] | image)

    def fitted(ys):
        fits = vp.fit_many(**arguments | {"ys": ys})
        return (fits.x, fits.coef, fits.status) if kind in kinds else fits.stderr()

    require_clean_export(fitted, arguments["ys"], ["cuda", "tpu"])
