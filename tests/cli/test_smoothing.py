"""`varpro-jax tomography --smoothing`."""

import argparse
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from varpro_jax import seismic
from varpro_jax._cli import tomography


def test_the_option_takes_a_positive_number_or_auto():
    assert [tomography.smoothing(text) for text in ("0.5", "auto")] == [0.5, "auto"]
    for text in ("0", "nan", "best"):
        with pytest.raises(argparse.ArgumentTypeError, match="positive number or auto"):
            tomography.smoothing(text)


def best_fixed_error(times, truth, robust):
    """By reweighted least squares with dense matrices, for Student's t of given dof and scale."""
    rays, images = tomography.crosshole((51, 51), 20.0, 51, 51), np.eye(676).reshape(-1, 26, 26)
    matrix = np.asarray(jax.lax.map(lambda image: tomography.delays(image, rays), images)).T
    steps = np.hstack([np.diff(images, axis=axis).reshape(676, -1) for axis in (1, 2)]) / 20
    (dof, scale), weights, errors = robust, np.ones(len(times)), []
    for smoothing in np.geomspace(4, 0.125, 11):
        for _ in range(12 if errors else 30):
            normal = matrix.T @ (weights[:, None] * matrix) + smoothing**2 * steps @ steps.T
            x = np.linalg.solve(normal, matrix.T @ (weights * times))
            weights = (dof + 1) / (dof * scale**2 + (times - matrix @ x) ** 2)
        image = seismic.upsample(x.reshape(26, 26), truth.shape)
        errors.append(np.linalg.norm(image - truth) / np.linalg.norm(truth))
    assert 0 < np.argmin(errors) < 10
    return min(errors)


@pytest.mark.slow
def test_auto_is_nearly_as_good_as_the_best_fixed_smoothing(tmp_path):
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    settings.pop("XLA_FLAGS", None)
    command = ["-m", "varpro_jax", "tomography", "--smoothing", "auto", "--out", str(tmp_path)]
    subprocess.run([sys.executable, *command], env=settings, check=True, capture_output=True)
    result = json.loads((tmp_path / "result.json").read_text())
    assert set(result["status"].values()) == {"CONVERGED"}
    with np.load(tmp_path / "arrays.npz") as arrays:
        best = best_fixed_error(arrays["data"], arrays["truth"], arrays["theta_student_t"])
    assert result["errors"]["student_t"] < 1.15 * best
