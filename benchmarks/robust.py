"""Robust regression with the scale and degrees of freedom unknown."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.special import digamma, gammaln

import varpro_jax as vp
from benchmarks.measure import race, require_same, show_race


def _linear(x: Any, design: Any) -> Any:
    return design @ x


def student_t() -> None:
    """Student's t regression, 100,000 points by 10, beside L-BFGS-B on the joint likelihood."""
    n, k, rng = 100_000, 10, np.random.default_rng(0)
    design = rng.normal(size=(n, k))
    y = design @ rng.normal(size=k) + 0.5 * rng.standard_t(3, n)
    on_device = jnp.asarray(y), jnp.asarray(design)

    def joint(p: np.ndarray) -> tuple[float, np.ndarray]:
        scale, dof = np.exp(p[k:])
        r = y - design @ p[:k]
        u = r * r / (dof * scale**2)
        logs, weights = np.log1p(u).sum(), 1 / (1 + u)
        shares = n - weights.sum()
        constant = gammaln(dof / 2) - gammaln((dof + 1) / 2) + np.log(np.pi * dof * scale**2) / 2
        by_dof = (
            n * (dof * (digamma(dof / 2) - digamma((dof + 1) / 2)) + 1)
            + dof * logs
            - (dof + 1) * shares
        )
        by_x = -(dof + 1) / (dof * scale**2) * ((weights * r) @ design)
        return n * constant + (dof + 1) / 2 * logs, np.r_[by_x, n - (dof + 1) * shares, by_dof / 2]

    def scipys() -> float:
        start = np.r_[np.zeros(k), np.log(y.std()), np.log(4)]
        return -scipy.optimize.minimize(joint, start, jac=True, method="L-BFGS-B").fun

    def ours(solver: Any = None) -> float:
        return float(
            vp.fit(_linear, np.zeros(k), *on_device, vp.StudentT(), solver=solver).log_likelihood
        )

    timings = race(
        {
            "vp.fit": ours,
            "vp.fit, rtol=1e-6": lambda: ours(vp.LevenbergMarquardt(rtol=1e-6)),
            "SciPy L-BFGS-B, analytic gradient": scipys,
        },
        rounds=15,
    )
    require_same([timing.result for timing in timings.values()], 1e-9, "the log-likelihood")
    show_race(timings, "log-likelihood", "{:.8f}".format)
