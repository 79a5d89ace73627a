import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

import varpro_jax as vp
from tests.common import T, close, near, noise
from varpro_jax import plots

LINE = 1 + 2 * T + 0.1 * noise(40)


def line(x, t):
    return x["<b>"] + x["slope"] * t


@pytest.fixture(scope="module")
def fit():
    return vp.fit(line, {"<b>": 0, "slope": 1}, LINE, T, vp.Gaussian(0.1))


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_curve_and_residuals(fit, ax):
    assert plots.curve(fit, ax=ax) is ax and plots.residuals(fit, ax=ax) is ax
    fitted = np.polyval(np.polyfit(T, LINE, 1), T)
    for drawn, expected in zip(ax.lines, (LINE, fitted, LINE - fitted), strict=False):
        near(drawn.get_xydata(), np.c_[T, expected])
    assert len(ax.collections) == 1


def test_the_histogram_has_the_fitted_density(fit, ax):
    z, density = plots.histogram(fit, ax).lines[0].get_data()
    near(density, scipy.stats.norm.pdf(z), 0.01)


@pytest.mark.slow
def test_the_profile_of_a_linear_model_is_its_parabola(fit, ax):
    near(plots.profile(fit, 1, ax).lines[0].get_ydata(), np.linspace(-3, 3, 41) ** 2)


def test_convergence(ax):
    steps = [vp.Solution(None, None, 1 + 0.1**i * (i < 4), 0, i) for i in range(5)]
    close(plots.convergence(steps, ax).lines[0].get_ydata(), [1, 0.1, 0.01, 0.001])


def test_a_fit_is_a_table_with_names_escaped(fit):
    page = fit._repr_html_()
    assert "<table>" in page and "&lt;b&gt;" in page and "<b>" not in page
