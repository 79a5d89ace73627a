"""`to_frame`, and the summary of a batch."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import T, close, noise

LINE = vp.Separable(lambda _, t: jnp.stack([jnp.ones_like(t), t], axis=-1))
YS = 1 + np.arange(12.0).reshape(3, 4, 1) * T + 0.1 * noise(3, 4, 40)


def line(x, t):
    return x["level"] + x["slope"] * t


def polyfit(y):
    """The level and the slope, with their errors."""
    values, covariance = np.polyfit(T, y, 1, cov=True)
    return np.stack([values, np.sqrt(np.diag(covariance))], axis=1)[::-1]


def test_one_fit_has_a_row_for_each_parameter():
    frame = vp.fit(line, {"slope": 0, "level": 0}, YS[1, 1], T).to_frame()
    assert list(frame.index) == ["x['level']", "x['slope']", "noise.sigma"]
    sigma = np.sqrt(np.polyfit(T, YS[1, 1], 1, full=True)[1][0] / 40)
    close(frame[["estimate", "stderr"]], [*polyfit(YS[1, 1]), [sigma, sigma / np.sqrt(80)]])


def test_the_rows_name_columns_groups_and_complex_parts():
    frame = vp.fit(LINE, (), YS[0, :2].T, T, vp.Gaussian(0.1)).to_frame()
    errors = np.sqrt(np.diag(np.linalg.inv(np.vander(T, 2).T @ np.vander(T, 2)))) / 10
    close(frame.loc["coef[1, 0]"], [polyfit(YS[0, 0])[1, 0], errors[0]])
    close(frame.loc["coef[0, 1]"], [polyfit(YS[0, 1])[0, 0], errors[1]])

    gains = vp.Calibrated(lambda rate, t: jnp.exp(-rate * t), ["west", "east"] * 20)
    frame = vp.fit(gains, 1.5, np.tile([2, 3 + 4j], 20) * np.exp(-T), T).to_frame()
    expected = {"x": 1, "coef['east'].real": 3, "coef['west'].real": 2}
    expected |= {"coef['east'].imag": 4, "coef['west'].imag": 0}
    expected |= {"noise.sigma": 0}
    assert frame["estimate"].to_dict() == pytest.approx(expected, abs=1e-8)


@pytest.fixture(scope="module")
def image():
    ys, skip = YS.copy(), np.zeros((3, 4), bool)
    ys[0, 1, 5], skip[2, 2:] = np.nan, True
    with pytest.warns(vp.ConvergenceWarning):
        return vp.fit_many(line, {"level": 0, "slope": 0}, ys, T, skip=skip)


def test_a_batch_has_a_row_for_each_fit(image):
    frame = image.to_frame()
    names = ["x['level']", "x['level'] stderr", "x['slope']", "x['slope'] stderr"]
    of_noise = ["noise.sigma", "noise.sigma stderr"]
    assert list(frame.columns) == [*names, "rss", "log_likelihood", "steps", "status", *of_noise]
    close(frame[of_noise].loc[1, 1], np.sqrt(frame["rss"][1, 1] / 40 / np.array([1, 80])))
    for index in ((0, 3), (2, 1)):
        close(frame[names].loc[index], polyfit(YS[index]).ravel())
        close(frame["rss"][index], np.polyfit(T, YS[index], 1, full=True)[1])
    assert frame["status"][0, 1] == "INVALID_INPUT" and frame["status"][2, 3] == "SKIPPED"
    assert frame[names].loc[2, 3].isna().all()
    close(image[1].to_frame()[names].loc[2], polyfit(YS[1, 2]).ravel())


def test_the_summary_of_a_batch_counts_statuses_and_gives_quantiles(image):
    lines = image.summary().splitlines()
    assert lines[0] == "12 fits (3 × 4): 9 CONVERGED, 1 INVALID_INPUT, 2 SKIPPED."
    assert lines[2].split()[1:] == ["5%", "25%", "50%", "75%", "95%"]
    slopes = [polyfit(YS.reshape(12, 40)[i])[1, 0] for i in (0, *range(2, 10))]
    name, *quantiles = lines[4].split()
    assert name == "x['slope']" and lines[-1].startswith("INVALID_INPUT: ")
    close(np.float64(quantiles), np.quantile(slopes, [0.05, 0.25, 0.5, 0.75, 0.95]), 1e-4)
    assert f"<td>{quantiles[2]}</td>" in image._repr_html_()
    assert image[2, 2:].summary() == "2 fits: 2 SKIPPED."


def test_a_batch_may_be_empty(image):
    none = image[np.zeros((3, 4), bool)]
    assert none.summary() == "0 fits: none." and none.to_frame().shape == (0, 10)


def test_errors_name_pandas_and_jit(image, monkeypatch):
    for method in (vp.Fit.to_frame, vp.Fit.summary):
        with pytest.raises(TypeError, match="outside jit"):
            jax.eval_shape(method, image)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        image.to_frame()
