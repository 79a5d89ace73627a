"""No stale answer, no result that changes afterwards, no leak and no deadlock."""

import functools
import os
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import varpro_jax as vp
from tests.common import close
from varpro_jax._jax.running import forced

X = np.linspace(0, 4, 30)
WIGGLE = np.cos(7 * np.arange(30))
BACKGROUND = 0.0


class Slotted:
    __slots__ = ("value",)


class Holder:
    value = 0.0

    def read(self):
        return BACKGROUND


def _states():
    """For each way to reach a value, a function that reads it and one that writes it."""
    nested, module, slots, array = {"bg": {"c": 0}}, types.ModuleType("m"), Slotted(), np.zeros(30)
    helpers = {}

    def set_global(value):
        globals()["BACKGROUND"] = value

    def set_helper(wrap):
        return lambda value: helpers.update(f=wrap(lambda zero: zero + value))

    yield lambda: nested["bg"]["c"], lambda v: nested["bg"].update(c=int(v))
    for owner in (module, slots, Holder):
        yield functools.partial(getattr, owner, "value"), functools.partial(setattr, owner, "value")
    yield lambda: array, array.fill
    yield Holder().read, set_global
    yield lambda: jax.vmap(lambda zero: zero + BACKGROUND)(jnp.zeros(30)), set_global
    for wrap in (jax.jit, functools.partial):
        yield lambda: helpers["f"](0.0), set_helper(wrap)


CALLS = {
    "curve_fit": lambda f, y: vp.curve_fit(lambda x, a: f(a, x), X, y, [1])[0][0],
    "fit": lambda f, y: vp.fit(f, 1.0, y, X).x,
    "fit_many": lambda f, y: vp.fit_many(f, 1.0, y[None], X).x[0],
    "minimize": lambda f, y: (
        vp.minimize(lambda a, x: jnp.sum((f(a, x) - y) ** 2), 1.0, X, vp.Newton()).x
    ),
}


@pytest.mark.parametrize("call", ["curve_fit", "fit", "minimize"])
def test_a_call_uses_what_the_function_computes_now(call):
    for read, write in _states():
        model = lambda a, x, read=read: a * x + read()
        for background in (0.0, 2.0):
            write(background)
            close(CALLS[call](model, 5 * X + 2), X @ (5 * X + 2 - background) / (X @ X))


@pytest.mark.parametrize("call", CALLS)
def test_so_does_a_call_that_has_been_compiled(call):
    background = np.zeros(30)
    model = lambda a, x: a * x + background
    with forced("xla"):
        for value in (0, 0, 0, 0, 0, 0, 2, 1e-7):  # often enough for curve_fit to stop tracing
            background[:] = value
            close(CALLS[call](model, 5 * X + 2), X @ (5 * X + 2 - value) / (X @ X), 1e-10)


def test_a_changed_derivative_rule_or_schedule_is_noticed():
    state = {"slope": 1.0, "rate": 0.0}

    def errors():
        double = jax.custom_jvp(lambda a: a + 0.0)
        double.defjvp(lambda a, da: (double(*a), state["slope"] * da[0]))
        return vp.fit(lambda a, x: double(a) * x, 2.0, 2 * X, X, vp.Gaussian(1.0)).stderr().x

    before = errors()
    state["slope"] = 4.0
    close(errors(), before / 4)

    solver = vp.Optax(optax.sgd(lambda _: state["rate"]), max_steps=1)
    for state["rate"] in (0.1, 0.2):
        with pytest.warns(vp.ConvergenceWarning):
            close(
                vp.minimize(lambda x, _: (x - 2) ** 2, 1.0, solver=solver).x, 1 + 2 * state["rate"]
            )


def _holding(b, gain):
    """Ways for `gain * a + b` to hide two NumPy arrays in a trace. `gain` has no axes."""
    plain = lambda a: gain * a + b
    in_jvp, in_vjp = jax.custom_jvp(plain), jax.custom_vjp(plain)
    in_jvp.defjvps(lambda d, *_: d * (gain + 0 * b))
    in_vjp.defvjp(lambda a: (in_vjp(a), None), lambda _, d: (d * gain,))
    return {
        "literal": plain,
        "jit": jax.jit(plain),
        "scan": lambda a: jax.lax.scan(lambda c, _: (jax.jit(plain)(c), None), a, length=1)[0],
        "cond": lambda a: jax.lax.cond(a[0] > 0, jax.checkpoint(plain), jax.jit(plain), a),
        "custom_jvp": in_jvp,
        "custom_vjp": in_vjp,
    }


@pytest.mark.parametrize("way", _holding(0, 0))
def test_arrays_are_copied_at_any_depth(way):
    def fitted():
        b, gain = np.sin(X), np.array(0.5)
        inner = _holding(b, gain)[way]
        model = lambda p, t: inner(p[0] * jnp.exp(-p[1] * t))
        return vp.fit(model, [1, 1], np.exp(-0.7 * X) + b, X, vp.Gaussian(1.0)), b, gain

    first, b, gain = fitted()
    b *= 0.5
    gain *= 3
    slopes = np.exp(-0.7 * X) * [0.5 + 0 * X, -X]
    errors = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    for fit in (first, fitted()[0]):
        close(fit.x, [2, 0.7]), close(fit.stderr().x, errors)
        close(fit.predict(X + 1), np.exp(-0.7 * (X + 1)) + np.sin(X))


def _with_rule(way, slope):
    """The identity, with a rule that reads its derivative from `slope()`."""
    function = (jax.custom_vjp if way == "defvjp" else jax.custom_jvp)(jnp.positive)
    if way == "defvjp":
        function.defvjp(lambda a: (a, None), lambda _, d: (slope() * d,))
    elif way == "defjvps":
        function.defjvps(lambda d, *_: slope() * d)
    elif way == "custom_root":
        solve = lambda g, d: slope() * d
        return lambda a: jax.lax.custom_root(lambda u: u - a, a, lambda *_: a, solve)
    else:
        function.defjvp(lambda a, d: (a[0], slope() * d[0]), symbolic_zeros=way == "symbolic")
    return function


@pytest.mark.parametrize("way", ["defjvp", "defjvps", "defvjp", "custom_root", "symbolic"])
def test_each_fit_has_the_derivative_rule_of_its_own_time(way):
    slope, fits = [1.0], []
    for slope[0] in (2.0, 1.0):
        same = _with_rule(way, lambda: slope[0])
        fits.append(vp.fit(lambda a, x, f=same: f(a) * x, 2.0, 2 * X, X, vp.Gaussian(1.0)))
    close(fits[1].stderr().x, 1 / np.linalg.norm(X))
    if way != "symbolic":  # which stays in Python
        close(fits[0].stderr().x, 0.5 / np.linalg.norm(X))
        close(fits[0].band().upper - 2 * X, fits[1].band().upper - 2 * X)


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_fit_is_a_snapshot(xp):
    speed, times, y = np.ones(1), X.copy(), np.exp(-X) + 0.01 * WIGGLE
    power = 1
    fit = vp.fit(lambda k, t: xp.exp(-k * speed * t**power), 2.0, y, times)
    fine = np.linspace(0, 9, 77)

    def reports():
        yield from (fit.stderr().x, fit.predict(), fit.band().upper, fit.residual)
        if xp is jnp:
            yield from (fit.predict(fine), fit.predict(2.0), fit.predict(X + 1), *fit.band(fine))
            yield from (*fit.profile(), fit.bootstrap(3).x)

    before, text = list(reports()), fit.summary()
    y[:], times[:], speed[:], power = 0, 1, 3, 2
    close(fit.stderr().x, 0.005357, 1e-4)
    assert fit.summary() == text
    for now, then in zip(reports(), before, strict=True):
        close(now, then, 1e-12)
    if xp is np:
        with pytest.raises(ValueError, match="has changed since this fit"):
            fit.predict(fine)


def test_a_changed_model_whose_points_interact_is_refused_at_other_shapes():
    gain = 1.0
    fit = vp.fit(lambda a, t: gain * a * t / t.max(), 1.0, X, X)
    gain = 2.0
    close(fit.predict(X + 1), 4 * (X + 1) / 5)
    with pytest.raises(ValueError, match="has changed since this fit"):
        fit.predict(X[:5])


def test_a_batch_is_a_snapshot():
    ys, times = np.exp(-X) + 0.01 * WIGGLE * np.ones((2, 1)), X.copy()
    fits = vp.fit_many(lambda k, t: jnp.exp(-k * t), 2.0, ys, times)
    ys[:], times[:] = 0, 1
    close(fits[1].stderr().x, 0.005357, 1e-4)


def _run(program, cores=None):
    start = "import os\n" + (f"os.sched_setaffinity(0, {cores})\n" if cores else "")
    start += "import jax, jax.numpy as jnp, numpy as np, varpro_jax as vp\n"
    settings = {**os.environ, "JAX_ENABLE_X64": "1"}
    options = dict(capture_output=True, text=True, timeout=400, cwd=Path(__file__).parents[2])
    run = subprocess.run([sys.executable, "-c", start + program], env=settings, **options)
    assert run.returncode == 0, run.stderr[-3000:]
    return run.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_new_functions_and_lengths_run_in_bounded_memory():
    program = """
from varpro_jax._jax import eager, interpreter, program, running
for cache in (running._STAGED, running._KERNELS, interpreter.EXECUTABLES, program._CODES,
              program._TRACED_ONCE, interpreter._SINGLE_OPERATIONS, eager._OPERATIONS):
    cache._size = 8  # so that they fill within a short test
for i in range(120):
    x = np.linspace(0, 4, 30 + i)
    f = lambda x, a, k: a * jnp.exp(-k * jnp.sort(x)) + float(i)  # NumPy lacks sort here
    assert abs(vp.curve_fit(f, x, 2 * np.exp(-x) + i, [1, 2])[0][1] - 1) < 1e-8
    if i in (39, 119):
        print(len(open("/proc/self/maps").readlines()))
"""
    early, late = map(int, _run(program).split())
    assert late < early + 60  # a program that was kept would hold three or more


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It sets the cores.")
@pytest.mark.parametrize("cores", [1, 2])
def test_many_factorizations_at_once_do_not_deadlock(cores):
    program = """
t, d, k = np.linspace(0, 10, 335), np.linspace(0, 1, 346), np.array([0.1, 0.5, 2, 8])
basis = lambda k, _: jnp.exp(-(t[None, :, None] + d[:, None, None]) * k)
y = np.asarray(basis(k, None).sum(-1).T)
fit = vp.fit(vp.Separable(basis), 1.2 * k, y)
assert np.allclose(fit.x, k) and np.isfinite(fit.stderr().x).all()

# Twelve columns are factored by LAPACK, here under vmap and grad.
wide = vp.Separable(lambda w, t: jnp.cos(w * t[:, None] * np.arange(12)))
ys = np.cos(t) + np.cos(3 * t) + 0.01 * np.random.default_rng(0).normal(size=(400, 335))
slopes = jax.jit(jax.vmap(jax.grad(lambda y: vp.fit(wide, 1.01, y, t).x)))(ys)
assert np.isfinite(slopes).all()
print("ended")
"""
    assert "ended" in _run(program, set(sorted(os.sched_getaffinity(0))[:cores]))


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
@pytest.mark.parametrize(
    "parent", ["fit(0)", pytest.param("jnp.ones(3) + 1", marks=pytest.mark.slow)]
)
def test_a_forked_worker_fits_or_says_to_spawn(parent):
    program = f"""
import multiprocessing
model = lambda p, t: p[0] * jnp.exp(-p[1] * t)
def fit(i, t=np.linspace(0, 4, 30)):
    return vp.fit(model, [1, 1], 2 * np.exp(-t), t)
def work():
    assert all(np.allclose(fit(i).x, [2, 1]) for i in range(60))
    large = fit(0, np.linspace(0, 4, 150_000))
    assert np.isfinite(large.stderr().x).all() and np.isfinite(large.prediction).all()
    try:
        vp.fit_many(model, [1, 1], np.ones((3, 5)), np.arange(5.0))
    except RuntimeError as error:
        return str(error)
{parent}
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work).get(100))
"""
    assert "spawn" in _run(program)


def test_the_traces_that_jax_keeps_for_old_shapes_are_released():
    program = """
import gc
from varpro_jax._jax import program
program._MOST_SHAPES = 10
program._CODES._size = program._TRACED_ONCE._size = 2
for i in range(100):
    program.trace(lambda x: jnp.exp(-x) * x, np.ones(1 + i))
gc.collect()
print(sum(isinstance(o, jax.extend.core.Jaxpr) for o in gc.get_objects()))
"""
    assert int(_run(program)) < 100  # three for each shape, if all were kept
