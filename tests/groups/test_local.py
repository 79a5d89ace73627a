import functools
import pickle

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pandas as pd
import pytest
import scipy.integrate

import varpro_jax as vp
from benchmarks.datasets import DATA, STREAK_START, streak, streak_basis
from tests.common import check_derivatives, close, covariance_of, least_squares, near, noise
from tests.groups.problems import (
    CODES,
    FLOORS,
    HEIGHTS,
    LABELS,
    MEAN,
    NAMES,
    START,
    TIMES,
    WHOLE_START,
    Y,
    basis,
    decay,
    flat,
    grouped,
    theophylline,
    ungrouped,
    whole,
)


@functools.cache
def scipys():
    def residual(p):
        return p[4:8][CODES] * np.exp(-p[8] * TIMES) + p[:4][CODES] - Y

    return least_squares(residual, [*FLOORS, *HEIGHTS, 0.8])


def agrees(fit, reference, tolerance=1e-6):
    assert fit.success
    near(flat(fit.x), flat(reference.x), tolerance)
    close(flat(fit.stderr().x), flat(reference.stderr().x), 100 * tolerance)
    close(fit.log_likelihood, reference.log_likelihood, 1e-8)


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_ragged_table_against_scipy(xp):
    fit, covariance = grouped(model=functools.partial(decay, xp=xp)), covariance_of(scipys(), 35)
    assert fit.success and fit.groups.names == NAMES
    close(flat(fit.x), scipys().x)
    close(flat(fit.stderr().x), np.sqrt(np.diag(covariance)), 1e-5)
    near(fit.covariance(), covariance, 1e-5)
    near(fit.residual, -scipys().fun)


def test_theophylline(public_data):
    table = pd.read_csv(DATA / "theophylline.csv")
    start = {"lKe": -2.5, "lKa": vp.Local(0.5), "lCl": vp.Local(-3.0)}
    fit = vp.fit(theophylline, start, table["conc"], table, groups=table["Subject"])
    close(fit.rss, 54.129161, 1e-7)
    for x, expected in [
        (fit.x, [-2.455271, 0.315466, -3.598473]),
        (fit.stderr().x, [0.052143, 0.125850, 0.047338]),
    ]:
        close([x["lKe"], x["lKa"][0], x["lCl"][0]], expected, 0, 1e-6)


@pytest.mark.slow
@pytest.mark.measured
def test_streak_with_a_centre_for_each_wavelength(public_data):
    def columns(x, time):
        return streak_basis(jnp.r_[x["rates"], x["centre"], x["width"]], time)

    time, data = streak()
    start = {"rates": STREAK_START[:4], "centre": vp.Local(-83.0), "width": 1.5}
    fit = vp.fit(vp.Separable(columns), start, data, time)
    close(fit.rss, 75731653.1, 1e-9)
    close(fit.x["rates"], [0.276767, 0.0677011, 0.0207560, 0.000157733], 1e-5)
    close(fit.x["width"], 1.588919)
    errors = fit.stderr().x
    close(fit.x["centre"][::24], [-85.5084, -83.86159, -85.3162])
    close(errors["centre"][::24], [0.4137, 0.01431, 0.4674], 1e-3)
    close(errors["rates"][0], 0.00188515, 1e-5)  # by NumPy's QR of each column's exact Jacobian


OPTIONS = {
    "known errors": dict(noise=vp.Gaussian(0.2 + 0.1 * TIMES)),
    "weights": dict(weights=np.where(np.arange(44) == 3, 0, 1 + TIMES)),
    "gaps": dict(y=np.where(np.arange(44) % 9 == 0, np.nan, Y), nan_policy="omit"),
    "counts": dict(y=np.random.default_rng(0).poisson(MEAN) * 1.0, noise=vp.Poisson()),
    "outliers": dict(y=Y + 5 * (np.arange(44) == 7), noise=vp.StudentT(4.0)),
    "a variance for each": dict(noise=vp.Gaussian(groups=CODES)),
    "bounds": dict(constraint=vp.Box({"rate": 0.82, "height": 0, "floor": 2.5})),
}


@pytest.mark.parametrize("option", OPTIONS)
def test_options_agree_with_all_parameters_in_x(option):
    fit, reference = grouped(**OPTIONS[option]), ungrouped(**OPTIONS[option])
    agrees(fit, reference)
    assert np.array_equal(flat(fit.at_bound().x), flat(reference.at_bound().x))
    assert flat(fit.at_bound().x).any() == (option == "bounds")


@pytest.mark.parametrize("seed", [2, 5])
def test_laplace_noise(seed):
    y = MEAN + np.random.default_rng(seed).laplace(0, 0.3, 44)
    fit, reference = grouped(y, noise=vp.Laplace()), ungrouped(y, noise=vp.Laplace())
    close(fit.log_likelihood, reference.log_likelihood, 1e-9)


def test_laplace_noise_with_a_rate_for_each_group():
    t, rng = np.linspace(0, 4, 15), np.random.default_rng(3)
    y = rng.uniform(10, 30, 5) * np.exp(-rng.uniform(0.5, 3, 5) * t[:, None]) + 2
    y = y + 0.4 * rng.standard_t(2, y.shape)
    start = {"height": vp.Local(1.0), "rate": vp.Local(5.0), "floor": 0.0}
    fit = vp.fit(decay, start, y, t, vp.Laplace())
    reference = vp.fit(decay, fit.x, y, t[:, None], vp.Laplace())
    close(fit.log_likelihood, reference.log_likelihood, 1e-9)


def test_a_prior_holds_for_each_group():
    mean, sigma = (
        {"rate": 0.7, "height": 25.0, "floor": 2.0},
        {"rate": 0.05, "height": 1, "floor": 1},
    )
    for_all = jax.tree.map(lambda m, like: np.full(np.shape(like), m), mean, WHOLE_START)
    agrees(grouped(prior=vp.Prior(mean, sigma)), ungrouped(prior=vp.Prior(for_all, sigma)))


def test_serial_noise_runs_along_each_group():
    fit = grouped(noise=vp.Autoregressive())
    reference = ungrouped(noise=vp.Autoregressive(series=CODES))
    agrees(fit, reference)
    close(fit.noise.phi, reference.noise.phi, 1e-5)
    close(fit.stderr().noise.phi, reference.stderr().noise.phi, 1e-4)


def test_each_group_has_its_own_coefficients():
    fit = grouped(model=vp.Separable(basis), start={"rate": 0.5})
    errors = np.sqrt(np.diag(covariance_of(scipys(), 35)))
    close(np.r_[fit.coef[1], fit.coef[0], fit.x["rate"]], scipys().x)
    close(np.r_[fit.stderr().coef[1], fit.stderr().coef[0]], errors[:8], 1e-5)


def test_bounded_coefficients():
    fit = grouped(model=vp.Separable(basis, lower=[0, 2.5]), start={"rate": 0.5})
    reference = ungrouped(constraint=vp.Box({"rate": 0, "height": 0, "floor": 2.5}))
    close(fit.coef, [reference.x["height"], reference.x["floor"]])
    assert np.array_equal(fit.at_bound().coef[1], reference.at_bound().x["floor"])


def test_shared_coefficients_beside_a_local_rate():
    fit = grouped(model=vp.Separable(basis, shared=True), start={"rate": vp.Local(0.5)})
    found = least_squares(lambda p: p[4] * np.exp(-p[CODES] * TIMES) + p[5] - Y, [1] * 4 + [20, 1])
    close(np.r_[fit.x["rate"], fit.coef], found.x, 1e-5)
    errors = np.r_[fit.stderr().x["rate"], fit.stderr().coef]
    close(errors, np.sqrt(np.diag(covariance_of(found, 38))), 1e-4)


@pytest.mark.parametrize("xp", [jnp, np])
def test_columns_are_groups_and_need_share_nothing(xp):
    t, rates = np.linspace(0, 4, 20), np.array([0.5, 1.0, 2.0])
    y = 3 * np.exp(-t[:, None] * rates) + 0.02 * noise(20, 3)
    fit = vp.fit(vp.Separable(lambda k, t: xp.exp(-k * t)[:, None]), vp.Local(1.0), y, t)
    each = [least_squares(lambda p, y=own: p[1] * np.exp(-p[0] * t) - y, [1, 1]).x for own in y.T]
    close(np.c_[fit.x, fit.coef[0]], each)
    close(fit.predict(np.array([1.0, 5.0])), fit.coef * np.exp(-np.outer([1, 5], fit.x)))


def test_complex_data():
    t, frequencies = np.linspace(0, 2, 30), np.array([3.0, 3.5])
    y = (1 + 2j) * np.exp(np.outer(t, 1j * frequencies - 0.7))
    line = vp.Separable(lambda x, t: jnp.exp((1j * x["w"] - x["d"]) * t)[:, None])
    fit = vp.fit(line, {"w": vp.Local(3.2), "d": 1.0}, y, t)
    close([*fit.x["w"], fit.x["d"], *fit.coef[0]], [3, 3.5, 0.7, 1 + 2j, 1 + 2j])


@pytest.mark.parametrize(
    "mixed", [lambda t: t - t.mean(), lambda t: jnp.cumsum(t) / 5, lambda t: t / len(t)]
)
def test_a_model_that_mixes_its_rows_sees_no_padding(mixed):
    times = np.zeros(44)
    for code in range(4):
        times[code == CODES] = mixed(TIMES[code == CODES])
    y = whole({"rate": 0.8, "height": HEIGHTS, "floor": FLOORS}, times)
    fit = grouped(y, lambda x, t: decay(x, mixed(t)))
    close(flat(fit.x), [*FLOORS, *HEIGHTS, 0.8])


def test_an_ode_for_each_group():
    def solved(x, t):
        slope = lambda _, u: -x["rate"] * (u - x["floor"])
        first = [x["height"] + x["floor"]]
        found = scipy.integrate.solve_ivp(slope, (0, 4), first, dense_output=True, rtol=1e-8)
        return found.sol(t)[0]

    fit = grouped(model=solved)
    close(flat(fit.x), scipys().x, 1e-4)
    close(flat(fit.stderr().x), np.sqrt(np.diag(covariance_of(scipys(), 35))), 1e-3)


def test_a_model_may_read_a_data_frame_with_text():
    def model(x, rows):
        return decay(x, np.asarray(rows["t"]), np) * (2 if rows["tree"][0] == "elm" else 1)

    table = pd.DataFrame({"t": TIMES, "tree": LABELS})
    fit = vp.fit(model, START, MEAN * (1 + (CODES == 3)), table, groups=table["tree"])
    close(fit.x["height"], HEIGHTS)


def test_what_is_asked_of_a_result():
    fit, reference = grouped(), ungrouped()
    for found, expected in zip(fit.interval(), reference.interval(), strict=True):
        close(flat(found.x), flat(expected.x))
    ratios = lambda x, _: x["height"] / x["floor"][0] * x["rate"]
    close(fit.derived(ratios), reference.derived(ratios))
    close(fit.band(kind="prediction"), reference.band(kind="prediction"))
    close(fit.aic(), reference.aic())
    frame = fit.to_frame()
    close(frame.loc["x['height']['cedar']"], [fit.x["height"][2], fit.stderr().x["height"][2]])
    assert "x['floor']['elm']" in fit.summary()
    assert np.std(fit.bootstrap(30).x["height"], axis=0) == pytest.approx(
        fit.stderr().x["height"], rel=0.5
    )


@pytest.mark.parametrize("xp", [jnp, np])
def test_new_points_of_named_groups(xp):
    fit, reference = grouped(model=functools.partial(decay, xp=xp)), ungrouped()
    t, codes = np.array([5.0, 0.5, 2.0]), np.array([3, 1, 3])
    value, error = reference.derived(lambda x, _: whole(x, t, codes))
    close(fit.predict(t, groups=["elm", "birch", "elm"]), value)
    lower, upper = fit.band(t, groups=["elm", "birch", "elm"])
    close((upper - lower) / 2, scipy.stats.t.ppf(0.975, 35) * error, 1e-5)
    close(fit.predict(t, groups="elm")[::2], value[::2])
    with pytest.raises(ValueError, match="'oak', which is not a group"):
        fit.predict(t, groups="oak")
    with pytest.raises(ValueError, match="say whose curve"):
        fit.predict(t)


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_model_that_has_changed_is_refused_at_new_points(xp):
    scale = [1.0]
    fit = grouped(model=lambda x, t: scale[0] * decay(x, t, xp))
    errors, scale[0] = flat(fit.stderr().x), 2.0
    close(flat(fit.stderr().x), errors, 1e-12)
    with pytest.raises(ValueError, match="changed"):
        fit.predict(np.ones(2), groups="ash")


def np_decay(x, t):
    return decay(x, t, np)


@pytest.mark.parametrize("model", [decay, np_decay])
def test_pickling(model):
    fit = grouped(model=model)
    again = pickle.loads(pickle.dumps(fit))
    assert again.summary() == fit.summary()
    close(again.predict(np.ones(2), groups="ash"), fit.predict(np.ones(2), groups="ash"))


def test_an_undetermined_group_is_named_and_spoils_no_other():
    t, labels = np.r_[TIMES, 1.0, 1.0, 2.0], [*LABELS, "fir", "fir", "oak"]
    y = np.r_[Y, 9.0, 9.0, np.nan]
    fit = vp.fit(decay, START, y, t, groups=labels, noise=vp.Gaussian(0.3), nan_policy="omit")
    reference, errors = grouped(noise=vp.Gaussian(0.3)), fit.stderr().x
    assert fit.success and np.isinf([errors["height"][4:], errors["floor"][4:]]).all()
    close(errors["height"][:4], reference.stderr().x["height"])
    close([fit.x["rate"], errors["rate"]], [reference.x["rate"], reference.stderr().x["rate"]])
    assert "'fir'" in fit.summary().split("\n\n")[-1]


def test_a_group_whose_rate_runs_to_infinity_spoils_no_other():
    t = np.linspace(0, 4, 20)
    y = 3 * np.exp(-t[:, None] * np.array([1.0, 2.0, 1e3])) + 0.02 * noise(20, 3)
    y[1:, 2] = -np.abs(y[1:, 2])
    fit = vp.fit(lambda x, t: x[0] * jnp.exp(-x[1] * t), (2.0, vp.Local(1.0)), y, t)
    errors = fit.stderr().x
    assert fit.success and np.isinf(errors[1]).tolist() == [False, False, True]
    close(fit.x[1][:2], [1, 2], 0.03)


def test_errors_take_no_rank():
    with pytest.raises(ValueError, match="takes no rank"):
        grouped().stderr(rank=2)


def test_a_summary_of_many_groups_is_short():
    t = np.linspace(0, 4, 5)
    y = np.exp(-t)[:, None] * (5 + noise(1000)) + 0.01 * noise(5, 1000, seed=1)
    fit = vp.fit(lambda x, t: x[0] * jnp.exp(-x[1] * t), (vp.Local(1.0), 0.5), y, t)
    assert fit.success and len(fit.summary().splitlines()) < 40 and len(fit.to_frame()) == 1002


def test_a_start_for_each_group_and_the_order_of_categories():
    t = np.linspace(0, 6, 40)
    labels = pd.Series(["slow"] * 40 + ["fast"] * 40, dtype=pd.CategoricalDtype(["slow", "fast"]))
    start = vp.Local(np.array([2.1, 9.1]), per_group=True)
    y = np.r_[np.cos(2 * t), np.cos(9 * t)]
    fit = vp.fit(lambda w, t: jnp.cos(w * t), start, y, np.r_[t, t], groups=labels)
    assert fit.groups.names == ("slow", "fast")
    close(fit.x, [2, 9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(groups=LABELS[1:]), "43 labels"),
        (dict(groups=[*LABELS[:5], None, *LABELS[6:]]), r"groups\[5\] is missing"),
        (dict(groups=np.where(np.arange(44) == 2, np.nan, CODES)), r"groups\[2\] is missing"),
        (dict(), "nothing to group by"),
        (dict(groups=LABELS, search=True), "does not take groups"),
        (dict(groups=LABELS, noise=vp.Autoregressive(series=CODES % 2)), "between groups"),
        (dict(groups=LABELS, x0=START | {"floor": vp.Local(np.nan)}), "floor.*NaN"),
        (dict(groups=LABELS, model=vp.Implicit(lambda x, p, _: p)), "no groups"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vp.fit(**dict(model=decay, x0=START, y=Y, args=TIMES) | options)


@pytest.mark.filterwarnings("ignore:float64 input")
def test_float32(float32):
    fit = grouped()
    assert fit.success and fit.x["height"].dtype == np.float32
    close(flat(fit.x), scipys().x, 1e-4)


def test_the_objective_is_a_function_of_the_shared_parameters():
    objective = vp.objective(decay, Y, TIMES, groups=LABELS)
    best = START | {"rate": scipys().x[8]}
    assert len(jax.tree.leaves(best)) == 1
    close(objective(best), -ungrouped().log_likelihood)
    close(objective.theta(best).x["height"], scipys().x[4:8])


@pytest.mark.slow
def test_jaxopt_solves_for_the_shared_parameters():
    objective = vp.objective(decay, Y, TIMES, groups=LABELS)
    found = jaxopt.ScipyMinimize(fun=objective, method="BFGS", tol=1e-9).run(START).params
    close([found["rate"], vp.minimize(objective, START).x["rate"]], scipys().x[8])


@pytest.mark.slow
@pytest.mark.parametrize("noise_model", [None, vp.StudentT(4.0)])
def test_derivatives(noise_model):
    def estimates(p):
        fit = grouped(Y + p[0] * np.cos(TIMES) + p[1] * CODES * TIMES, noise=noise_model)
        return jnp.r_[fit.x["rate"], fit.x["height"]]

    value, _ = check_derivatives(estimates, [0.0, 0.0])
    close(value[1:], ungrouped(noise=noise_model).x["height"])


@pytest.mark.slow
def test_batches_of_grouped_fits():
    ys = MEAN + 0.3 * noise(3, 44)
    expected = [ungrouped(y) for y in ys]
    fits = vp.fit_many(decay, START, ys, TIMES, groups=LABELS)
    close(fits.x["height"], [fit.x["height"] for fit in expected])
    close(fits.stderr().x["floor"], [fit.stderr().x["floor"] for fit in expected], 1e-5)
    close(fits[1].predict(TIMES, groups=LABELS), expected[1].prediction)
    assert fits.groups.names == NAMES and len(fits.to_frame()) == 3 and "rate" in fits.summary()
    mapped = jax.jit(jax.vmap(lambda y: grouped(y).stderr().x["rate"]))(ys)
    close(mapped, [fit.stderr().x["rate"] for fit in expected], 1e-5)
