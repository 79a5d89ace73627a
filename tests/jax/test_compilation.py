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
from varpro_jax._jax.running import forced


@pytest.fixture
def compilations():
    """Grows by an entry for each program that XLA compiles, with all solves compiled."""
    seen = []

    def listen(event, seconds, **_):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    with forced("xla"):
        yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_new_values_and_new_functions_compile_nothing(compilations):
    def run(y, start, speed, box, solver, sigma):
        model = vp.Separable(lambda x, args: decays(x * args["speed"], args["t"]))
        options = dict(noise=vp.Gaussian(sigma), constraint=box, solver=solver)
        return vp.fit(model, start, y, {"t": T, "speed": speed}, **options)

    clean = jax.device_put(CLEAN)
    run(Y, START, 1.0, vp.Box(0, 10), vp.LevenbergMarquardt(), 1)
    assert len(compilations) == 1
    solver = vp.LevenbergMarquardt(rtol=1e-9, max_steps=77)
    fit = run(clean, [1, 4], np.float64(0.5), vp.Box(0.1, 20.0), solver, 0.3)
    assert len(compilations) == 1
    close(fit.x, 2 * RATES)


def test_a_small_fit_and_all_that_is_asked_of_it_compile_nothing(compilations):
    with forced(None):
        fit = vp.fit(vp.Separable(decays, lower=0), START, Y[:37], T[:37])
        assert fit.success and "CONVERGED" in fit.summary()
        fit.stderr(), fit.band(T), fit.interval()
        vp.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T[:36], Y[:36], [1, 1])
    assert not compilations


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


def test_a_new_partial_of_the_same_function_compiles_nothing(compilations):
    def function(x, _, target):
        return (x - target) ** 2

    for target in (1.0, 2.0):
        partial = functools.partial(function, target=target)
        close(vp.minimize(partial, 0.0, solver=vp.Newton()).x, target)
    assert len(compilations) == 1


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
