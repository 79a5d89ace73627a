"""The function as the user wrote it is what gets fitted, whatever a trace of it computes."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special

import varpro_jax as vp
from tests.common import close, noise
from varpro_jax._jax.running import forced

T = np.linspace(1, 5, 30)


def by_curve_fit(f, xdata, y, start):
    return vp.curve_fit(f, xdata, y, start)[0]


def by_fit(f, xdata, y, start):
    return vp.fit(lambda p, xdata: f(xdata, *p), start, y, xdata).x


both_ways = pytest.mark.parametrize("solve", [by_curve_fit, by_fit])


def ramp(table, a, b):
    return a + b * table["t"] / len(table)


def ramp_of_vector(p, table):
    return ramp(table, *p)


def frame(rows):
    return pd.DataFrame({"t": np.arange(float(rows)), "other": 1.0})


@both_ways
@pytest.mark.parametrize("start", [[1.0, 1.0], [0.0, 0.0]])
def test_the_length_of_a_frame_is_its_number_of_rows(solve, start):
    close(solve(ramp, frame(10), 1 + 0.3 * np.arange(10), start), [1, 3])


def test_a_fit_keeps_its_own_copy_of_a_frame_and_predicts_on_another():
    table = frame(10)
    fit = vp.fit(ramp_of_vector, [1, 1], 1 + 0.3 * table["t"], table)
    table["t"] *= 2
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        close(own.predict(), 1 + 0.3 * np.arange(10))
        close(own.predict(frame(6)), 1 + 0.5 * np.arange(6))


@both_ways
@pytest.mark.parametrize(
    "f",
    [
        lambda t, a, b: a + b * t / t.std(),  # pandas divides by n − 1
        lambda t, a, b: a + b * (t - t[0]),  # and looks for the label 0
        lambda t, a, b: a + b * jnp.asarray(t.to_numpy()),
    ],
)
def test_a_column_behaves_as_pandas_has_it(solve, f):
    t = pd.Series(T, index=np.arange(30)[::-1])
    close(solve(f, t, np.asarray(f(t, 1, 3)), [1.0, 1.0]), [1, 3])


def test_a_model_that_was_written_for_arrays_still_takes_a_column():
    fit = vp.fit(lambda a, t: a * (t[1:] - t[:-1]), 1.0, 3 * np.diff(T**2), pd.Series(T**2))
    close(fit.x, 3)


def voigt_or_lorentzian(t, height, width):
    try:
        return height * scipy.special.voigt_profile(t, 0.5, width)
    except Exception:
        return height * width / np.pi / (t**2 + width**2)


def by_type(t, height, width):
    return height / (t**2 + width) if isinstance(t, np.ndarray) else height * t + width


def after_a_jax_operation(t, height, width):
    return voigt_or_lorentzian(jnp.abs(t), height, jnp.abs(width))


@both_ways
@pytest.mark.parametrize("f", [voigt_or_lorentzian, by_type, after_a_jax_operation])
def test_a_branch_that_only_a_trace_takes_is_not_fitted(solve, f):
    t = np.linspace(-5, 5, 60)
    close(solve(f, t, np.asarray(f(t, 3, 0.4)), [1.0, 1.0]), [3, 0.4])


def test_a_trace_is_checked_where_a_search_ends():
    def f(t, height, centre):  # zero near a start of ones, whichever branch is taken
        try:
            return height * np.exp(-((t - centre) ** 2))
        except TypeError:
            return 2 * height * jnp.exp(-((t - centre) ** 2))

    t = 600 + T
    close(vp.curve_fit(f, t, f(t, 3, 603))[0], [3, 603])


@both_ways
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_cache_in_the_model_is_filled_with_real_arrays(solve, xp):
    cache = {}

    def f(t, a, k):
        if "elapsed" not in cache:
            cache["elapsed"] = xp.asarray(t) - t[0]
        return a * xp.exp(-k * cache["elapsed"])

    for _ in range(2):
        close(solve(f, T, 2 * np.exp(-0.7 * (T - 1)), [1.0, 1.0]), [2, 0.7])
    close(cache["elapsed"], T - 1)


def test_a_model_may_need_hashable_parameters_or_jax_arrays():
    shape = functools.cache(lambda k: np.exp(-k * T))
    close(by_curve_fit(lambda t, a, k: a * shape(k), T, 2 * np.exp(-T / 2), [1, 1]), [2, 0.5])
    fit = vp.fit(lambda a, t: a * t.at[0].set(0), 1.0, 2 * T * (T > 1), T)
    close(fit.x, 2)
    assert "finite differences" not in fit.summary()


def test_a_long_loop_notices_a_change_in_what_the_model_reads():
    t, centre = np.linspace(0, 10, 80), 3.0

    def f(t, floor, height):
        return floor + height * jnp.exp(-((t - centre) ** 2))

    def fitted():
        return vp.curve_fit(f, t, 1 + 2 * np.exp(-((t - centre) ** 2)), bounds=(0, np.inf))[0]

    for _ in range(60):
        fitted()
    centre = 7.0
    close(fitted(), [1, 2])


def test_an_ill_conditioned_model_stays_traced(float32):
    t = np.float32(T)
    model = lambda w, t: jnp.sin(np.float64(1e4) * w * t / np.float64(3))
    with pytest.warns(match="MAX_STEPS"):
        fit = vp.fit(
            model, 1.0, np.float32(noise(30)), t, solver=vp.LevenbergMarquardt(max_steps=1)
        )
    assert "finite differences" not in fit.summary()


def test_the_check_does_not_run_a_costly_model():
    calls = []

    def simulate(k, t):
        calls.append(k)
        return np.exp(-k * t)

    def slope(k, change, t):
        return -t * np.exp(-k * t) * change

    model = vp.external(simulate, slope, lambda k, r, t: slope(k, r, t).sum(), np.zeros(30))
    calls.clear()
    with pytest.raises(ValueError, match="y"):  # which is found once the model has been traced
        vp.fit(model, 1.0, np.full(30, np.nan), T)
    assert not calls


def test_a_model_with_a_loop_compiles_nothing_for_the_check():
    def model(k, t):
        return jax.lax.scan(lambda u, _: (k * u, u), 1.0, t)[1]

    seen = []

    def listen(event, seconds, **_):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with forced("host"):
            fit = vp.fit(model, 0.8, 0.9 ** np.arange(23), T[:23])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not seen
    close(fit.x, 0.9)


def in_a_batch(f, xdata, y, start):
    return vp.fit_many(lambda p, xdata: f(xdata, *p), start, np.stack([y, y]), xdata).x[1]


def test_a_batch_is_checked_too():
    t = np.linspace(-5, 5, 60)
    close(in_a_batch(voigt_or_lorentzian, t, voigt_or_lorentzian(t, 3, 0.4), [1.0, 1.0]), [3, 0.4])
    column = pd.Series(T)
    f = lambda t, a, b: a + b * np.exp(t / t.std())
    close(in_a_batch(f, column, f(column, 1, 3), [1.0, 1.0]), [1, 3])


def test_a_trace_is_checked_beside_a_start_of_zero():
    t = np.linspace(-5, 5, 60)
    close(by_fit(voigt_or_lorentzian, t, voigt_or_lorentzian(t, 3, 0.4), [0.0, 1.0]), [3, 0.4])


def test_each_group_gets_its_rows_of_the_users_own_frame():
    table = pd.concat([frame(10), frame(6)])
    labels, y = ["a"] * 10 + ["b"] * 6, np.r_[ramp(frame(10), 1, 3), ramp(frame(6), 2, 3)]
    model = lambda x, rows: ramp(rows, x["a"], x["b"])
    fit = vp.fit(model, {"a": vp.Local(1.0), "b": 1.0}, y, table, groups=labels)
    close(fit.x["a"], [1, 2]), close(fit.x["b"], 3)
    close(fit.predict(frame(4), groups="b"), ramp(frame(4), 2, 3))


def test_the_trace_of_one_group_is_checked():
    t = np.linspace(-5, 5, 60)
    y = np.c_[voigt_or_lorentzian(t, 3, 0.4), voigt_or_lorentzian(t, 2, 0.4)]
    model = lambda x, t: voigt_or_lorentzian(t, x["height"], x["width"])
    fit = vp.fit(model, {"height": vp.Local(1.0), "width": 1.0}, y, t)
    close(fit.x["height"], [3, 2]), close(fit.x["width"], 0.4)
