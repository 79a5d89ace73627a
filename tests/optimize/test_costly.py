"""A function that is slow to compile is compiled once, and a solve can be saved part way."""

import io
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import varpro_jax as vp
from varpro_jax import seismic
from varpro_jax._jax import numpy_operations, program
from varpro_jax._jax.running import clear_caches

T = np.linspace(0, 3, 12)
Y = 2 * np.exp(-0.7 * T) + 0.01 * np.cos(7 * np.arange(12))

# The identity, which records each time that it is written into a program for the compiler.
LOWERED = []
probe = Primitive("probe")
probe.def_impl(lambda x: x)
probe.def_abstract_eval(lambda x: x)
mlir.register_lowering(probe, lambda context, x: LOWERED.append(1) or [x])
ad.primitive_jvps[probe] = lambda x, tangent: (probe.bind(*x), *tangent)
batching.defvectorized(probe)


def decay(x, t):
    x = probe.bind(x)
    for _ in range(30):  # these cancel exactly
        x = x * 2 / 2
    return x[0] * jnp.exp(-x[1] * t)


def misfit(x, y):
    return jnp.sum((decay(x, T) - y) ** 2)


def best(y, upper=np.inf):
    def residual(x):
        return x[0] * np.exp(-x[1] * T) - y

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(residual, [1, 0.1], bounds=(-np.inf, upper), **tight).x


@pytest.fixture
def compiled(monkeypatch):
    """The names of the programs compiled. The bar for "costly" is lowered, to save time."""
    monkeypatch.setattr(program, "_COSTLY_OPERATIONS", 50)
    monkeypatch.setattr(numpy_operations, "NAMES", numpy_operations.NAMES | {"probe"})
    monkeypatch.setitem(numpy_operations._WITHOUT_OPTIONS, "probe", lambda x: x)
    clear_caches()
    program._CODES.clear()
    program._TRACED_ONCE.clear()
    LOWERED.clear()
    names = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
    program._CODES.clear()


def test_minimize_and_iterate_share_one_compilation(compiled):
    x0 = np.array([1.0, 0.1])
    np.testing.assert_allclose(vp.minimize(misfit, x0, Y).x, best(Y), rtol=1e-6)
    bounded = vp.minimize(misfit, x0, Y, constraint=vp.Box(upper=np.array([9, 0.5])))
    np.testing.assert_allclose(bounded.x, best(Y, [9, 0.5]), rtol=1e-6)
    compiled.clear()
    for factor in (2, 3, 4, 5):  # more steps in all than would repay compiling a cheap solve
        *_, last = vp.iterate(misfit, x0, factor * Y)
        assert int(last.status) == 0
        np.testing.assert_allclose(last.x, best(factor * Y), rtol=1e-6)
    assert len(LOWERED) == 1 and len(compiled) <= 1  # which is L-BFGS's own recursion


@pytest.mark.parametrize("kind", [vp.LBFGS, vp.LevenbergMarquardt])
@pytest.mark.parametrize("upper", [None, np.array([9, 0.5])], ids=["free", "box"])
def test_fit_compiles_once_even_to_explain_a_failure(kind, upper, compiled):
    x0, box = np.array([1.0, 0.1]), None if upper is None else vp.Box(upper=upper)
    solver = None if kind is vp.LevenbergMarquardt else kind()
    fit = vp.fit(decay, x0, Y, T, constraint=box, solver=solver)
    np.testing.assert_allclose(fit.x, best(Y, np.inf if box is None else upper), rtol=1e-6)
    with pytest.warns(vp.ConvergenceWarning):
        vp.fit(decay, x0, 2 * Y, T, constraint=box, solver=kind(max_steps=2))
    assert len(LOWERED) == 1


def test_conjugate_gradients_compile_nothing_for_a_second_fit(compiled):
    for factor in (1, 2):
        compiled.clear()
        fit = vp.fit(decay, np.array([1.0, 0.1]), factor * Y, T, solver=vp.GaussNewtonCG())
        np.testing.assert_allclose(fit.x, best(factor * Y), rtol=1e-6)
    assert len(LOWERED) == 2 and not compiled  # for the steps, and for the results


@pytest.mark.parametrize("box", [None, vp.Box(-9, 9)], ids=["free", "box"])
def test_a_step_of_lbfgs_evaluates_no_point_twice(box, compiled):
    seen = []

    def watched(x, y):
        jax.debug.callback(lambda x: seen.append(tuple(x.tolist())), x)
        return misfit(x, y)

    list(itertools.islice(vp.iterate(watched, np.array([1.0, 0.1]), Y, constraint=box), 4))
    jax.effects_barrier()
    assert len(seen) == len(set(seen)) > 4


def test_the_smallest_wave_solver_is_costly():
    velocity = np.full((9, 9), 2000.0)
    waves = seismic.Helmholtz(velocity, 10.0, [[0, 0]], [[50, 0]], [10.0])

    def total(v):
        return waves.misfit(lambda p, y: jnp.sum(jnp.abs(p - y) ** 2), v, np.ones((1, 1, 1)))

    assert program.trace(waves, velocity).code.is_costly
    assert program.trace(total, velocity).code.is_costly


def saved(steps):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, steps)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("box", [None, vp.Box(upper=1.9)], ids=["free", "box"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_saved_steps_resume_as_if_unbroken(box, dtype, compiled):
    def begin(y=Y):
        return vp.iterate(misfit, np.array([1, 0.1], dtype), y.astype(dtype), constraint=box)

    whole, broken = [solution.x for solution in begin()], begin()
    first = [next(broken).x for _ in range(3)]
    resumed = eqx.tree_deserialise_leaves(saved(broken), begin())
    assert np.array_equal(first + [solution.x for solution in resumed], whole) and len(whole) > 5
    (again,) = eqx.tree_deserialise_leaves(saved(resumed), begin())
    assert again.success and np.array_equal(again.x, whole[-1])
    with pytest.raises(ValueError, match="another problem"):
        next(eqx.tree_deserialise_leaves(saved(resumed), begin(1.1 * Y)))


@pytest.mark.parametrize("solver", [vp.Newton(), vp.ProjectedQuasiNewton()], ids=["Newton", "PQN"])
def test_saved_steps_of_a_cheap_function_resume(solver):
    def begin():
        return vp.iterate(lambda x, _: jnp.sum(jnp.cosh(x - T[:3])), np.full(3, 4.0), None, solver)

    broken = begin()
    next(broken), next(broken)
    resumed = eqx.tree_deserialise_leaves(saved(broken), begin())
    ours, theirs = next(resumed), next(broken)
    assert ours.steps == 3
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-12)
