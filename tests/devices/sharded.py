"""Run by test_devices.py in each process: sharded work gives the answer of one device."""

import re
import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import varpro_jax as vp
from tests.common import CLEAN, START, T, close, decays, near, noise
from varpro_jax import seismic

MODEL, YS = vp.Separable(decays), CLEAN + 0.02 * noise(64, 40)
VELOCITY = seismic.folded_model((9, 13))


def shard(mesh, array, *axes):
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def run(function, *inputs, most):
    """No collective may move an array of more than `most` entries."""
    program = jax.jit(function).lower(*inputs).compile()
    moved = re.findall(r"= (.*?) (?:all-\w+|collective-permute)[\w-]*\(", program.as_text())
    shapes = [shape for text in moved for shape in re.findall(r"\[([\d,]*)\]", text)]
    assert max((np.prod([int(n) for n in s.split(",") if n]) for s in shapes), default=0) <= most
    return process_allgather(program(*inputs), tiled=True)


def gradient(mesh):
    waves = seismic.Helmholtz(
        VELOCITY, 10, [[0, 0]], [[50, 0], [120, 0]], np.arange(5, 11), mesh=mesh
    )
    return jax.grad(lambda v: waves.misfit(lambda p, d: (abs(p - d) ** 2).sum(), v, np.ones(6)))


def main(address=None, rank=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if address else 4)
    if address:
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    mesh = jax.make_mesh((4,), ("part",), axis_types=(AxisType.Auto,))

    found = run(
        lambda ys: vp.fit_many(MODEL, START, ys, T, mesh=mesh).x, shard(mesh, YS, "part"), most=0
    )
    close(found, vp.fit_many(MODEL, START, YS, T).x, 1e-9)

    together = vp.fit(MODEL, START, YS.T, T).x
    found = run(
        lambda y: vp.fit(MODEL, START, y, T).x, shard(mesh, YS.T, None, "part"), most=2 * 64
    )
    close(found, together, 1e-9)

    if not address:
        each = vp.Separable(jax.vmap(decays, (None, 0)))
        times = shard(mesh, np.tile(T, (64, 1)), "part")
        found = run(
            lambda y, t: vp.fit(each, START, y, t).x, shard(mesh, YS.T, None, "part"), times, most=8
        )
        close(found, together, 1e-9)

        def local(x, t):
            return decays(jax.numpy.stack([x["slow"], x["fast"]]), t)

        start = {"slow": START[0], "fast": vp.Local(START[1])}
        alone, shared = (vp.fit(vp.Separable(local), start, YS.T, T, mesh=m) for m in (None, mesh))
        close(shared.x["fast"], alone.x["fast"], 1e-8)
        close(shared.stderr().x["fast"], alone.stderr().x["fast"], 1e-6)
        assert len(shared.x["fast"].sharding.device_set) == 4

        for current in (mesh, jax.make_mesh((4,), ("part",))):  # automatic axes, and explicit ones
            with jax.set_mesh(current):
                found = vp.fit_many(MODEL, START, YS[:7], T, mesh=current).x * 1
            close(found, vp.fit_many(MODEL, START, YS, T).x[:7], 1e-9)

    near(
        run(gradient(mesh), shard(mesh, VELOCITY), most=VELOCITY.size),
        jax.jit(gradient(None))(VELOCITY),
        1e-10,
    )
    print("same")


if __name__ == "__main__":
    main(*sys.argv[1:])
