"""An implicit model as an ordinary fit, whose residuals are the rows' signed distances."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._data import Dataset
from varpro_jax._jax.checked import checked_trace
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, as_floats, require_broadcast, require_callable
from varpro_jax._jax.memory import require_memory
from varpro_jax._jax.namespace import frozen, map_rows, select, xp
from varpro_jax._jax.running import kernel
from varpro_jax._jax.trees import as_function
from varpro_jax._labels import codes_of
from varpro_jax._linalg.dense import as_real_vector, epsilon, power_of_two, sum_of_squares
from varpro_jax._models.base import Features, Fittable, Model
from varpro_jax._models.implicit import Row, covariance_root
from varpro_jax._models.plain import NoCoefficients
from varpro_jax._noise.base import Noise
from varpro_jax._noise.gaussian import Gaussian
from varpro_jax._noise.likelihood import Likelihood, depends_on_prediction
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.status import Status
from varpro_jax._problem.distances import Distances, Unadjusted
from varpro_jax._problem.nuisance import Nuisance, NuisanceSolver
from varpro_jax._problem.objective import Setting
from varpro_jax._problem.observations import Observations
from varpro_jax._problem.problem import FitProblem, Outputs, Theta

_MOST_FIRST_STEPS = 200


class Implicit(Fittable):
    """The model f(x, d, args) = 0, where d is the true value behind each row of y.

    Every coordinate may have errors. The fit minimises Σ (y − d)ᵀ C⁻¹ (y − d) over x and all the d,
    subject to the relations. Each d is found exactly, by Newton's method from its observed value,
    and `fit.prediction` holds them. y is one real array, (n, m) or (n,). The solve begins with an
    ordinary fit of f at the observed values, and goes on from its end if that is better than x0.

    C comes from the noise. `vp.Gaussian(sigma)` takes a sigma that broadcasts against y, in which
    zero marks an exact coordinate, and `vp.Gaussian(cov=...)` takes (m, m) or (n, m, m). With any
    other noise, `weights` set the relative precision of the coordinates and the noise describes
    each row's distance from the surface. An infinite weight marks an exact coordinate, and a NaN
    or zero weight deletes its whole row.

    Args:
        f: `f(x, row, args)` returns one relation, or an array of up to m. Give a covariate as an
            exact column of y. Time and memory are linear in the rows.
        coupled: if true, `f(x, y, args)` gets all of y at once, and its relations may join any
            rows. This forms dense matrices of y.size squared.

    >>> points = [[1.9, 0.0], [0.0, 2.1], [-2.1, 0.0], [0.0, -1.9]]
    >>> fit = vp.fit(vp.Implicit(lambda radius, d, _: d @ d - radius**2), 1.0, points)
    >>> round(float(fit.x), 4), fit.prediction[0].round(4).tolist()
    (2.0, [2.0, 0.0])
    """

    f: Callable[[PyTree, Array, PyTree], Any] = eqx.field(converter=as_function)
    coupled: bool = eqx.field(default=False, static=True, converter=bool)

    def __check_init__(self) -> None:
        require_callable(self.f, "f", "f(x, row, args)")

    def for_data(self, y: PyTree) -> Model:
        raise TypeError(
            "An implicit model does not predict y from args, so it has no groups, predict, "
            "band or bootstrap. fit.prediction holds the adjusted data."
        )

    def problem(self, setting: Setting) -> FitProblem:
        return _implicit_problem(self, setting)


class ImplicitProblem(FitProblem):
    """An ordinary fit of the distances, which reports in terms of the measured points."""

    forward: Distances
    measured: Observations
    known_noise: Noise | None

    def features(self, x: Array) -> Features:
        return self.masked(self.forward(x))

    def is_solved(self, features: Features) -> Array:
        return xp.all(xp.isfinite(features[0]))

    def better_start(self, task: Task) -> Array:
        """The end of an ordinary fit of the relations at the measured points, if it is lower.

        Distances to a curve stay finite as the curve turns upright, so from a slope of the wrong
        sign they can fall all the way to infinity. The ordinary fit has no such valley. ODRPACK's
        first steps amount to it too, as its adjustments start at zero.
        """
        whitening = self.forward.whitening(task.start)
        unadjusted = Unadjusted(self.forward, whitening)
        ordinary = FitProblem(
            self.coordinates, unadjusted, self.observations, self.nuisance, self.prior
        )
        most = xp.minimum(task.solver.max_steps, _MOST_FIRST_STEPS)
        solver = dataclasses.replace(task.solver, rtol=None, max_steps=most)
        end = Task(ordinary, task.region, solver, task.start, task.warm_start).run().best

        # The ordinary fit can cheat by flattening the relation until it holds everywhere. It
        # then runs to infinity or, for a relation such as x·d = 0, to zero.
        limit = xp.abs(whitening) / epsilon(end.x) ** 0.5
        has_slope = xp.any(xp.abs(self.forward.whitening(end.x)) < limit)
        is_honest = has_slope & (end.status == Status.CONVERGED)

        def value(x: Array) -> Array:
            point = self.evaluate(x, task.warm_start)
            return xp.where(point.inner_ok, point.value, np.nan)

        before, after = map_rows(value, xp.stack([task.start, end.x]), together=False)
        return select(is_honest & xp.isfinite(after) & ~(before <= after), end.x, task.start)

    def described(self, features: Features, theta: Nuisance) -> Theta:
        return Theta(None, self.known_noise or super().described(features, theta).noise)

    def outputs(
        self, x: Array, features: Features, everywhere: Features, theta: Nuisance
    ) -> Outputs:
        adjusted, volumes = self.forward.adjusted(x)
        (given,), (dataset,) = self.measured.given, self.measured.datasets
        kept = xp.broadcast_to(self.observations.datasets[0].present[:, 0], volumes.shape)
        by_row = kept.reshape((-1,) + (1,) * (adjusted.ndim - 1))
        counted = xp.broadcast_to(by_row, adjusted.shape).reshape(given.shape)
        adjusted = adjusted.reshape(given.shape)
        weighted = xp.where(counted, dataset.y - adjusted, 0)
        weighted = weighted if dataset.weights is None else weighted * dataset.weights
        prediction = xp.where(counted, adjusted, np.nan)
        of_distances = super().outputs(x, features, everywhere, theta).log_likelihood
        log_likelihood = of_distances - xp.sum(xp.where(kept, volumes, 0))
        return Outputs(prediction, given - prediction, sum_of_squares(weighted), log_likelihood)

    def checks(self) -> Iterator[Check]:
        yield from self.measured.checks()
        yield from super().checks()
        roots = self.forward.roots
        if roots.ndim == self.forward.observed.ndim:
            bad = ~((roots >= 0) & xp.isfinite(roots))
            message = "sigma must be finite and not negative"
        else:
            bad = ~xp.isfinite(roots)
            message = "cov must be symmetric and positive definite, apart from exact coordinates"
        bad = xp.any(bad.reshape(len(bad), -1), axis=1)
        yield Check(bad, message + ", but is not in {}.", self._row_name)
        (measured,) = self.measured.datasets
        present = xp.broadcast_to(measured.present, measured.y.shape).reshape(len(bad), -1)
        if self.observations.datasets[0].y.shape[1] > 1 or len(bad) == 1:
            message = (
                "Only part of {} is deleted. With several relations, delete whole rows, and in "
                "a coupled model nothing."
            )
            yield Check(xp.any(present, axis=1) & ~xp.all(present, axis=1), message, self._row_name)

    def _row_name(self, index: int) -> str:
        return f"row {index} of y" if len(self.forward.observed) > 1 else "y"

    def start_checks(self, x: Array) -> Iterator[Check]:
        kept = self.observations.datasets[0].present[:, 0]
        messages = (
            "At x0, f is NaN or infinite for {}.",
            "At x0, ∂f/∂d vanishes or is singular for {}, so no adjustment of its noisy "
            "coordinates changes f. Choose another x0, or give a coordinate that f depends on "
            "some noise.",
            "At x0, no adjustment was found that satisfies f = 0 for {}. Choose another x0, or "
            "delete it.",
        )
        for bad, message in zip(self.forward.faults(x), messages, strict=True):
            yield Check(bad & kept, message, self._row_name)


@kernel
def _covariance_roots(cov: Array) -> Array:
    return jnp.vectorize(covariance_root, signature="(m,m)->(m,m)")(cov)


def _roots(noise: Noise, dataset: Dataset) -> Array | None:
    """The standard deviation of each coordinate, or the root of each row's covariance, if known."""
    shape, dtype = dataset.y.shape, dataset.y.dtype
    sigma, cov = noise._known_covariance(dataset)
    if cov is not None:
        cov, allowed = xp.asarray(cov, dtype), (2 * shape[-1:], shape + shape[-1:])
        if cov.shape not in allowed:
            raise ValueError(f"cov must have shape {allowed[0]} or {allowed[1]}, got {cov.shape}.")
        return xp.broadcast_to(_covariance_roots(cov), allowed[1])
    if sigma is None:
        return None
    return xp.broadcast_to(require_broadcast(xp.asarray(sigma, dtype), shape, "sigma", "y"), shape)


def _require_row_noise(noise: Noise, rows: int) -> None:
    """Noise that is to be estimated can describe only each row's distance from the surface."""
    advice = "Give vp.Gaussian its sigma or cov, or set the relative precisions with weights."
    if noise._couples_points:
        raise ValueError(
            "vp.Implicit needs the covariance of each row as a known matrix, and takes serial "
            f"noise only as a known cov, with coupled=True. {advice}"
        )
    if depends_on_prediction(noise):
        raise ValueError(
            f"{type(noise).__name__} noise depends on a prediction of y, which vp.Implicit does "
            f"not make. {advice}"
        )
    groups = codes_of(getattr(noise, "groups", None))
    if groups is not None and np.shape(groups) != (rows, 1):
        raise ValueError(
            f"With vp.Implicit, groups must label whole rows, in shape ({rows}, 1). {advice}"
        )


def _implicit_problem(model: Implicit, setting: Setting) -> ImplicitProblem:
    coordinates, noise, measured = setting.coordinates, setting.noise, setting.observations()
    dataset, is_exact = measured.datasets[0], xp.asarray(False)
    if dataset.weights is not None:
        # An exact coordinate is never adjusted, so any finite weight serves it from here on.
        is_exact = dataset.weights == np.inf
        dataset = Dataset(dataset.y, xp.where(is_exact, 1, dataset.weights), dataset.name)
        measured = Observations(measured.given, [dataset], measured.structure)
    y, dtype = dataset.y, dataset.y.dtype
    if measured.structure.node_data() is not None or dataset.parts == 2 or y.ndim == 0:
        raise ValueError(
            "vp.Implicit needs y as one real array of rows. Join datasets into one, and give real "
            "and imaginary parts their own columns."
        )
    if not isinstance(noise, Noise):
        raise TypeError(f"noise must be one noise model such as vp.Gaussian(), got {noise!r}.")

    known = _roots(noise, dataset)
    roots = xp.ones_like(y) if known is None else known
    if roots.ndim > y.ndim == 1 and not model.coupled:
        raise ValueError("cov joins the rows of a one-dimensional y, so it needs coupled=True.")
    if dataset.weights is not None:
        weights = xp.where(dataset.present, dataset.weights, 1)
        scales = xp.where(is_exact, 0, 1 / weights)
        roots = roots * (scales if roots.ndim == y.ndim else scales[..., None])
    present = xp.broadcast_to(dataset.present, y.shape)
    if model.coupled:
        require_memory(y.size**2, dtype, "A coupled vp.Implicit", "State the relations row by row")
        y, roots, present = y[None], roots[None], present[None]
    kept = xp.all(present.reshape(len(y), -1), axis=1)
    if dataset.weights is not None:  # a deleted row copies a good one, so that it cannot fail
        source = xp.where(kept, xp.arange(len(y)), xp.argmax(kept))
        y, roots = y[source], roots[source]

    def relation(given: Any, z: Array, row: Array) -> Array:
        f, coordinates, args = given
        values = jax.tree.map(xp.asarray, as_floats(f(coordinates.unflatten(z), row, args)))
        return as_real_vector(values).astype(dtype)

    given = model.f, coordinates, setting.args
    z = coordinates.unit if setting.start is None else setting.start
    traced = checked_trace(relation, given, z, y[0]).with_first(given)
    relations = traced.code.shapes.size
    if not 0 < relations <= y[0].size:
        raise ValueError(
            f"f must return 1 to {y[0].size} relations, one for each coordinate at most, got "
            f"{relations}."
        )
    if known is None:
        _require_row_noise(noise, len(y))

    deviations = frozen(Row(traced, coordinates.unit, y, roots)).deviations
    noisy = (deviations != 0) & (y != 0)
    logs = xp.log(xp.where(noisy, xp.abs(frozen(y)) / deviations, 1))
    means = xp.sum(logs, 0) / xp.sum(noisy, 0, dtype=dtype)
    size = power_of_two(xp.exp(xp.min(xp.where(xp.any(noisy, 0), means, np.inf))))
    row_weights = None if dataset.weights is None else kept[:, None].astype(dtype)
    targets = Observations.of(xp.full((len(y), relations), size), row_weights, "raise", dtype)
    likelihood = Likelihood.of(
        noise if known is None else Gaussian(1.0), targets.datasets, targets.structure
    )
    if relations > 1 and not likelihood.is_gaussian:  # only the length of such a distance is smooth
        raise ValueError(
            f"vp.Implicit takes {type(noise).__name__} noise only with one relation in each row."
        )
    return ImplicitProblem(
        coordinates,
        Distances(traced, y, roots, size, relations),
        targets,
        NuisanceSolver(NoCoefficients(), likelihood),
        setting.prior,
        measured,
        None if known is None else noise,
    )
