"""The numbers that each plot draws, against NumPy and SciPy."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

import varpro_jax as vp
from tests.common import RATES, START, T, close, decays, least_squares, near, noise, np_decays
from tests.groups import problems
from varpro_jax import plots

LINE = 1 + 2 * T + 0.1 * noise(40)
DESIGN = np.c_[np.ones(40), T]
SHUFFLE = np.random.default_rng(0).permutation(40)
NM = np.array([520.0, 500.0, 560.0, 510.0, 530.0])  # neither sorted nor even
SPECTRA = np.array([[1.0, 2.0, 3.0, 2.5, 0.5], [4.0, 1.0, 0.2, 2.0, 3.0]])
MATRIX = np_decays(RATES) @ SPECTRA + 0.02 * noise(40, 5)


def line(x, t):
    return x["<b>"] + x["slope"] * t


def fit_line(y=LINE, t=T, **options):
    return vp.fit(line, {"<b>": 0, "slope": 1}, y, t, **options)


def level(x, t):
    return x * jnp.ones_like(t)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band_ends(band, positions):
    """The lower and upper edge of a filled band at each position."""
    x, y = band.get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in positions]).T


def drawn(mappable):
    return np.ma.filled(mappable.get_array(), np.nan)


def same(found, expected):
    """Equal to rounding, and blank in the same places."""
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("probability", [0.95, 0.5])
def test_a_curve_is_sorted_and_has_the_band_of_linear_regression(probability):
    ax = plt.subplots()[1]
    assert plots.curve(fit_line(LINE[SHUFFLE], T[SHUFFLE]), ax=ax, level=probability) is ax
    hat = DESIGN @ np.linalg.pinv(DESIGN)
    fitted = hat @ LINE
    error = np.sqrt(np.diag(hat) * np.sum((LINE - fitted) ** 2) / 38)
    half = scipy.stats.t.ppf((1 + probability) / 2, 38) * error
    data, curve = ax.lines
    near(data.get_xydata(), np.c_[T, LINE])
    near(curve.get_xydata(), np.c_[T, fitted])
    near(band_ends(ax.collections[0], T) - fitted, [-half, half], 1e-5)
    assert legend(ax) == ["Data", "Fit", f"{100 * probability:.0f}% band"]


def test_each_column_has_its_own_curve():
    fit = vp.fit(vp.Separable(decays), START, MATRIX, T)
    ax = plots.curve(fit, 10 * T, level=None)
    basis = np_decays(np.asarray(fit.x))
    near(np.transpose([own.get_ydata() for own in ax.lines[::2]]), MATRIX)
    fitted = basis @ np.linalg.lstsq(basis, MATRIX)[0]
    near(np.transpose([own.get_ydata() for own in ax.lines[1::2]]), fitted)
    near(ax.lines[-1].get_xdata(), 10 * T)
    assert not ax.collections and legend(ax) == ["Data", "Fit"]


def test_a_failed_fit_is_drawn_as_failed_and_has_no_band():
    with pytest.warns(vp.ConvergenceWarning):
        solver = vp.LevenbergMarquardt(max_steps=1)
        fit = vp.fit(vp.Separable(decays), [0.01, 30.0], MATRIX, T, solver=solver)
    curve, spectra = plots.curve(fit), plots.global_fit(fit)[2]
    assert legend(curve) == ["Data", "Failed fit"] and not curve.collections
    assert "failed" in spectra.get_title() and not spectra.collections


def test_gaussian_residuals_keep_the_units_of_y():
    ax = plots.residuals(fit_line(noise=vp.Gaussian(0.1)))
    near(ax.lines[0].get_xydata(), np.c_[T, LINE - np.polyval(np.polyfit(T, LINE, 1), T)])
    assert ax.get_ylabel() == "Residual"


@pytest.mark.parametrize("exposure", [None, np.linspace(0, 3, 40)], ids=["counts", "rates"])
def test_counts_have_deviance_residuals(exposure):
    time = np.ones(40) if exposure is None else exposure
    counts = np.random.default_rng(0).poisson(2 * time)
    assert (counts[1:] == 0).any()
    y = counts / np.where(time > 0, time, 1)
    fit = vp.fit(level, 1.0, y, T, vp.Poisson(), exposure)
    ax = plots.residuals(fit)

    mean, log_p = time * counts.sum() / time.sum(), scipy.stats.poisson.logpmf
    expected = np.sign(counts - mean) * np.sqrt(2 * (log_p(counts, counts) - log_p(counts, mean)))
    same(ax.lines[0].get_ydata(), np.where(time > 0, expected, np.nan))
    close(np.nansum(ax.lines[0].get_ydata() ** 2), fit.deviance)
    assert ax.get_ylabel() == "Deviance residual"


def test_a_global_fit_has_the_maps_spectra_and_bands_of_a_joint_fit():
    def residual(p):
        return (MATRIX - np_decays(p[:2]) @ p[2:].reshape(2, 5)).ravel()

    best = least_squares(residual, [*RATES, *SPECTRA.ravel()])
    variances = np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (200 - 12)
    half = scipy.stats.t.ppf(0.95, 200 - 12) * np.sqrt(variances[2:]).reshape(2, 5)

    fit = vp.fit(vp.Separable(decays), START, MATRIX[SHUFFLE], T[SHUFFLE])
    data, misfit, spectra = plots.global_fit(fit, None, NM, names=["Slow", "Fast"], level=0.9)
    order = np.argsort(NM)
    near(drawn(data.collections[0]), MATRIX[:, order])
    near(drawn(misfit.collections[0]), best.fun.reshape(40, 5)[:, order], 1e-5)
    corners = misfit.collections[0].get_coordinates()
    near(corners[0, :, 0], [495, 505, 515, 525, 545, 575])
    near(corners[1:-1, 0, 1], (T[1:] + T[:-1]) / 2)
    close(misfit.collections[0].get_clim(), np.quantile(abs(best.fun), 0.99) * np.r_[-1, 1], 1e-4)
    for row, spectrum in enumerate(best.x[2:].reshape(2, 5)):
        near(spectra.lines[row].get_xydata(), np.c_[NM, spectrum][order], 1e-8)
        near(band_ends(spectra.collections[row], NM) - spectrum, [-half[row], half[row]], 1e-4)
    assert legend(spectra) == ["Slow", "Fast"]


def test_a_global_fit_of_several_datasets_has_a_row_for_each():
    y = {"long": MATRIX, "short": np.round(20 * MATRIX[:15, :3].clip(0))}
    times, weights = {"long": T, "short": T[:15]}, {"long": None, "short": np.r_[1, 0, 1]}
    model = vp.Separable(lambda rates, times: {k: decays(rates, t) for k, t in times.items()})
    noises = {"long": vp.Gaussian(), "short": vp.Poisson()}
    fit = vp.fit(model, START, y, times, noises, weights)
    axes = plots.global_fit(fit, wavelengths={"long": NM, "short": [3, 2, 1]}, level=None)
    near(drawn(axes["long"][0].collections[0]), MATRIX[:, np.argsort(NM)])
    data, misfit, spectra = axes["short"]
    same(drawn(data.collections[0]), y["short"][:, ::-1] * [1, np.nan, 1])
    near(misfit.collections[0].get_coordinates()[1:-1, 0, 1], (T[1:15] + T[:14]) / 2)
    assert misfit.collections[0].colorbar.ax.get_ylabel() == "Deviance residual"
    near(spectra.lines[1].get_xydata(), np.c_[[1, 2, 3], fit.coef["short"][1, ::-1]])
    assert spectra.get_title() == "Spectra, y['short']"

    halves = vp.Separable(
        lambda rates, t: [decays(rates, t[:20]), decays(rates, t[20:])], shared=True
    )
    fit = vp.fit(halves, START, [MATRIX[:20], MATRIX[20:]], T)
    whole = vp.fit(vp.Separable(decays), START, MATRIX, T).interval()
    for _, _, spectra in plots.global_fit(fit, [T[:20], T[20:]], NM):
        near(band_ends(spectra.collections[0], NM), [whole.lower.coef[0], whole.upper.coef[0]])


def test_a_map_of_counts_is_scaled_and_leaves_deleted_points_blank():
    counts = np.random.default_rng(0).poisson(10 * SPECTRA[0] * np.exp(-T[:, None])) * 1.0
    counts[3, 1] = np.nan
    weights = np.ones((40, 5))
    weights[7, 2] = 0
    model = vp.Separable(decays)
    fit = vp.fit(model, [0.8], counts, T, vp.Poisson(), weights, nan_policy="omit")
    axes = plt.subplots(3)[1]
    assert plots.global_fit(fit, axes=axes, level=None) == tuple(axes)

    counts[7, 2], mean, log_p = np.nan, np.asarray(fit.prediction), scipy.stats.poisson.logpmf
    expected = np.sign(counts - mean) * np.sqrt(2 * (log_p(counts, counts) - log_p(counts, mean)))
    same(drawn(axes[0].collections[0]), counts)
    same(drawn(axes[1].collections[0]), expected)


def test_data_of_both_signs_have_colours_centred_on_zero():
    def limits(y):
        fit = vp.fit(vp.Separable(decays), START, y, T)
        return plots.global_fit(fit, level=None)[0].collections[0].get_clim()

    close(limits(MATRIX), [MATRIX.min(), MATRIX.max()])
    close(limits(MATRIX * [1, -1, 1, 1, 1]), [-MATRIX.max(), MATRIX.max()])


@pytest.fixture(scope="module")
def pixels():
    """Levels of 3 × 4 pixels, of which one cannot be fitted and one is skipped."""
    stack = np.arange(12.0).reshape(3, 4, 1) + 0.1 * noise(3, 4, 40)
    stack[1, 2, 5] = np.nan
    skip = np.arange(12).reshape(3, 4) == 8
    with pytest.warns(vp.ConvergenceWarning):
        fits = vp.fit_many(level, 1.0, stack, T, skip=skip)
    return np.where(skip, np.nan, stack.mean(axis=-1)), fits


@pytest.mark.parametrize("is_flat", [False, True])
def test_an_image_has_each_pixel_in_place_and_marks_the_failed(pixels, is_flat):
    means, fits = pixels
    given = (fits[np.ones((3, 4), bool)], fits.x) if is_flat else (fits,)
    ax = plots.image(*given, label="Level", extent=(0, 8, 0, 6))
    picture, marks = ax.images
    same(drawn(picture), means)
    close(picture.get_clim(), np.nanquantile(means, [0.01, 0.99]))
    assert np.argwhere(np.isfinite(drawn(marks))).tolist() == [[1, 2]]
    assert list(marks.get_extent()) == list(picture.get_extent()) == [0, 8, 0, 6]
    assert legend(ax) == ["1 failed"] and picture.colorbar.ax.get_ylabel() == "Level"


def test_an_image_takes_limits_or_a_norm(pixels):
    means, fits = pixels
    assert plots.image(fits, means, vmin=-1, vmax=20).images[0].get_clim() == (-1, 20)
    picture = plots.image(fits, means + 1, norm="log").images[0]
    close(picture.get_clim(), [np.nanmin(means) + 1, np.nanmax(means) + 1])


def test_the_histogram_counts_the_scaled_residuals_under_the_normal_density():
    y = LINE + 3 * (np.arange(40) == 20)
    ax = plots.histogram(fit_line(y, noise=vp.Gaussian(0.1)), bins=25)
    scaled = (y - np.polyval(np.polyfit(T, y, 1), T)) / 0.1
    heights, edges, _ = ax.patches[0].get_data()
    near(edges, np.linspace(-10, 10, 26))
    near(heights, np.histogram(scaled, edges)[0] / 40 / 0.8)
    z, density = ax.lines[0].get_data()
    near(density, scipy.stats.norm.pdf(z), 0.01)
    assert legend(ax)[0] == "Residuals (1 beyond)"


def test_the_histogram_has_the_density_of_student_t():
    z, density = plots.histogram(fit_line(noise=vp.StudentT(3.0))).lines[0].get_data()
    unit = scipy.stats.t.ppf(scipy.stats.norm.cdf(1), 3)
    near(density, unit * scipy.stats.t.pdf(unit * z, 3), 0.01)


def test_the_histogram_of_counts_has_pearson_residuals():
    counts = np.random.default_rng(0).poisson(9, 40)
    ax = plots.histogram(vp.fit(level, 1.0, counts, T, vp.Poisson()))
    heights, edges, _ = ax.patches[0].get_data()
    pearson = (counts - counts.mean()) / np.sqrt(counts.mean())
    near(heights, np.histogram(pearson, edges, density=True)[0])


@pytest.mark.slow
def test_a_profile_follows_the_curved_likelihood():
    y = 2 * np.exp(-T) + 0.3 * noise(40)
    fit = vp.fit(lambda x, t: x[0] * jnp.exp(-x[1] * t), [1.0, 1.0], y, T, vp.Gaussian(0.3))
    ax = plots.profile(fit, 1, width=2.0)

    def chi_square(rate):
        return np.linalg.lstsq(np.exp(-rate * T)[:, None], y)[1][0] / 0.3**2

    best = least_squares(lambda p: (p[0] * np.exp(-p[1] * T) - y) / 0.3, [2.0, 1.0])
    error = np.sqrt(np.linalg.inv(best.jac.T @ best.jac)[1, 1])
    steps = np.linspace(-2, 2, 41)
    rates = best.x[1] + error * steps
    expected = np.array([chi_square(rate) for rate in rates]) - 2 * best.cost
    assert np.max(np.abs(expected - steps**2)) > 0.5
    profile, parabola, threshold = ax.lines
    near(profile.get_xydata(), np.c_[rates, expected], 1e-5)
    near(parabola.get_xydata(), np.c_[rates, steps**2], 1e-5)
    close(threshold.get_ydata(), scipy.stats.chi2.ppf(0.95, 1), 2e-4)
    assert ax.get_xlabel() == "x[1]"


def test_convergence():
    steps = [vp.Solution(None, None, 1 + 0.1**i * (i < 4), 0, 2 * i) for i in range(5)]
    ax = plots.convergence(steps, label="Run")
    close(ax.lines[0].get_xydata(), [[0, 1], [2, 0.1], [4, 0.01], [6, 0.001]])
    assert ax.get_yscale() == "log" and ax.lines[0].get_label() == "Run"


def test_bad_input_is_named_and_leaves_no_figure(pixels):
    one, batch = fit_line(), pixels[1]
    matrix = vp.fit(vp.Separable(decays), START, MATRIX, T)
    for error, message, call in [
        (TypeError, "one vp.Fit", lambda: plots.curve(batch)),
        (TypeError, "one vp.Fit", lambda: plots.histogram(batch)),
        (TypeError, "one vp.Fit", lambda: plots.profile(batch)),
        (TypeError, "a batch", lambda: plots.image(one)),
        (ValueError, "each of the 40 rows", lambda: plots.residuals(one, T[1:])),
        (ValueError, "no entry 2", lambda: plots.profile(one, 2)),
        (ValueError, "no steps", lambda: plots.convergence([])),
        (ValueError, "vp.Separable", lambda: plots.global_fit(one)),
        (ValueError, "each of the 5 columns", lambda: plots.global_fit(matrix, T, NM[1:])),
        (ValueError, "each of the 2 spectra", lambda: plots.global_fit(matrix, names="ab")),
        (ValueError, "three axes", lambda: plots.global_fit(matrix, axes=[None])),
        (ValueError, "one real number", lambda: plots.image(batch[0])),
        (ValueError, "one real number", lambda: plots.image(batch, np.ones((4, 3)))),
        (ValueError, "one real number", lambda: plots.image(batch, np.ones((3, 4), complex))),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not plt.get_fignums()


def test_a_fit_is_a_table_with_names_escaped():
    page = fit_line()._repr_html_()
    assert "<table>" in page and "&lt;b&gt;" in page and "<b>" not in page


def test_a_panel_for_each_group():
    fit = problems.grouped()
    panels = plots.curve(fit)
    assert [panel.get_title() for panel in panels] == list(problems.NAMES)
    rows = problems.LABELS == "cedar"
    close(panels[2].lines[0].get_ydata(), problems.Y[rows][np.argsort(problems.TIMES[rows])])
    profile = plots.profile(fit)
    assert profile.get_xlabel() == "x['rate']"
    close(
        profile.lines[0].get_ydata(),
        plots.profile(problems.ungrouped(), 8).lines[0].get_ydata(),
        1e-4,
        1e-6,
    )
