"""`varpro-jax tomography --smoothing`."""

import argparse
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from varpro_jax import seismic
from varpro_jax._cli import tomography

INVERSION = """
import sys, jax, numpy as np, varpro_jax as vp
from varpro_jax._cli import tomography
rays, truth, _, _, times = tomography.generate(seed=0)
fit = jax.jit(lambda y, rays: tomography.invert(y, rays, vp.StudentT(), "auto"))(times, rays)
assert fit.success
np.savez(sys.argv[1], x=fit.x, truth=truth, times=times, robust=[fit.noise.dof, fit.noise.scale])
"""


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
    # In a process of its own, because the tests' XLA flags make long runs several times slower.
    settings = os.environ | {"JAX_ENABLE_X64": "1"}
    settings.pop("XLA_FLAGS", None)
    subprocess.run([sys.executable, "-c", INVERSION, tmp_path / "fit"], env=settings, check=True)
    with np.load(tmp_path / "fit.npz") as fit:
        truth, image = fit["truth"], seismic.upsample(fit["x"], fit["truth"].shape)
        best = best_fixed_error(fit["times"], truth, fit["robust"])
    assert np.linalg.norm(image - truth) / np.linalg.norm(truth) < 1.15 * best
