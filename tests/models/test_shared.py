"""Datasets that share one coef."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import varpro_jax as vp
from tests.common import (
    RATES,
    START,
    check_derivatives,
    close,
    covariance_of,
    decays,
    least_squares,
    minimize,
    near,
    noise,
    np_decays,
)

TIMES = {"long": np.linspace(0, 4, 30), "short": np.linspace(0, 1, 17)}
ALL = np.concatenate(list(TIMES.values()))
SPECTRA = np.array([[2.0, 1.0, 0.0], [5.0, 3.0, 4.0]])
SIGMA = np.r_[np.full(30, 0.02), np.full(17, 0.2)][:, None]
WHOLE = np_decays(RATES, ALL) @ SPECTRA + SIGMA * noise(47, 3)


def split(values):
    return {"long": values[:30], "short": values[30:]}


def bases(rates, times):
    return {name: decays(rates, t) for name, t in times.items()}


SHARED = vp.Separable(bases, shared=True)


def same(fit, stacked):
    assert fit.success
    close(fit.x, stacked.x, 1e-7)
    near(fit.coef, stacked.coef, 1e-7)
    close([fit.log_likelihood, fit.aic()], [stacked.log_likelihood, stacked.aic()], 1e-8)
    near(fit.covariance(joint=True), stacked.covariance(joint=True), 1e-6)
    near(np.concatenate(list(fit.band().upper.values())), stacked.band().upper)


@pytest.mark.parametrize("y", [WHOLE, WHOLE[:, 0]], ids=["columns", "vector"])
@pytest.mark.parametrize(
    "options", [{}, {"lower": 0.01}, {"penalty": 0.01}, {"penalty": vp.Penalty(1.0)}], ids=str
)
def test_it_equals_the_stacked_fit(y, options):
    fit = vp.fit(vp.Separable(bases, shared=True, **options), START, split(y), TIMES)
    same(fit, vp.fit(vp.Separable(decays, **options), START, y, ALL))
    assert "coef[1" in fit.summary()


def test_offsets_weights_and_a_basis_for_each_column():
    def own(rates, t):
        return jnp.stack([decays(rates, t + 0.01 * j) for j in range(3)])

    def mixed(rates, times):
        return {"long": own(rates, times["long"]), "short": decays(rates, times["short"])}

    def stacked(rates, t):
        rest = jnp.broadcast_to(decays(rates, t[30:]), (3, 17, 2))
        return jnp.concatenate([own(rates, t[:30]), rest], axis=1)

    weights = 1 + np.abs(noise(30, 3, seed=1))
    offsets = lambda x, times: {"long": 0.01 * x[0] * times["long"], "short": 0.1}
    offset = lambda x, t: jnp.where(np.arange(47) < 30, 0.01 * x[0] * t, 0.1)
    model, own_weights = vp.Separable(mixed, offsets, shared=True), {"long": weights, "short": None}
    fit = vp.fit(model, START, split(WHOLE), TIMES, weights=own_weights)
    all_weights = np.r_[weights, np.ones((17, 3))]
    same(fit, vp.fit(vp.Separable(stacked, offset), START, WHOLE, ALL, weights=all_weights))


def test_each_dataset_has_its_own_variance():
    def objective(p):
        residual = split(WHOLE - np_decays(p[:2], ALL) @ p[2:].reshape(2, 3))
        return sum(r.size / 2 * np.log(np.mean(r**2)) for r in residual.values())

    fit = vp.fit(SHARED, START, split(WHOLE), TIMES, {name: vp.Gaussian() for name in TIMES})
    near(np.r_[fit.x, fit.coef.ravel()], minimize(objective, np.r_[RATES, SPECTRA.ravel()]).x, 1e-5)
    close([own.sigma for own in fit.noise.values()], [0.02, 0.2], 0.25)
    stacked = vp.fit(vp.Separable(decays), START, WHOLE, ALL, vp.Gaussian(groups=SIGMA > 0.1))
    same(fit, stacked)
    close(fit.profile(), stacked.profile(), 1e-6)
    close(fit.bootstrap(40).coef.std(axis=0), fit.stderr().coef, 0.4)
    new = {"long": np.array([5.0]), "short": np.array([0.0, 2.0])}
    close(fit.predict(new)["short"], stacked.predict(new["short"]))


def test_a_dataset_with_correlated_noise():
    cov = 0.02**2 * 0.5 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    each = {"long": vp.Gaussian(cov=cov), "short": vp.Gaussian(0.2)}
    whole = vp.Gaussian(cov=scipy.linalg.block_diag(cov, 0.04 * np.eye(17)))
    fit = vp.fit(SHARED, START, split(WHOLE[:, 0]), TIMES, each)
    same(fit, vp.fit(vp.Separable(decays), START, WHOLE[:, 0], ALL, whole))


def test_what_cannot_be_shared_is_refused():
    with pytest.raises(ValueError, match=r"same shape.*\(2, 2\) for y\['short'\]"):
        vp.fit(SHARED, START, {"long": WHOLE[:30], "short": WHOLE[30:, :2]}, TIMES)
    with pytest.raises(ValueError, match="give one lower"):
        vp.fit(
            vp.Separable(bases, lower={"long": 0, "short": 1}, shared=True),
            START,
            split(WHOLE),
            TIMES,
        )


@pytest.mark.slow
def test_batches_and_derivatives():
    ys = {name: np.stack([y, 2 * y]) for name, y in split(WHOLE).items()}
    close(
        vp.fit_many(SHARED, START, ys, TIMES).coef[1],
        2 * vp.fit(SHARED, START, split(WHOLE), TIMES).coef,
    )

    def function(p):
        y = split(WHOLE[:, 0] + p[0] * ALL)
        fit = vp.fit(SHARED, START, y, TIMES, weights={"long": 1.0, "short": p[1]})
        return jnp.concatenate([fit.x, fit.coef])

    check_derivatives(function, [0.01, 0.3])


def test_spectra_are_shared_where_unequal_axes_overlap():
    y = WHOLE.copy()
    y[:30, 0] = y[30:, 2] = np.nan  # each run lacks a wavelength
    fit = vp.fit(SHARED, START, split(y), TIMES, nan_policy="omit")

    def residual(p):
        return np.nan_to_num(np_decays(p[:2], ALL) @ p[2:].reshape(2, 3) - y).ravel()

    best = least_squares(residual, np.r_[RATES, SPECTRA.ravel()])
    near(np.r_[fit.x, fit.coef.ravel()], best.x)
    errors = np.sqrt(np.diag(covariance_of(best, np.isfinite(y).sum() - 8)))
    close(np.r_[fit.stderr().x, fit.stderr().coef.ravel()], errors, 1e-5)
