"""The notebooks run, find the answers that are known, and appear in the gallery.

The jobs run in this process, so that their results can be read and their two sets of data share
compiled code. The short tours run in a Jupyter kernel, as they do for the gallery's pictures.
"""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from benchmarks.datasets import DATA
from tests.common import close, least_squares

ROOT = Path(__file__).parents[1]
NAMES = sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb"))
TOURS = ["first-fit", "implicit-models", "last-layer", "robust-fitting"]


def cells(name):
    return json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_text("utf-8"))["cells"]


def code(name):
    return ["".join(cell["source"]) for cell in cells(name) if cell["cell_type"] == "code"]


def run(name):
    """The notebook's variables after its last cell."""
    variables = {}
    try:
        for source in code(name):
            exec(source, variables)
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
        assert plt.get_fignums()
    finally:
        plt.close("all")
    return SimpleNamespace(**variables)


@pytest.fixture
def measured(public_data, monkeypatch, capsys):
    monkeypatch.setenv("VARPRO_JAX_DATA", str(DATA))
    yield run
    assert "stand-in" not in capsys.readouterr().out


@pytest.fixture
def stand_in(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("VARPRO_JAX_DATA", str(tmp_path))
    yield run
    assert "generated stand-in" in capsys.readouterr().out


def covers(value, error, truth):
    """Within three standard errors."""
    assert np.all(np.abs(value - np.asarray(truth)) < 3 * error), (value, error)


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_has_no_outputs_uses_public_names_and_is_in_the_gallery(name):
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells(name))
    assert not re.search(r"\._[a-z]|benchmarks", "\n".join(code(name)))
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert f"(../notebooks/{name}.ipynb)" in page and f"(images/gallery-{name}.png)" in page
    assert (ROOT / "docs" / "images" / f"gallery-{name}.png").stat().st_size < 90_000
    assert name in TOURS or f'("{name}")' in Path(__file__).read_text("utf-8"), "No test runs it."


@pytest.mark.slow
@pytest.mark.parametrize("name", TOURS)
def test_a_tour_runs_in_jupyter_and_draws(name, monkeypatch):
    pytest.importorskip("nbclient")
    from notebooks import make_pictures

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = make_pictures.execute(ROOT / "notebooks" / f"{name}.ipynb")
    assert "Warning" not in make_pictures.printed(notebook)
    assert len(make_pictures.picture(notebook).getcolors()) > 10


@pytest.mark.slow
class TestFluorescenceLifetimes:
    def test_measured(self, measured):
        found = measured("fluorescence-lifetimes")
        close(found.two.x["lifetimes"], [1.633320, 4.258107], 1e-5)
        close(found.two.deviance, 3900.909)
        close([*found.shortcut.x["lifetimes"], found.shortcut.coef[2]], [1.697, 4.302, 5.57], 1e-3)

    def test_stand_in(self, stand_in):
        found = stand_in("fluorescence-lifetimes")
        covers(found.two.x["lifetimes"], found.errors.x["lifetimes"], [1.6, 4.3])


@pytest.mark.slow
class TestGlobalAnalysis:
    def test_measured(self, measured):
        found = measured("global-analysis")
        close(found.overall.x["rates"], [0.224982, 0.068068, 0.021225, 0.00015968], 5e-5)
        close(found.overall.rss, 87499627.09, 1e-9)
        assert 1 < found.target.rss / found.overall.rss < 1.035

    def test_stand_in(self, stand_in):
        found = stand_in("global-analysis")
        covers(found.times, found.errors, 1 / np.array([0.05, 0.06, 0.04, 0.12, 0.035]))


@pytest.mark.slow
class TestDistanceDistribution:
    def test_measured(self, measured):
        found = measured("distance-distribution")
        fit = found.fit_with(1.0, found.fit.x)
        close([fit.x["zero_time"], fit.x["decay"]], [0.390412, 0.023921], 3e-5)
        close(fit.rss, 1.039860e-2, 1e-5)
        close(found.distribution(fit.x, fit.coef)["mean distance (nm)"], 3.9804, 2e-5)

    def test_stand_in(self, stand_in):
        found = stand_in("distance-distribution")
        for name, truth in (("peak centre (nm)", 4.0), ("peak deviation (nm)", 0.2)):
            covers(found.values[name], found.errors[name], truth)


@pytest.mark.slow
class TestMagneticResonance:
    def test_measured(self, measured):
        found = measured("magnetic-resonance")

        def residual(p):
            lines = np.exp((2j * np.pi * p[:3] - p[3:]) * found.time[:, None])
            return (found.signal - lines @ np.linalg.lstsq(lines, found.signal)[0]).view(float)

        # The start is the best known minimum of the file with its padding.
        best = least_squares(residual, [-44.898, -22.635, -2.2762, 77.238, 31.708, 28.706])
        close(np.sort(found.fit.x["frequency"]), best.x[:3], 1e-5)
        close(found.fit.rss, 2 * best.cost, 1e-9)

    def test_stand_in(self, stand_in):
        found = stand_in("magnetic-resonance")
        order, name = found.order, "frequency (Hz)"
        covers(found.values[name][order], found.errors[name][order], [-48, -22, -2])


@pytest.mark.slow
class TestRadarTomography:
    def check_robustness(self, found):
        changes = [np.linalg.norm(own.x - found.fit.x) for own in (found.robust, found.squares)]
        assert changes[0] < 0.2 * changes[1]
        assert np.array_equal(found.found, found.is_late)

    def test_measured(self, measured):
        found = measured("radar-tomography")
        close(found.uniform, 0.142298, 1e-5)
        assert np.std(found.fit.residual) < found.SIGMA
        self.check_robustness(found)

    def test_stand_in(self, stand_in):
        found = stand_in("radar-tomography")
        truth = found.velocities(1 / found.layers, None)
        for name in ("2 to 6 m", "9 to 11 m"):
            covers(found.values[name], found.errors[name], truth[name])
        self.check_robustness(found)


@pytest.mark.slow
class TestWaveformInversion:
    def check(self, found):
        assert np.all(found.errors < 0.85 * found.start_error)
        close(found.fit.coef, found.source.ravel(), 0.05)
        close(found.fit.noise.sigma, found.sigma.ravel(), 0.5)

    def test_marmousi(self, measured):
        self.check(measured("waveform-inversion"))

    def test_stand_in(self, stand_in):
        self.check(stand_in("waveform-inversion"))


@pytest.mark.slow
def test_the_rates_of_each_subject_are_scipys():
    found = run("local-parameters")
    own = np.unique(found.subject, return_inverse=True)[1]

    def residual(p):
        fast, a, b = p[1:].reshape(3, 6)[:, own]
        mean = a * np.exp(-fast * found.time) + b * np.exp(-p[0] * found.time)
        return found.weights * (mean - found.concentration)

    best = least_squares(residual, np.r_[0.2, np.repeat([2, 2, 0.3], 6)])
    close([found.fit.x["slow"], *found.rates], best.x[:7], 1e-5)


@pytest.mark.slow
def test_the_population_of_theophylline():
    found = run("random-effects")
    close(found.fit.log_likelihood, -177.8702, 0, 1e-4)
    assert found.everything.success and found.fit.aic() < found.everything.aic()


@pytest.mark.slow
def test_the_lifetime_image_is_unbiased_and_its_errors_cover():
    found = run("lifetime-image")
    assert np.array_equal(found.good, found.radius < 1)
    for own, truth in zip(found.regions.values(), (1.8, 2.6), strict=True):
        covers(own.mean(), own.std() / np.sqrt(own.size), truth)
    covers(found.coverage, np.sqrt(0.95 * 0.05 / found.good.sum()), 0.95)


@pytest.mark.slow
def test_the_network_beats_both_fits_that_learn_nothing():
    squares, student, learned = (miss.mean() for miss in run("fit-in-a-network").misses.values())
    assert learned < 0.85 * student and student < 0.3 * squares
