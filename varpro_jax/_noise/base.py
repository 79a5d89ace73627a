"""What a fit asks of a noise model.

A `Noise` is what the user writes. Bound to the data it becomes a `Density`, which has

- three methods that define it: `terms`, `information` and `reported`;
- if it has unknown parameters θ, `first_theta` and `estimate`, and `unconstrained` and
  `constrained` to turn θ into a vector and back;
- if it is not Gaussian at a fixed θ, `working`, the least-squares problem that stands in for it.

Every other method has a default that follows from those. The rest of the library never sees which
density it has: it asks the `Likelihood` (likelihood.py), which joins those of all the datasets.
"""

import abc
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Dataset, Groups, Metric, predictions_of, weigh
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import FALSE, xp
from varpro_jax._jax.trees import Node
from varpro_jax._optimize.constraints import Bounds

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Working(NamedTuple):
    """The Gaussian that stands in for a density near one residual.

    ½‖whiten(residual − change)‖² has the density's gradient in the change of the prediction.
    """

    metrics: list[Metric]
    residual: Arrays | None = None  # the working residual; None means the residual itself


class Properties(NamedTuple):
    """What is known of a density before any number is."""

    # The metric is known beforehand, so that coefficients need only one solve.
    is_constant: bool = False
    # Standard errors should allow for the parameters that the variances were fitted with.
    estimates_variance: bool = False
    # The prediction matters apart from the residual, so that some predictions may be impossible.
    depends_on_prediction: bool = False
    # `working` gives nearly Newton's steps, which converge fast but need a line search.
    has_newton_steps: bool = False
    # Its curvature is all at a kink, so a Hessian does not tell the width of a minimum.
    has_kinks: bool = False
    # One unknown variance is kept out of θ and the metrics, so that `value` is a sum of squares.
    has_dispersion: bool = False


class Density(Node):
    """A noise model for particular datasets. Residuals here are multiplied by their weights."""

    datasets: list[Dataset]

    @property
    def properties(self) -> Properties:
        return Properties()

    # The definition.

    @abc.abstractmethod
    def terms(self, residual: Arrays, theta: PyTree) -> Arrays:
        """Each point's share of −log L − `constant()`, shaped like y and zero if it is deleted."""

    @abc.abstractmethod
    def information(self, residual: Arrays, theta: PyTree) -> list[Metric]:
        """The root of the expected information in each residual."""

    @abc.abstractmethod
    def reported(self, residual: Arrays, theta: PyTree) -> "Noise":
        """The user's noise object with the estimates filled in."""

    def constant(self) -> Any:
        """Terms that depend on neither x nor θ, and whose rounding would hide those that do."""
        return 0.0

    def value(self, residual: Arrays, theta: PyTree) -> Array:
        return xp.asarray(sum(xp.sum(terms) for terms in self.terms(residual, theta)))

    def checks(self) -> Iterator[Check]:
        yield from ()

    # The unknown parameters.

    def first_theta(self) -> PyTree:
        """A placeholder, of the right shapes, for the parameters before any estimate."""
        return None

    def estimate(self, residual: Arrays, warm_start: PyTree) -> tuple[PyTree, Any]:
        """The maximum-likelihood parameters, without derivatives, and whether they were found."""
        return None, True

    def follow(self, residual: Arrays, theta: PyTree) -> PyTree:
        """The same parameters as a differentiable function. This suits any closed form."""
        return self.estimate(residual, theta)[0]

    def unconstrained(self, theta: PyTree) -> Array:
        """The unknown parameters as a real vector, of order 1, in which `terms` is smooth."""
        return xp.zeros(0, self.dtype)

    def constrained(self, vector: Array, theta: PyTree) -> PyTree:
        """θ with its unknown parameters taken from the vector."""
        return theta

    def limits(self) -> Bounds:
        """Of that vector. They are equal for an entry that has no data."""
        endless = xp.full_like(self.unconstrained(self.first_theta()), np.inf)
        return Bounds(-endless, endless)

    def dispersion(self, value: Array) -> Array:
        """The best variance of the whitened residuals, if that is kept out of θ."""
        return xp.ones_like(value)

    def at_floor(self, residual: Arrays, theta: PyTree) -> Array:
        """Whether only a safeguard keeps the likelihood finite."""
        return FALSE

    def residual_checks(self, residual: Arrays) -> Iterator[Check]:
        """Why the parameters cannot be estimated. Called only after an eager solve has failed."""
        yield from ()

    # The least-squares problems that find the coefficients and the steps in x.

    def first_metrics(self) -> list[Metric]:
        """The metrics before there is any residual."""
        return [Metric() for _ in self.datasets]

    def working(self, residual: Arrays, theta: PyTree, is_near: Any = False) -> Working:
        """If the minimum `is_near`, it may be one that is less safe and converges sooner."""
        return Working(self.information(residual, theta))

    def scores(self, residual: Arrays, theta: PyTree) -> Arrays:
        """The slope of `value` in each residual, for noise that does not couple points."""
        metrics, working = self.working(residual, theta)
        return [m.whiten(m.whiten(r)) for m, r in zip(metrics, working or residual, strict=True)]

    # What is asked of a finished fit. The defaults suit a Gaussian.

    def deviance(self, residual: Arrays, theta: PyTree) -> Array:
        """Twice the log-likelihood ratio to a model that meets every point, with θ held."""
        saturated = self.value([xp.zeros_like(r) for r in residual], theta)
        return 2 * (self.value(residual, theta) - saturated)

    def errors(self, residual: Arrays, theta: PyTree) -> dict[str, Array] | None:
        """The standard errors of the estimates in `reported`, by name, if there is a formula."""
        return None

    def at_edge(self, residual: Arrays, theta: PyTree) -> Arrays | None:
        """Which predictions lie on the edge of those that are possible, if there is one."""
        return None

    def limited_information(self, residual: Arrays, for_interval: bool) -> list[Metric] | None:
        """If `information` is unbounded near that edge, what the data can really tell there."""
        return None

    def half_widths(self, residual: Arrays, theta: PyTree, level: Array, normal: Array) -> Arrays:
        """The central interval of probability `level`; for a Gaussian, `normal` deviations."""
        one = xp.ones((), self.dtype)
        return [normal * metric.deviation(one) for metric in self.information(residual, theta)]

    def deviations_at(self, prediction: Arrays) -> Arrays | None:
        """The standard deviations at new points, if the prediction there tells them."""
        return None

    def coupling(self, residual: Arrays, theta: PyTree) -> tuple[Arrays, Array] | None:
        """The information between each entry of θ and each prediction, and that within θ.

        None if there is none between them, as for any symmetric density of the residual.
        """
        return None

    def draw(self, residual: Arrays, theta: PyTree, seed: Array, stream: Array) -> Arrays | None:
        """New weighted data, or None if resampling the residuals serves."""
        return None

    def labels(self) -> Groups:
        """The groups within which whitened residuals have one distribution."""
        return Groups.of(None, None, None, self.datasets)

    def covariance_rows(self) -> tuple[Array, Array] | None:
        """If it estimates a covariance: how many rows there are, and how many of them that uses."""
        return None

    # Conveniences.

    def weighted_data(self) -> Arrays:
        return [weigh(dataset.y, dataset.weights) for dataset in self.datasets]

    def predictions(self, residual: Arrays) -> Arrays:
        return predictions_of(residual, self.weighted_data)

    @property
    def dtype(self) -> Any:
        return self.datasets[0].y.real.dtype

    @property
    def parts(self) -> int:
        return self.datasets[0].parts


class Binding(NamedTuple):
    """The data that one noise model describes."""

    datasets: list[Dataset]
    outline: PyTree  # the part of y that they form
    series: Array | None  # the fit's own group for each row, if it has any


class Known(NamedTuple):
    """What the user gave of Gaussian noise, if anything."""

    sigma: PyTree = None  # of each point
    cov: PyTree = None  # along the last axis


class Noise(eqx.Module):
    """The base class of noise models. Subclass it to describe independent noise of your own.

    Write `negative_log_density`, and for unknown parameters θ also `start` and `fitted`. θ is then
    re-estimated by Newton's method at every evaluation, and the model works with every kind of
    model, solver and uncertainty estimate. The methods get the weighted residual y − prediction:
    shaped like y, or flattened and joined if one object serves several datasets. For noise that
    depends on the prediction itself, write `negative_log_likelihood` instead.

    Here the standard deviation is σ·tᵖ, with σ and the power p unknown:

    >>> class PowerLaw(vp.Noise):
    ...     t: jax.Array
    ...     sigma: jax.Array | None = None
    ...     power: jax.Array | None = None
    ...
    ...     def start(self, residual):
    ...         return jnp.log(jnp.std(residual)), 0.0
    ...
    ...     def negative_log_density(self, residual, theta):
    ...         log_sigma, power = theta
    ...         sd = jnp.exp(log_sigma) * self.t**power
    ...         return -jax.scipy.stats.norm.logpdf(residual, scale=sd)
    ...
    ...     def fitted(self, theta):
    ...         return PowerLaw(self.t, jnp.exp(theta[0]), theta[1])
    >>> t = jnp.linspace(1, 10, 4000)
    >>> y = 2 * t + 0.1 * t**1.5 * jax.random.normal(jax.random.key(0), t.shape)
    >>> fit = vp.fit(lambda slope, t: slope * t, 1.0, y, t, noise=PowerLaw(t))
    >>> round(float(fit.noise.power), 1)
    1.5
    """

    def start(self, residual: Array) -> PyTree:
        """A first guess of θ, a pytree of unconstrained numbers. None if nothing is unknown."""
        return None

    def negative_log_density(self, residual: Array, theta: PyTree) -> Array:
        """−log p(r | θ) for each point, normalised, and twice differentiable in r and θ."""
        raise NotImplementedError(
            f"{type(self).__name__} must define negative_log_density or negative_log_likelihood."
        )

    def negative_log_likelihood(self, y: Array, prediction: Array, theta: PyTree) -> Array:
        """−log p(y | prediction, θ) for each point, for noise that depends on the prediction.

        By default it is `negative_log_density(y - prediction, theta)`. y and the prediction are
        real, and both are multiplied by any weights. It must be normalised, as a density or as a
        probability of whole numbers, because errors and the bootstrap sum over the values of y.
        It is summed over whole numbers if the data are whole and that sum is 1, and is integrated
        otherwise. The errors allow for θ being unknown.

        It may be NaN where a prediction is impossible. The start of a plain model must then avoid
        that, and a best fit on the very edge needs a bound to hold it.

        Here the standard deviation is an unknown share of the prediction:

        >>> class Relative(vp.Noise):
        ...     def start(self, residual):
        ...         return 0.0
        ...
        ...     def negative_log_likelihood(self, y, prediction, log_share):
        ...         sd = jnp.exp(log_share) * prediction
        ...         return -jax.scipy.stats.norm.logpdf(y, prediction, sd)
        >>> t = jnp.linspace(1, 100, 400)
        >>> y = 2 * t * (1 + 0.1 * jax.random.normal(jax.random.key(0), t.shape))
        >>> round(float(vp.fit(lambda slope, t: slope * t, 1.0, y, t, noise=Relative()).x), 1)
        2.0
        """
        return self.negative_log_density(y - prediction, theta)

    def fitted(self, theta: PyTree) -> "Noise":
        """What `fit.noise` should be, given the estimate of θ."""
        return self

    # For the built-in models.

    def _bind(self, data: Binding) -> Density | None:
        """Its density for these data. None has one made from the methods above."""
        return None

    @property
    def _has_one_unknown_level(self) -> bool:
        """Whether it asks for ordinary least squares."""
        return False

    @property
    def _couples_points(self) -> bool:
        return False

    def _known_covariance(self, dataset: Dataset) -> Known:
        """For a model that adjusts the data, and so does its own whitening."""
        return Known()


def per_group(value: Any, shape: tuple[int, ...], name: str, dtype: Any) -> Array:
    value = xp.asarray(value, dtype)
    if value.shape not in ((), shape):
        wanted = f" or have one entry for each of the {shape[0]} groups" if shape else ""
        raise ValueError(f"{name} must be a number{wanted}, got shape {value.shape}.")
    return xp.broadcast_to(value, shape)
