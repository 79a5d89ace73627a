"""The result of a fit."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._batch.each import ask_each, with_its_data
from varpro_jax._batch.stored import Checksums
from varpro_jax._jax.inputs import PyTree, as_floats, as_seed, is_traced, require_callable
from varpro_jax._jax.interpreter import to_host
from varpro_jax._jax.running import can_use_host, is_tracing, run
from varpro_jax._jax.source import Built
from varpro_jax._jax.trees import Packed
from varpro_jax._models.penalty import Penalty, with_weight
from varpro_jax._optimize.status import succeeded
from varpro_jax._problem.estimate import Inputs, Solved
from varpro_jax._problem.groups.grouping import Groups
from varpro_jax._result.new_args import at_args
from varpro_jax._result.new_groups import at_groups
from varpro_jax._result.pickling import reduced
from varpro_jax._result.tables import batch_summary, to_frame
from varpro_jax._search.record import Record
from varpro_jax._uncertainty import errors
from varpro_jax._uncertainty.bootstrap import Samples, bootstrap
from varpro_jax._uncertainty.derived import Derived, derived, trace_derived
from varpro_jax._uncertainty.errors import Errors, Interval, Parameters
from varpro_jax._uncertainty.low_rank import low_rank_stderr
from varpro_jax._uncertainty.population import random_effects
from varpro_jax._uncertainty.posterior import Fitted
from varpro_jax._uncertainty.profile import profile
from varpro_jax._uncertainty.statistics import deviance, effective_parameters, parameter_count
from varpro_jax._uncertainty.summary import Report, summary

P = ParamSpec("P")
T = TypeVar("T")


def _level(level: Any) -> Any:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must be a probability such as 0.95, got {level!r}.")
    return level


def _positive(count: Any, name: str) -> int:
    if not isinstance(count, numbers.Integral) or int(count) < 1:
        raise ValueError(f"{name} must be a positive integer, got {count!r}.")
    return int(count)


def _in_own_precision(method: Callable[P, T]) -> Callable[P, T]:
    """Run with `jax_enable_x64` as it was in the fit, which a worker process may not have set."""

    @functools.wraps(method)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        x64 = cast(Fit, arguments[0])._x64
        if x64 == jax.enable_x64.value or is_tracing():
            return method(*arguments, **keywords)
        with jax.enable_x64(x64):
            return method(*arguments, **keywords)

    return call


class Fit(eqx.Module):
    """The result of `vp.fit`. It is a pytree, so it can be returned from `jit` and `vmap`.

    The methods work on a batch of fits too, and `fits[i]` or `fits[i, j]` takes one from it. After
    a failure, x is the best point found, and derivatives and uncertainties are NaN. But if a
    parameter runs to infinity (`Status.DIVERGED`), only its own error is infinite.

    It can be copied, pickled and sent to another process. A model that `pickle` cannot store, such
    as a lambda, needs `cloudpickle`. If the model computes something else where the pickle is
    loaded, the attributes still hold, and the methods raise ValueError.

    Attributes:
        x: the estimate, shaped like x0.
        coef: the coefficients or gains, or None for a plain model.
        noise: the noise model, with maximum-likelihood values for what was left None.
        prediction: the model at x, shaped like y.
        residual: y − prediction. Both are None in a batch made with `keep_data=False`.
        rss: the sum of squared weighted residuals.
        log_likelihood: that of y, without any prior or penalty.
        rank: the rank of the basis, less coefficients held at a bound. There is one for each column
            of y if the columns have their own basis, weights or bounds. None for a plain model.
        noise_at_floor: whether a scale or dof was held at its least value, or a Poisson mean is
            zero in a bin that has counts.
        status: a `vp.Status`, as an integer array.
        steps: the number of steps taken.

    >>> t = jnp.linspace(0, 1, 6)
    >>> fit = vp.fit(lambda x, t: x[0] + x[1] * t, [0, 0], [0.1, 0.3, 0.9, 1.1, 1.7, 1.9], t)
    >>> print(fit.x.round(2), fit.stderr().x.round(2), f"{fit.predict(2.0):.1f}")
    [0.04 1.91] [0.08 0.14] 3.9
    """

    x: PyTree
    coef: PyTree
    noise: PyTree
    prediction: PyTree = eqx.field(repr=False)
    residual: PyTree = eqx.field(repr=False)
    rss: Array
    log_likelihood: Array
    rank: PyTree
    noise_at_floor: Array
    status: Array
    steps: Array
    _solved: Solved = eqx.field(repr=False)
    _built: Packed = eqx.field(repr=False)
    _search: Record | None = eqx.field(default=None, repr=False)
    _checksums: Checksums | None = eqx.field(default=None, repr=False)  # of data that are not kept
    _may_skip: bool = eqx.field(default=False, repr=False, static=True)
    _x64: bool = eqx.field(default_factory=lambda: jax.enable_x64.value, repr=False, static=True)

    @property
    def success(self) -> Array:
        """Whether the solve converged."""
        return succeeded(self.status)

    @property
    @_in_own_precision
    def penalty(self) -> Penalty | None:
        """The `vp.Penalty` of the model or the prior, with its weight filled in, or None."""
        given, found = self._inputs.objective.penalty, self._solved.weight
        return given if given is None or found is None else with_weight(given, found.value)

    @property
    def groups(self) -> Groups | None:
        """The groups, whose `.names` give their order in every result. None if there are none."""
        objective, x0 = self._inputs[:2]
        if objective.groups is not None:
            return Groups(objective.groups.names)
        if not objective.has_groups(x0):
            return None
        return Groups(tuple(range(self._solved.theta.ceiling.shape[-1])))

    @property
    def random(self) -> PyTree:
        """Like x0, with each `vp.Random` filled in and None elsewhere. None if there is none."""
        return self._run(random_effects) if self._solved.theta.has_effects else None

    @property
    def effective_parameters(self) -> Array:
        """The trace of the hat matrix ∂prediction/∂y, for the model linearised at the estimate.

        Without a penalty or prior it is the number of free, identifiable entries of x and coef.
        Where x is too large for a matrix, a value τ is a seeded estimate, good to √(τ / 8).
        """
        return self._run(effective_parameters)

    @property
    def deviance(self) -> Array:
        """Twice the log-likelihood ratio to a model that meets every point.

        That is χ² under known Gaussian errors, and the RSS under one unknown level. Other
        parameters of the noise are held at their estimates.
        """
        return self._run(deviance)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self)

    def __copy__(self) -> "Fit":
        return Packed.of(self).unpack()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        """Nothing in a fit can change, so a copy shares its arrays and its traced model."""
        return self.__copy__()

    @_in_own_precision
    def __getitem__(self, index: Any) -> "Fit":
        """One fit, or a part, of a batch. Any index of NumPy's applies to the batch's axes."""
        shape = self.status.shape
        if not shape:
            raise TypeError("This is one fit, not a batch. Its estimates are fit.x and fit.coef.")
        index = index if isinstance(index, tuple) else (index,)
        if not any(map(is_traced, jax.tree.leaves(index))):
            index = tuple(np.asarray(i) if np.ndim(i) and len(i) else i for i in index)
            try:  # JAX would take the nearest fit in place of one that is not there
                np.broadcast_to(0, shape)[index]
            except IndexError as error:
                raise IndexError(f"The fits have shape {shape}: {error}.") from None
        packed = Packed.of(self)
        on_host = can_use_host([*packed.dynamic, *jax.tree.leaves(index)])  # compiling nothing

        def part(leaf: Any) -> Any:
            whole = to_host(leaf) if on_host else jnp.asarray(leaf)
            return whole[*index, *[slice(None)] * (leaf.ndim - len(shape))]

        taken = [part(leaf) for leaf in packed.dynamic]
        fit = Packed(jax.device_put(taken) if on_host else taken, packed.static).unpack()
        return with_its_data(fit) if fit.prediction is None and not fit.status.ndim else fit

    @_in_own_precision
    def _each(self, function: Callable[..., Any], *batched: PyTree) -> Any:
        """`function(built, fitted, *batched)` for each fit of a batch."""
        return ask_each(self, function, *batched)

    def _run(self, algorithm: Callable[..., Any], *options: Any, solves: int = 1) -> Any:
        return self._each(lambda _, fitted: run(algorithm, fitted, *options, solves=solves))

    @_in_own_precision
    def _at_points(self, args: PyTree, groups: Any, *question: Any) -> Any:
        if self.groups is not None:
            return at_groups(self, args, groups, *question)
        if groups is not None:
            raise ValueError("groups= needs a fit that was made with groups.")
        return at_args(self, args, *question)

    def predict(self, args: PyTree = None, *, groups: Any = None) -> PyTree:
        """The fitted model at new `args`. None means those of the fit.

        In a fit with groups, `groups` is one of their names, or a name for each new point. Without
        it, new `args` give the population's curve, which has no random effects. If the columns of y
        have parameters of their own, they give a curve for each column.

        >>> line = vp.fit(lambda slope, t: slope * t, 1.0, [2.0, 4.0, 6.0], [1.0, 2.0, 3.0])
        >>> line.predict([10.0, 20.0]).round(4).tolist()
        [20.0, 40.0]
        """
        return self._at_points(args, groups, errors.predict)

    def stderr(self, rank: int | None = None, seed: int = 0) -> Errors:
        """Standard errors, as `.x` and `.coef`: the roots of the diagonal of `covariance`.

        An entry is infinite if the data do not determine it or it runs to infinity, and zero if a
        bound of its own holds it. For a complex entry, the real and imaginary parts hold the errors
        of those parts. The result unpacks as `x, coef`. Its `.noise` is like `fit.noise`, with the
        error of each attribute that was estimated, and None for the others.

        >>> fit = vp.fit(lambda level, _: jnp.full(8, level), 0.0, [1, 3, 1, 3, 1, 3, 1, 3])
        >>> print(f"{fit.noise.sigma:.2f} ± {fit.stderr().noise.sigma:.2f}")
        1.00 ± 0.25

        For a large x with a prior, `rank` asks for a seeded matrix-free approximation, which has no
        derivative. With `Prior(sigma=...)` it uses the `rank` directions that the data inform most,
        and overstates the errors if there are more. With other priors, and for coef, it uses `rank`
        draws from the posterior, so each error is itself uncertain by 1 / √(2 rank). It needs
        a prior, and no constraint other than `vp.Box`.
        """
        if rank is None:
            return self._run(errors.stderr)
        if self.groups is not None:
            raise ValueError("With groups, stderr() forms no large matrix, so it takes no rank.")
        count = _positive(rank, "rank")
        return self._each(lambda _, fitted: low_rank_stderr(fitted, count, as_seed(seed)))

    def covariance(self, joint: bool = False) -> Array:
        """The covariance (JᵀΣ⁻¹J + prior precision)⁻¹ of x, flattened; `joint` appends coef.

        Σ⁻¹ is the noise's expected information. A given sigma is taken as absolute, and an
        estimated Gaussian variance is multiplied by n / (n − p), where p is
        `effective_parameters`. A complex array takes its real parts first. An entry that the data
        do not determine has an infinite variance and NaN covariances.
        """
        return self._run(errors.covariance, bool(joint))

    def derived(self, fn: Callable[[PyTree, PyTree], PyTree]) -> Derived:
        """Any function `fn(x, coef)` of the estimates and its standard error: `(value, stderr)`.

        Both are shaped like the result of fn, which may be any pytree. The variance is g C gᵀ, for
        the gradient g and the joint covariance C, which is never formed. The error is infinite if
        the data do not determine the value. coef is None for a plain model.

        >>> t = jnp.linspace(0, 1, 6)
        >>> fit = vp.fit(lambda x, t: x[0] + x[1] * t, [0, 0], [0.1, 0.3, 0.9, 1.1, 1.7, 1.9], t)
        >>> area, error = fit.derived(lambda x, _: x[0] + x[1] / 2)
        >>> print(f"{area:.2f} ± {error:.2f}")
        1.00 ± 0.05
        """
        require_callable(fn, "fn", "fn(x, coef)")

        def one(built: Built, fitted: Fitted, coef: PyTree) -> Derived:
            return run(derived, fitted, trace_derived(fn, fitted.x, coef))

        return self._each(one, self.coef)

    def at_bound(self) -> Parameters:
        """Which entries, as boolean `.x` and `.coef`, are fixed or held by a constraint.

        Under `vp.Poisson`, a mean of zero counts is a constraint too.
        """
        return self._run(errors.at_bound)

    def interval(self, level: float = 0.95) -> Interval:
        """Intervals estimate ± t · stderr, as `(lower, upper)`, each with `.x` and `.coef`.

        t is Student's quantile for n − p if Gaussian variances were estimated, else the normal one.
        """
        return self._run(errors.interval, _level(level))

    def profile(self, level: float = 0.95) -> Interval:
        """Profile-likelihood intervals for x: `(lower, upper)`, each shaped like x.

        Each end is where the deviance, with all else fitted again, reaches t² for the t of
        `interval`. It is a bound or infinity if that comes first, and NaN if the refits fail. It
        comes from a search, which has no derivative. It takes no constraint other than `vp.Box`.
        """
        return self._run(profile, _level(level), solves=self._solved.gradient.shape[-1])

    @_in_own_precision
    def band(
        self,
        args: PyTree = None,
        level: float = 0.95,
        kind: Literal["confidence", "prediction"] = "confidence",
        sigma: PyTree = None,
        *,
        groups: Any = None,
    ) -> Interval:
        """A pointwise band `(lower, upper)` around `predict(args, groups=groups)`.

        It comes from the delta method. A confidence band holds the true curve, and a prediction
        band a new observation. Where the noise differs from point to point, the latter needs
        `sigma`, its standard deviation at the new points.
        """
        if kind not in ("confidence", "prediction"):
            raise ValueError(f"kind must be 'confidence' or 'prediction', got {kind!r}.")
        if sigma is not None and kind == "confidence":
            raise ValueError("sigma belongs to a band of kind='prediction'.")
        options = _level(level), kind == "prediction", as_floats(sigma)
        return self._at_points(args, groups, errors.band, *options)

    def bootstrap(self, samples: int = 200, seed: int = 0) -> Samples:
        """Refits to resampled data: `.x`, `.coef` and `.success`, with a new first axis.

        Whitened residuals are drawn with replacement within each dataset and group, given random
        signs and scaled by √(n / (n − p)). So it assumes symmetric noise. Where the noise
        depends on the prediction, as for counts, new data are drawn from it. A failed refit is NaN.
        """
        self._inputs.objective.as_model()  # refuses an implicit model
        count = _positive(samples, "samples")
        return self._run(bootstrap, count, as_seed(seed), solves=count // 4)

    @_in_own_precision
    def aic(self) -> Array:
        """Akaike's criterion 2k − 2 log L, where k is `effective_parameters` plus the noise's."""
        return 2 * self._run(parameter_count) - 2 * self.log_likelihood

    def summary(self) -> str:
        """A short report to print, outside `jit`. For a batch: counts by status, and quantiles."""
        self._require_concrete("summary")
        return self._report().text()

    @_in_own_precision
    def to_frame(self) -> Any:
        """The estimates and their standard errors as a pandas table, outside `jit`.

        One fit has a row for each entry of x and coef and each estimate of the noise, named as in
        `summary`. A batch has a row for each fit. Its columns are each entry and its error, `rss`,
        `log_likelihood`, `steps`, the name of the `status`, and then the noise's estimates and
        errors. A complex entry has a real and an imaginary part.

        >>> t, y = jnp.linspace(0, 1, 6), [0.1, 0.3, 0.9, 1.1, 1.7, 1.9]
        >>> vp.fit(lambda x, t: x["a"] + x["b"] * t, {"a": 0, "b": 0}, y, t).to_frame().round(2)
                     estimate  stderr
        parameter...
        x['a']           0.04    0.08
        x['b']           1.91    0.14
        noise.sigma      0.10    0.03
        """
        self._require_concrete("to_frame")
        return to_frame(self)

    def _require_concrete(self, method: str) -> None:
        if is_traced(self.status):
            raise TypeError(
                f"{method} works only outside jit, vmap and grad. Return the fit first."
            )

    @_in_own_precision
    def _report(self) -> Report:
        return batch_summary(self) if self.status.ndim else summary(self, self._fitted)

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._built.unpack().source, self.x, self._solved, self.status)

    @property
    def _inputs(self) -> Inputs:
        return self._built.unpack().inputs[0]

    def _repr_html_(self) -> str | None:
        """The summary as a table, for notebooks."""
        return None if is_traced(self.status) else self._report().html()
