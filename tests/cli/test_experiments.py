import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from benchmarks.datasets import DATA

pytestmark = pytest.mark.slow
MARMOUSI = ["--velocity", DATA / "marmousi_10m.npz", "--window", "0:201,400:701"]


@pytest.fixture
def start(tmp_path):
    def start(*arguments, out="out", optimised=False):
        settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"  # whatever the machine's speed
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        if optimised:
            del settings["XLA_FLAGS"]
        command = [sys.executable, "-m", "varpro_jax", *arguments, "--out", tmp_path / out]
        with (tmp_path / f"{out}.log").open("w") as log:
            return subprocess.Popen(list(map(str, command)), env=settings, stdout=log, stderr=log)

    return start


@pytest.fixture
def result(start, tmp_path):
    def result(*arguments, out="out", **options):
        assert start(*arguments, out=out, **options).wait() == 0, (
            tmp_path / f"{out}.log"
        ).read_text()[-2000:]
        assert list((tmp_path / out).glob("*.png")) and (tmp_path / out / "arrays.npz").exists()
        found = json.loads((tmp_path / out / "result.json").read_text())
        assert found["format_version"] == 1 and found["run_seconds"] > 0
        return found

    return result


def test_tomography(result):
    errors = result("tomography", "--seed", 11, optimised=True)["errors"]
    assert errors["least_squares"] > errors["student_t_fixed"] > errors["student_t"]
    assert errors["student_t"] <= 1.1 * errors["clean"]


def test_field_picks_and_a_second_process_hits_the_cache(result, public_data, tmp_path):
    hit = "cache hit for 'jit_inversion'"
    for out in ("first", "second"):
        misfit = result("tomography", "--picks", DATA / "arrenaes_picks.csv", out=out)["rms_misfit"]
        assert round(misfit["uniform"], 3) == 2.520 and misfit["image"] < 1
        assert (hit in (tmp_path / f"{out}.log").read_text()) == (out == "second")


def test_a_killed_inversion_resumes_to_the_same_model(start, result, tmp_path):
    command = ("fwi-variance", "--window", "0:96,0:96", "--steps", 3)
    process, checkpoint = start(*command), tmp_path / "out" / "checkpoint.npz"
    while not checkpoint.exists() and process.poll() is None:
        time.sleep(0.02)
    process.kill(), process.wait()
    assert not (tmp_path / "out" / "result.json").exists()
    assert start(*command).wait() == 1 and start(*command, "--resume", "--seed", 1).wait() == 1
    resumed, whole = result(*command, "--resume"), result(*command, out="whole")
    assert resumed["errors"] == whole["errors"] and resumed["steps"]["fixed"] == 3
    models = (np.load(tmp_path / out / "arrays.npz")["estimated"] for out in ("out", "whole"))
    assert np.array_equal(*models)


def test_a_format_1_checkpoint_resumes_with_its_steps(result, tmp_path):
    # The first release wrote it for this command, and was interrupted after two steps.
    command = ("fwi-variance", "--velocity", tmp_path / "layers.npy", "--steps", 3, "--resume")
    rows, columns = np.indices((96, 96))
    np.save(command[2], 1500 + 10 * rows + 200 * ((rows + columns // 4) // 24 % 2))
    old = Path(__file__).with_name("checkpoint_format_1.npz")
    (tmp_path / "out").mkdir()
    shutil.copy(old, tmp_path / "out" / "checkpoint.npz")
    assert result(*command)["steps"] == {"estimated": 3, "fixed": 3}
    errors = np.load(tmp_path / "out" / "arrays.npz")["errors_estimated"]
    before, after = np.load(old), np.load(tmp_path / "out" / "checkpoint.npz")
    assert np.array_equal(errors[:3], before["estimated.errors"]) and after["format_version"] == 3
    assert np.array_equal(after["estimated.x0"], before["estimated.points"][-1])
    assert not np.array_equal(after["estimated.x"], after["estimated.x0"])


def test_fwi_variance(result, public_data):
    errors = result("fwi-variance", *MARMOUSI, "--seed", 12, optimised=True)["errors"]
    assert errors["estimated"] <= min(0.6 * errors["fixed"], 0.8 * errors["initial"])


def test_fwi_source(result, public_data):
    errors = result("fwi-source", *MARMOUSI, "--seed", 13, optimised=True)["errors"]
    assert errors["student_t"] <= min(0.7 * errors["least_squares"], 0.85 * errors["initial"])


def test_design(result):
    errors = result("design", "--seed", 14, optimised=True)["errors"]
    assert errors["bilevel"] < min(errors["even"], errors["random_5th_percentile"])
