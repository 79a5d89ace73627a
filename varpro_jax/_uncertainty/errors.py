"""Standard errors, covariances, intervals and bands of a fit."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
from jax import Array

from varpro_jax._data import Arrays, Dataset, per_dataset
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector
from varpro_jax._uncertainty.edge import held_entries
from varpro_jax._uncertainty.population import posterior_of, random_at_bound
from varpro_jax._uncertainty.posterior import Posterior
from varpro_jax._uncertainty.solution import AtSolution, Directions, Fitted, along_rows


class Parameters(NamedTuple):
    """A value for each entry of x and of the coefficients, as from `Fit.at_bound`.

    Attributes:
        x: the values for x, shaped like `fit.x`.
        coef: the values for the coefficients, shaped like `fit.coef`, or None for a plain model.
    """

    x: PyTree
    coef: PyTree


class Errors(Parameters):
    """The result of `Fit.stderr`. It is the pair `(x, coef)`, and has more as attributes.

    As a pytree it holds all four.

    Attributes:
        x: the standard errors of x, shaped like `fit.x`.
        coef: those of the coefficients, shaped like `fit.coef`, or None for a plain model.
        noise: like `fit.noise`, with the standard error of each attribute that was estimated, and
            None for the others.
        random: like `fit.random`, with the errors of each `mean`, `sigma`, `cov` and `effects`.
    """

    noise: PyTree
    random: PyTree

    def __new__(
        cls, x: PyTree, coef: PyTree, noise: PyTree = None, random: PyTree = None
    ) -> "Errors":
        errors = tuple.__new__(cls, (x, coef))
        vars(errors).update(noise=noise, random=random)
        return errors

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Cannot set {name}: the result of fit.stderr() is immutable.")

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self._everything().items())
        return f"{type(self).__name__.lstrip('_')}({values})"

    def _everything(self) -> dict[str, PyTree]:
        return {"x": self.x, "coef": self.coef, "noise": self.noise, "random": self.random}

    @classmethod
    def _make(cls, iterable: Iterable[PyTree]) -> "Errors":  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, **changes: PyTree) -> "Errors":
        return Errors(**(self._everything() | changes))


class _WithSpreads(Errors):
    """What `Fit.at_bound` returns for a fit with random effects."""


def _attributes(values: Errors) -> tuple[list[tuple[Any, PyTree]], None]:
    return [(jax.tree_util.GetAttrKey(k), v) for k, v in values._everything().items()], None


jax.tree_util.register_pytree_with_keys(Errors, _attributes, lambda _, own: Errors(*own))
jax.tree_util.register_pytree_with_keys(
    _WithSpreads, _attributes, lambda _, own: _WithSpreads(*own)
)


class Interval(NamedTuple):
    """The two ends that `Fit.interval`, `Fit.profile` and `Fit.band` return.

    Attributes:
        lower: the lower ends.
        upper: the upper ends.
    """

    lower: PyTree
    upper: PyTree


def _at_points(at: AtSolution, points: Any) -> tuple[Any, Any]:
    """The forward function and the linear part: at the fit's own args, or at others."""
    problem = at.problem if points is None else at.problem.at(points)
    return problem.forward, problem.nuisance.linear


def predict(fitted: Fitted, points: Any) -> PyTree:
    at = AtSolution(fitted)
    forward, linear = _at_points(at, points)
    return at.structure.unflatten(linear.predict(forward(at.x), at.theta.coef))


def errors_of(posterior: Posterior) -> Errors:
    x, coef = posterior.arranged(posterior.x_errors(), posterior.coef_errors())
    return Errors(x, coef, posterior.noise_errors(), posterior.random_errors())


def stderr(fitted: Fitted) -> Errors:
    return errors_of(posterior_of(fitted))


def covariance(fitted: Fitted, joint: bool) -> Array:
    return posterior_of(fitted).covariance(joint)


def at_bound(fitted: Fitted) -> Parameters:
    at, held = AtSolution(fitted), held_entries(fitted)
    marks = at.arranged(held.x.astype(at.x.dtype), held.coef.astype(at.x.dtype))
    marks = jax.tree.map(lambda own: own != 0, marks)
    if at.solved_theta.has_effects:
        return _WithSpreads._make([*marks, None, random_at_bound(at)])
    return Parameters(*marks)


def interval(fitted: Fitted, level: Any) -> Interval:
    posterior = posterior_of(fitted, for_interval=True)
    x, coef = posterior.estimates()
    x_errors, coef_errors = posterior.x_errors(), posterior.coef_errors()

    def end(factor: Array) -> Parameters:
        return Parameters(*posterior.arranged(x + factor * x_errors, coef + factor * coef_errors))

    critical = posterior.critical(level)
    return Interval(end(-critical), end(critical))


def band(fitted: Fitted, points: Any, level: Any, with_noise: bool, sigma: PyTree) -> Interval:
    posterior = posterior_of(fitted)
    (forward, linear), coef = _at_points(posterior, points), posterior.theta.coef
    features, jacobian = forward.with_jacobian(posterior.x)
    center = linear.predict(features, coef)

    def change(step: Array, coef_step: Array) -> Array:
        total = as_real_vector(linear.predict(along_rows(jacobian, step), coef))
        if not coef:
            return total
        moved = linear.predict_linear(features, posterior.coef_layout.unravel(coef_step))
        return total + as_real_vector(moved)

    own = Directions(
        xp.zeros((len(posterior.own), posterior.x.size), posterior.x.dtype), posterior.own
    )
    rows = xp.concatenate([map_rows(change, *posterior.shared), map_rows(change, *own)])
    critical = posterior.critical(level)
    width = critical * posterior.deviation(rows, map_rows(change, *posterior.nulls))
    layout = Coordinates.of(center, width.dtype)
    if with_noise:
        noise = _noise_widths(posterior, center, points is not None, level, critical, sigma)
        width = xp.hypot(width, layout.broadcast(noise, "the noise", 0))
    ends = (layout.unravel(layout.ravel(center) + side * width) for side in (-1, 1))
    return Interval(*map(posterior.structure.unflatten, ends))


def _noise_widths(
    posterior: Posterior, center: Arrays, is_new: bool, level: Any, critical: Array, sigma: PyTree
) -> Arrays:
    datasets = posterior.likelihood.datasets
    if sigma is not None:
        new = [Dataset(values, None, "the prediction") for values in center]
        return [
            critical * entry
            for entry in per_dataset(sigma, posterior.structure.unflatten(center), new, "sigma")
        ]
    normal = critical * xp.sqrt(posterior.freedom.inflation)
    level = xp.asarray(level, critical.dtype)
    widths = posterior.likelihood.half_widths(
        posterior.residual, posterior.theta.noise, level, normal
    )
    for i, deviation in enumerate(posterior.likelihood.deviations_at(center)):
        width, dataset = widths[i], datasets[i]
        if deviation is not None:
            widths[i] = normal * deviation
        elif is_new and width.ndim == dataset.y.ndim > 0 and width.shape[0] > 1:
            raise ValueError(
                f"The noise or weights of {dataset.name} differ from point to point, so they are "
                "not known at new args. Pass sigma, the noise's standard deviation there."
            )
    return widths
