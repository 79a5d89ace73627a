"""Batches with several axes, skipped pixels, and data that are streamed."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import T, close, least_squares, noise

MODEL = vp.Separable(lambda rate, t: jnp.exp(-rate * t)[:, None])
RATES = np.linspace(0.5, 2, 15).reshape(3, 5)
CUBE = np.round(900 * np.exp(-RATES[..., None] * T) + 40 * np.abs(noise(3, 5, 40)))
SKIP = np.zeros((3, 5), bool)
SKIP[0, 0] = SKIP[1, 3] = SKIP[2, 1] = True


def reference(y, weights=1.0):
    """SciPy's rate and amplitude, and their standard errors."""
    found = least_squares(lambda p: weights * (p[1] * np.exp(-p[0] * T) - y), [1.0, 900.0])
    variance = 2 * found.cost / (len(y) - 2)
    return np.r_[found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * variance)]


EXPECTED = np.apply_along_axis(reference, -1, CUBE)


def check_maps(fits, skip=False):
    errors = fits.stderr()
    found = np.stack([fits.x, fits.coef[..., 0], errors.x, errors.coef[..., 0]], axis=-1)
    skip = np.broadcast_to(skip, (3, 5))
    close(found[~skip], EXPECTED[~skip])
    assert np.isnan(found[skip]).all()
    assert np.array_equal(fits.status, np.where(skip, vp.Status.SKIPPED, vp.Status.CONVERGED))


def curves(t):
    return EXPECTED[..., 1, None] * np.exp(-EXPECTED[..., 0, None] * t)


def test_results_are_shaped_like_the_image():
    fits = vp.fit_many(MODEL, 1.0, CUBE, T, batch_ndim=2)
    check_maps(fits)
    close(fits.residual, CUBE - curves(T), 0, 1e-4)
    close(fits.predict(np.array([0.1, 5.0])), curves(np.array([0.1, 5.0])))
    area, _ = fits.derived(lambda rate, size: size[0] / rate)
    close(area, EXPECTED[..., 1] / EXPECTED[..., 0])


def test_indexing_applies_to_the_axes_of_the_image():
    fits = vp.fit_many(MODEL, 1.0, CUBE, T, batch_ndim=2)
    for index in ((1, 2), (-1, -2), 1, np.s_[:, 3], np.s_[..., 1], SKIP, ([0, 2], [4, 1])):
        close(fits[index].coef[..., 0], EXPECTED[..., 1][index])
    close(fits[2, 3].stderr().x, EXPECTED[2, 3, 2])
    close(fits[:, 1:4].stderr().x, EXPECTED[:, 1:4, 2])
    for index in ((0, 5), 3, (0, 0, 0), ([0, 3],)):
        with pytest.raises(IndexError, match=r"fits have shape \(3, 5\)"):
            fits[index]


def test_skipped_pixels_are_blank_take_no_time_and_are_no_failures():
    cube, seen = CUBE.copy(), []
    cube[SKIP] = np.nan
    fits = vp.fit_many(MODEL, 1.0, cube, T, skip=SKIP, progress=lambda *p: seen.append(p))
    check_maps(fits, SKIP)
    assert seen == [(12, 12)] and np.isnan(fits.prediction[SKIP]).all()
    assert np.isnan(fits[1, 3].stderr().x) and fits[1, 3].summary().startswith("SKIPPED")
    cube[0, 1, 0] = np.nan
    with pytest.warns(vp.ConvergenceWarning, match="Of 12 fits, some failed: 1 INVALID_INPUT\\."):
        vp.fit_many(MODEL, 1.0, cube, T, skip=SKIP)
    with pytest.raises(ValueError, match="is NaN"):
        vp.fit_many(MODEL, 1.0, cube * np.nan, T, skip=SKIP)


@pytest.mark.parametrize("keep_data", [True, False])
def test_every_pixel_may_be_skipped(keep_data):
    fits = vp.fit_many(MODEL, 1.0, CUBE, T, skip=np.ones((3, 5), bool), keep_data=keep_data)
    check_maps(fits, True)
    assert np.isnan(fits[1, 1].residual).all()


@pytest.mark.parametrize("keep_data", [True, False])
def test_a_numpy_model_is_not_called_for_skipped_pixels(keep_data):
    seen = set()

    def model(x, args):
        seen.add(int(args["pixel"]))
        return x[1] * np.exp(-x[0] * np.asarray(T))

    args = {"pixel": np.arange(15).reshape(3, 5)}
    options = {"batched": "args", "skip": SKIP, "keep_data": keep_data}
    fits = vp.fit_many(model, [1.0, 900.0], CUBE, args, **options)
    close(np.concatenate([fits.x, fits.stderr().x], -1)[~SKIP], EXPECTED[~SKIP], 1e-5)
    assert seen - {0} == set(np.flatnonzero(~SKIP))  # the first shows that it cannot be traced
    assert np.isnan(fits.x[SKIP]).all() and np.isnan(fits[1, 3].stderr().x).all()
    close(fits[2, 2].prediction, curves(T)[2, 2])


@pytest.mark.slow
@pytest.mark.parametrize("keep_data", [True, False])
def test_batched_arguments_have_the_axes_of_the_image(keep_data):
    weights, stretch = 1 + (noise(3, 5, 40, seed=3) > 0), 1 + RATES[::-1, :, None]
    options = {"weights": weights, "batched": ("x0", "args", "weights"), "keep_data": keep_data}
    fits = vp.fit_many(MODEL, RATES / 2, CUBE, stretch * T, batch_ndim=2, **options)
    errors = fits.stderr().x
    for index in ((0, 4), (2, 1)):
        expected = reference(CUBE[index], weights[index])[::2] / stretch[index]
        close([fits.x[index], errors[index]], expected)
        close(fits[index].stderr().x, expected[1])


@pytest.mark.slow
def test_three_axes_and_a_y_with_two():
    ys = np.stack([CUBE, 2 * CUBE], axis=-1)[:, None]  # two columns share each rate
    fits = vp.fit_many(MODEL, 1.0, ys, T, batch_ndim=3)
    assert fits.prediction.shape == (3, 1, 5, 40, 2)
    close(fits.coef[:, 0, :, 0], EXPECTED[..., 1:2] * [1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("keep_data", [True, False])
def test_a_search_rescues_failures_and_leaves_skipped_pixels(keep_data):
    starts = np.ones((3, 5))
    starts[2, 2] = starts[1, 3] = -1e3  # which overflows
    options = {"batched": "x0", "skip": SKIP, "keep_data": keep_data}
    fits = vp.fit_many(MODEL, starts, CUBE, T, search=True, **options)
    check_maps(fits, SKIP)
    assert "A search ran" in fits[2, 2].summary() and "search" not in fits[2, 3].summary()


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_under_jit_the_nan_of_skipped_pixels_reaches_no_derivative(is_traced):
    def total(stretch, cube, skip):
        fits = vp.fit_many(MODEL, 1.0, cube, stretch * T, skip=skip if is_traced else SKIP)
        return jnp.sum(jnp.where(SKIP, 0, fits.x + fits.stderr().x)), fits

    cube = np.where(SKIP[..., None], np.nan, CUBE)
    (by_stretch, by_data), fits = jax.jit(jax.grad(total, (0, 1), has_aux=True))(1.0, cube, SKIP)
    check_maps(fits, SKIP)
    close(by_stretch, -EXPECTED[~SKIP][:, ::2].sum())  # rates scale inversely with time
    assert not np.any(by_data[SKIP]) and np.all(np.isfinite(by_data))


def _mapped(path, cube, mode="r"):
    np.save(path, cube)
    return np.load(path, mmap_mode=mode)


LAYOUTS = {
    "uint16": lambda path: _mapped(path, CUBE.astype(np.uint16)),
    "big-endian": lambda path: _mapped(path, CUBE.astype(">i2")),
    "time first": lambda path: np.moveaxis(_mapped(path, np.moveaxis(CUBE, -1, 0).copy()), 0, -1),
    "in memory": lambda _: CUBE.copy(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_data_that_are_not_kept_give_the_same_results(layout, tmp_path, capsys):
    cube = LAYOUTS[layout](tmp_path / "cube.npy")
    fits = vp.fit_many(MODEL, 1.0, cube, T, skip=SKIP, keep_data=False, progress=True)
    check_maps(fits, SKIP)
    assert fits.prediction is None and fits.residual is None and fits[0].prediction is None
    assert "#] 12 of 12 fits" in capsys.readouterr().err
    close(fits[2, 3].residual, (CUBE - curves(T))[2, 3], 0, 1e-4)
    close(fits[::-1, 2].stderr().x, EXPECTED[::-1, 2, 2])


@pytest.mark.parametrize("change", ["one count", "signs", "swap", "shorter"])
def test_a_change_of_the_file_is_refused_unless_the_data_were_kept(change, tmp_path):
    path = tmp_path / "cube.npy"
    cube = _mapped(path, CUBE, "r+")
    kept = vp.fit_many(MODEL, 1.0, cube, T, batch_ndim=2)
    fits = vp.fit_many(MODEL, 1.0, cube, T, batch_ndim=2, keep_data=False)
    one = fits[1, 2]
    if change == "one count":
        cube[1, 2, 39] += 1
    elif change == "signs":
        cube[1, 2] *= -1
    elif change == "swap":
        cube[1, 2, :2] = cube[1, 2, 1::-1].copy()
    else:
        np.save(path, CUBE[:1])
    for use in (fits.stderr, fits.predict, lambda: fits[1, 2]):
        with pytest.raises(ValueError, match="data have changed"):
            use()
    check_maps(kept)
    close([one.stderr().x, fits.x[1, 2]], EXPECTED[1, 2, 2::-2])


def test_the_changes_in_a_copy_on_write_map_are_fitted_and_not_lost(tmp_path):
    cube = _mapped(tmp_path / "cube.npy", np.zeros_like(CUBE), "c")
    cube[:] = CUBE
    check_maps(vp.fit_many(MODEL, 1.0, cube, T, batch_ndim=2, keep_data=False))
    assert np.array_equal(cube, CUBE)


@pytest.mark.slow
def test_a_memory_map_is_never_copied_whole(tmp_path):
    t = np.linspace(0, 4, 2048)
    curve = np.uint16(900 * np.exp(-t))
    cube = np.moveaxis(
        _mapped(tmp_path / "cube.npy", np.tile(curve[:, None, None], (64, 64))), 0, 2
    )

    def errors():
        return vp.fit_many(
            MODEL, 1.2, cube, t, batch_ndim=2, keep_data=False, chunk_size=16
        ).stderr()

    errors()  # compiling takes memory too
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("varpro_jax._batch.workers.cores", lambda: 2)  # each holds a chunk
        tracemalloc.start()
        try:
            assert np.isfinite(errors().x).all()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < cube.nbytes / 2


def test_data_too_large_to_keep_are_refused_at_once():
    huge = np.broadcast_to(np.uint16(1), (10**6, 10**6, 40))
    with pytest.raises(ValueError, match="keep_data=False"):
        vp.fit_many(MODEL, 1.0, huge, T, batch_ndim=2)


def test_an_error_in_one_chunk_stops_the_rest():
    seen = []

    def cancel(done, _):
        seen.append(done)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vp.fit_many(MODEL, 1.0, np.tile(CUBE[0], (2000, 1)), T, chunk_size=16, progress=cancel)
    assert len(seen) < 300  # of 625


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "batch_ndim=2"),
        ({"batch_ndim": 0}, ValueError, "positive integer"),
        ({"batch_ndim": 4}, ValueError, "first 4 axes"),
        ({"skip": SKIP.T}, ValueError, r"skip has shape \(5, 3\)"),
        ({"skip": SKIP, "batch_ndim": 1}, ValueError, "skip has shape"),
        ({"skip": 1 * SKIP}, TypeError, "boolean"),
        ({"skip": SKIP, "batched": "args"}, ValueError, r"args has \(40,\)"),
        ({"skip": SKIP, "keep_data": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        vp.fit_many(MODEL, 1.0, CUBE, T, **options)
