import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import CLEAN, RATES, START, T, Y, close, decays


def test_new_values_and_new_objects_trace_nothing():
    traces = 0

    def basis(x, args):
        nonlocal traces
        traces += 1
        return decays(x * args["speed"], args["t"])

    def run(y, start, speed, box, solver, sigma):
        options = dict(noise=vp.Gaussian(sigma), constraint=box, solver=solver)
        return vp.fit(vp.Separable(basis), start, y, {"t": T, "speed": speed}, **options)

    run(Y, START, 1.0, vp.Box(0, 10), vp.LevenbergMarquardt(), 1)
    assert traces == 1
    solver = vp.LevenbergMarquardt(rtol=1e-9, max_steps=77)
    fit = run(jnp.asarray(CLEAN), [1, 4], np.float64(0.5), vp.Box(0.1, 20.0), solver, 0.3)
    assert traces == 1
    close(fit.x, 2 * RATES)


def test_reassigning_a_captured_variable_is_noticed():
    target = np.array(1.0)

    def distance(x):
        return x - target

    def function(x, _):
        return distance(x) ** 2

    close(vp.minimize(function, 0.0, solver=vp.Newton()).x, 1)
    target = np.array(2.0)
    close(vp.minimize(function, 0.0, solver=vp.Newton()).x, 2)


def test_mutating_an_object_in_args_is_noticed():
    class Settings:
        target = 1.0

    settings, function = Settings(), lambda x, settings: (x - settings.target) ** 2
    close(vp.minimize(function, 0.0, settings, vp.Newton()).x, 1)
    settings.target = 3.0
    close(vp.minimize(function, 0.0, settings, vp.Newton()).x, 3)


def test_a_new_partial_of_the_same_function_traces_nothing():
    traces = []

    def function(x, _, target):
        traces.append(1)
        return (x - target) ** 2

    for target in (1.0, 2.0):
        close(
            vp.minimize(functools.partial(function, target=target), 0.0, solver=vp.Newton()).x,
            target,
        )
    assert len(traces) == 1


def test_import_changes_nothing_and_truncation_warns_once():
    program = """
import sys, warnings, jax, numpy as np
before = dict(jax.config.values)
import varpro_jax as vp
assert dict(jax.config.values) == before and "jaxopt" not in sys.modules
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        vp.minimize(lambda x, a: ((x - a) ** 2).sum(), [0.0], np.ones(1))
print(*[w.message for w in caught], sep="|")
"""
    env = {**os.environ, "JAX_ENABLE_X64": "0"}
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=env)
    assert run.returncode == 0, run.stderr
    assert "jax_enable_x64" in run.stdout and "|" not in run.stdout


@pytest.mark.parametrize("solver", [None, vp.LBFGS()])
def test_compiled_fits_hold_no_host_callback(solver):
    def gradient(y):
        return jax.grad(lambda y: vp.fit(vp.Separable(decays), START, y, T, solver=solver).x[0])(y)

    text = jax.jit(gradient).lower(Y).as_text()
    assert "while" in text and "callback" not in text


def test_changed_attributes_and_dict_entries_are_noticed():
    class Distance:
        def __call__(self, x, _):
            return (x - self.target) ** 2

    distance, settings = Distance(), {}
    functions = distance, distance.__call__, lambda x, _: (x - settings["target"]) ** 2
    for target in (1.0, 2.0):
        distance.target = settings["target"] = target
        close([vp.minimize(f, 0.0, solver=vp.Newton()).x for f in functions], [target] * 3)
