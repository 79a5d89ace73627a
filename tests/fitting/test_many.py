import jax
import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import CLEAN, START, T, close, decays, joint_fit, near, noise, two_decays

MODEL = vp.Separable(decays)
YS = CLEAN * (1 + 0.1 * noise(21, 1, seed=1)) + 0.02 * noise(21, 40)


def test_each_fit_is_scipys_and_a_bad_one_spoils_no_other():
    ys, starts, seen = YS.copy(), np.tile(START, (21, 1)), []
    ys[4, 7], starts[9] = np.nan, 1.0  # equal rates, which only the general solver can part
    with pytest.warns(vp.ConvergenceWarning, match="Of 21 fits.*1 INVALID_INPUT"):
        fits = vp.fit_many(
            MODEL, starts, ys, T, batched="x0", chunk_size=8, progress=lambda *p: seen.append(p)
        )
    assert np.flatnonzero(~fits.success).tolist() == [4] and seen[-1] == (21, 21)
    for i in np.flatnonzero(fits.success):
        expected, order = joint_fit(ys[i]), np.argsort(fits.x[i])
        close(np.r_[fits.x[i][order], fits.coef[i][order]], expected.x)
        close(fits.rss[i], 2 * expected.cost, 1e-10)
    close(fits[20].stderr().x, vp.fit(MODEL, START, ys[20], T).stderr().x, 1e-8)


def _circle(x, point, _):
    return point @ point - x**2


CASES = {
    "plain, bounded, known sigma": (
        (two_decays, np.array([0.4, 2, 1, 4]), YS[:3], T),
        {"noise": vp.Gaussian(0.02), "constraint": vp.Box(0, [9, 2.5, 9, 9])},
    ),
    "calibrated, Student's t": (
        (vp.Calibrated(lambda k, t: jnp.exp(-k * t)), 1.0, YS[:3], T),
        {"noise": vp.StudentT(dof=4.0)},
    ),
    "datasets, Laplace": (
        (lambda x, _: {"a": x + 0 * T, "b": x + 0 * T[:5]}, 1.0, {"a": YS[:3], "b": YS[:3, :5]}),
        {"noise": vp.Laplace()},
    ),
    "implicit": ((vp.Implicit(_circle), 1.0, 1 + 0.1 * noise(3, 9, 2)), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_equals_a_loop(case):
    (model, x0, ys, *args), options = CASES[case]
    fits = vp.fit_many(model, x0, ys, *args, **options)
    one = vp.fit(model, x0, jax.tree.map(lambda y: y[2], ys), *args, **options)
    for name in ("x", "coef", "residual", "log_likelihood", "status"):
        jax.tree.map(
            lambda a, b: close(a, b, 1e-7, 1e-9), getattr(fits[2], name), getattr(one, name)
        )


@pytest.mark.slow
def test_jit_and_grad_reach_data_and_closed_over_values():
    def total(stretch, ys):
        fits = vp.fit_many(
            vp.Separable(lambda k, t: decays(k, stretch * t)), START, ys, T, chunk_size=2
        )
        return jnp.sum(fits.x), fits.x

    (by_stretch, by_data), x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(1.0, YS[:3])
    close(by_stretch, -x.sum(), 1e-8)  # rates scale inversely with time
    change = 1e-4 * noise(40, seed=5)
    ahead, behind = (joint_fit(YS[2] + side * change).x[:2].sum() for side in (1, -1))
    close(by_data[2] @ change, (ahead - behind) / 2, 1e-3)


@pytest.mark.slow
def test_an_eager_fit_is_differentiable_in_what_the_model_closes_over():
    def rate(stretch):
        return vp.fit(lambda k, t: jnp.exp(-k * stretch * t), 1.0, np.exp(-2 * T), T).x

    close(jax.jvp(rate, (1.0,), (1.0,)), [2, -2])


def test_float32_and_weights_for_each_fit(float32):
    weights = np.float32(noise(21, 40, seed=2) > -1)
    fits = vp.fit_many(
        MODEL, np.float32(START), np.float32(YS), np.float32(T), weights=weights, batched="weights"
    )
    assert fits.x.dtype == np.float32
    near(fits.x[5], joint_fit(YS[5], weights[5]).x[:2], 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batched": "y"}, "batched may name"),
        ({"batched": "x0"}, "x0 has 2"),
        ({"batched": "weights"}, "weights needs an array"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        vp.fit_many(MODEL, START, YS, T, **options)


def test_multistart_finds_both_minima_of_a_double_well():
    def well(x, _):
        return jnp.stack([x**2, 0.3 * x])

    found = vp.multistart(well, vp.Box(-2.0, 2.0), [1.0, 0.2], starts=16, seed=3)
    roots = np.sort(np.roots([2, 0, 0.09 - 2, -0.06]))  # of the derivative of the RSS
    close([fit.x for fit in found.minima], roots[[2, 0]], 1e-8)
    assert found.counts.sum() == 16 and found.best.x == found.minima[0].x
    with pytest.raises(ValueError, match="finite"):
        vp.multistart(well, vp.Box(0.0, np.inf), [1.0, 0.2], starts=16)


def test_transposed_data_get_a_hint():
    with pytest.raises(ValueError, match=f"sees {len(T)} fits, along axis 0"):
        vp.fit_many(MODEL, START, YS.T, T)
