"""The standard errors of the noise's parameters, and the note on correlated residuals."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import varpro_jax as vp
from tests.common import close, differences, noise
from varpro_jax._uncertainty.serial import serial_correlation

T = np.linspace(0, 4, 300)
CURVE = 5 * np.exp(-0.8 * T) + 1
BARS = 0.05 + 0.03 * T
DECAY = vp.Separable(lambda k, t: jnp.stack([jnp.exp(-k * t), jnp.ones_like(t)], axis=-1))


def curve(p):
    return p[1] * np.exp(-p[0] * T) + p[2]


def joint_errors(log_likelihood, fit, *of_noise):
    """Of the noise's parameters, from the Hessian in all the parameters by differences."""
    at = np.r_[fit.x, fit.coef, *of_noise]
    total = lambda u: -np.sum(log_likelihood(curve(u * at), *(u * at)[3:]))
    hessian = differences(lambda u: differences(total, u, 1e-4), np.ones_like(at), 1e-4)
    return (np.sqrt(np.diag(np.linalg.inv(hessian))) * np.abs(at))[3:]


class ExtraScatter(vp.Noise):
    bars: jax.Array
    extra: jax.Array | None = None

    def start(self, residual):
        return jnp.std(residual)

    def negative_log_density(self, residual, extra):
        return -jax.scipy.stats.norm.logpdf(residual, scale=jnp.hypot(self.bars, extra))

    def fitted(self, extra):
        return ExtraScatter(self.bars, jnp.abs(extra))


class Relative(vp.Noise):
    share: jax.Array | None = None

    def start(self, residual):
        return -1.0

    def negative_log_likelihood(self, y, prediction, log_share):
        return -jax.scipy.stats.norm.logpdf(y, prediction, jnp.exp(log_share) * prediction)

    def fitted(self, log_share):
        return Relative(jnp.exp(log_share))


def test_a_level_for_each_group_has_its_error_in_the_summary_and_the_table():
    labels = np.array(["east", "west", "west"] * 100)
    y = CURVE + np.where(labels == "east", 0.1, 0.3) * noise(300)
    fit = vp.fit(DECAY, 1.0, y, T, vp.Gaussian(groups=labels))
    density = lambda mean, a, b: scipy.stats.norm.logpdf(y, mean, np.where(labels == "east", a, b))
    errors = fit.stderr().noise.sigma
    close(errors, fit.noise.sigma / np.sqrt([200, 400]))  # from the expected information
    close(errors, joint_errors(density, fit, *fit.noise.sigma), 0.03)  # and from the observed
    close(fit.to_frame().loc["noise.sigma['west']"], [fit.noise.sigma[1], errors[1]])
    row = f"noise.sigma['east'] {fit.noise.sigma[0]:.7g} {errors[0]:.3g}"
    assert row.split() in [line.split() for line in fit.summary().splitlines()]


def test_students_t_has_errors_for_what_was_estimated():
    y = CURVE + 0.1 * np.random.default_rng(0).standard_t(3, 300)
    density = lambda mean, dof, scale: scipy.stats.t.logpdf(y, dof, mean, scale)
    fit = vp.fit(DECAY, 1.0, y, T, vp.StudentT())
    errors = fit.stderr().noise
    close(
        [errors.dof, errors.scale], joint_errors(density, fit, fit.noise.dof, fit.noise.scale), 0.02
    )

    fit = vp.fit(DECAY, 1.0, y, T, vp.StudentT(dof=3))
    expected = joint_errors(lambda mean, scale: density(mean, 3, scale), fit, fit.noise.scale)
    close(fit.stderr().noise.scale, expected[0], 0.02)
    assert fit.stderr().noise.dof is None and list(fit.to_frame().index[3:]) == ["noise.scale"]


def test_a_noise_model_of_ones_own_has_errors():
    y = CURVE + np.hypot(BARS, 0.1) * noise(300)
    fit = vp.fit(DECAY, 1.0, y, T, ExtraScatter(BARS))
    density = lambda mean, extra: scipy.stats.norm.logpdf(y, mean, np.hypot(BARS, extra))
    errors = fit.stderr().noise
    close(errors.extra, joint_errors(density, fit, fit.noise.extra)[0], 1e-3)
    assert errors.bars is None and list(fit.to_frame().index[3:]) == ["noise.extra"]


@pytest.mark.slow
def test_the_error_allows_for_what_the_noise_shares_with_the_model():
    y = CURVE * (1 + 0.4 * noise(300))
    fit = vp.fit(DECAY, 1.0, y, T, Relative())
    density = lambda mean, share: scipy.stats.norm.logpdf(y, mean, share * mean)
    expected = joint_errors(density, fit, fit.noise.share)[0]
    assert expected > 1.1 * fit.noise.share / np.sqrt(600)  # the error if the curve were known
    close(fit.stderr().noise.share, expected, 0.01)


def test_each_dataset_and_each_entry_of_a_covariance_has_its_error():
    pair = CURVE[:, None] + noise(300, 2) @ [[0.1, 0.1], [0, 0.2]]
    y = {"known": CURVE + 0.1 * noise(300, seed=1), "pair": pair}
    fit = vp.fit(DECAY, 1.0, y, T, {"known": vp.Gaussian(0.1), "pair": vp.Correlated()})
    errors = fit.stderr().noise
    close(errors["pair"].cov, np.sqrt(scipy.stats.wishart(300, fit.noise["pair"].cov / 300).var()))
    assert errors["known"].sigma is None and "noise['pair'].cov[0, 1]" in fit.summary()


def test_the_errors_are_still_the_pair_of_x_and_coef():
    errors = vp.fit(DECAY, 1.0, CURVE + 0.1 * noise(300), T).stderr()
    x, coef = errors
    assert x is errors[0] is errors.x and coef is errors[-1] and errors.random is None
    assert list(errors._asdict()) == ["x", "coef"] and "noise=Gaussian" in repr(errors)
    halved = jax.tree.map(lambda error: np.asarray(error) / 2, errors)
    close(halved.noise.sigma, errors.noise.sigma / 2)
    for same in (errors._replace(x=0), copy.deepcopy(errors), pickle.loads(pickle.dumps(errors))):
        close([*same.coef, same.noise.sigma], [*coef, errors.noise.sigma])
    with pytest.raises(AttributeError):
        errors.noise = None


@pytest.mark.slow
def test_the_errors_of_the_noise_pass_through_jit_and_vmap():
    ys = CURVE + np.hypot(BARS, 0.1) * noise(2, 300)
    errors = lambda y: vp.fit(DECAY, 1.0, y, T, ExtraScatter(BARS)).stderr()
    both = jax.jit(jax.vmap(errors))(ys)
    x, _ = both
    close([x[1], both.noise.extra[1]], [errors(ys[1]).x, errors(ys[1]).noise.extra])


def drifting(*shape, phi=0.74):
    return scipy.signal.lfilter([0.05], [1, -phi], noise(*shape), axis=0)


def note(y, t=T, model=DECAY, **options):
    lines = vp.fit(model, 1.0, y, t, **options).summary().split("The residuals")
    return lines[1] if lines[1:] else ""


def test_the_summary_says_how_far_correlated_noise_shrinks_the_errors():
    text = note(CURVE + drifting(300))
    assert "wrong model" in text and "vp.Autoregressive()" in text
    # Least squares has the covariance J⁺ Σ J⁺ᵀ, against the σ² J⁺J⁺ᵀ that it reports.
    inverse = np.linalg.pinv(differences(curve, [0.8, 5, 1]))
    correlations = 0.74 ** np.abs(np.subtract.outer(np.arange(300), np.arange(300)))
    factors = np.sqrt(np.diag(inverse @ correlations @ inverse.T) / np.sum(inverse**2, axis=1))
    close(float(text.split("roughly ")[1].split()[0]), factors.mean(), 0.2)
    assert not note(CURVE + drifting(300), noise=vp.Gaussian(cov=0.0055 * correlations))


def test_the_note_finds_the_order_the_columns_and_the_dataset():
    order, y = np.random.default_rng(0).permutation(300), CURVE + drifting(300)
    assert "times=" in note(y[order], T[order])
    assert "row to row" in note(CURVE[:, None] + drifting(300, 3))
    assert "of y['b'] " in note({"a": CURVE + 0.1 * noise(300, seed=1), "b": y})
    assert "(+0.7" in note(np.where(np.arange(300) % 4, y, np.nan), nan_policy="omit")
    assert not note(CURVE + 0.1 * noise(300)) and not note(CURVE)


@pytest.mark.parametrize("rows", [12, 40, 400])
def test_white_noise_is_seldom_called_correlated(rows):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, rows)
    kinds = {
        "normal": lambda: [rng.normal(size=rows)],
        "heavy tails": lambda: [rng.standard_cauchy(rows)],
        "unequal sizes": lambda: [rng.normal(size=rows) * np.exp(-20 * t)],
        "sparse counts": lambda: [(lambda y: y - y.mean())(rng.poisson(0.05, rows))],
        "columns that move together": lambda: [rng.normal(size=(rows, 1)) + np.zeros(20)],
        "datasets": lambda: list(rng.normal(size=(4, rows))),
    }
    for kind, draw in kinds.items():
        marked = [serial_correlation(draw(), rng.permutation(t)) for _ in range(500)]
        assert np.mean([found is not None for found in marked]) < 0.01, kind


def test_serial_noise_has_errors_and_no_note():
    fit = vp.fit(DECAY, 1.0, CURVE + drifting(300), T, vp.Autoregressive())
    errors, (phi,) = fit.stderr().noise, fit.noise.phi
    # The information of a long series, in closed form.
    close(errors.phi, np.sqrt((1 - phi**2) / 300), 0.03)
    close(errors.sigma, fit.noise.sigma * np.sqrt((1 + phi**2) / (1 - phi**2) / 600), 0.05)
    assert "noise.phi[0]" in fit.summary() and "The residuals" not in fit.summary()
