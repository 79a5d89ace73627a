import numpy as np
import scipy.integrate

from tests.common import close
from varpro_jax import seismic


def test_times_are_exact_for_a_bilinear_slowness():
    def slowness(x, z):
        return 1 + 0.1 * x + 0.2 * z + 0.05 * x * z

    ends = np.random.default_rng(0).uniform(0, [12, 8], (2, 9, 2))
    ends[:, 0], ends[:, 1], ends[:, 2] = [[0, 8], [12, 8]], [[2, 0], [2, 8]], [[0, 0], [8, 8]]
    times = seismic.StraightRays((5, 7), 2.0, *ends)(
        slowness(*np.meshgrid(2.0 * np.arange(7), 2.0 * np.arange(5)))
    )
    for time, a, b in zip(times, *ends, strict=True):
        mean = scipy.integrate.quad(lambda s, a=a, b=b: slowness(*(a + s * (b - a))), 0, 1)[0]
        close(time, mean * np.linalg.norm(b - a), 1e-12)


def test_upsampling_is_exact_for_cubics():
    def cubic(shape):
        z, x = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
        return 1 + z**3 * x**2 + x**3

    close(seismic.upsample(cubic((5, 6)), (11, 17)), cubic((11, 17)), 1e-12)
