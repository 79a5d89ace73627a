"""`curve_fit`: SciPy's interface."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import (
    as_args,
    as_floats,
    is_array,
    is_traced,
    real_dtype,
    require_callable,
)
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.program import Program, trace
from varpro_jax._jax.running import run
from varpro_jax._jax.source import Source, build
from varpro_jax._jax.trees import Node, static
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import matmul, sum_of_squares
from varpro_jax._linalg.factorizations import inverse_cholesky
from varpro_jax._models.linearity import linear_entries
from varpro_jax._models.separable import Separable
from varpro_jax._models.separation import Split
from varpro_jax._noise.base import Noise
from varpro_jax._noise.gaussian import Gaussian
from varpro_jax._optimize.constraints import Box
from varpro_jax._optimize.loop import Task
from varpro_jax._optimize.solvers.base import as_count
from varpro_jax._optimize.solvers.damped import LevenbergMarquardt
from varpro_jax._optimize.status import Status, raise_for_bad_values, raise_for_cause
from varpro_jax._problem.estimate import Inputs, estimate, fit_task
from varpro_jax._problem.objective import objective
from varpro_jax._uncertainty.posterior import Fitted, Posterior

_INSTEAD = {
    "jac": "Derivatives are exact and automatic, so leave it out.",
    "method": "The method is Levenberg–Marquardt, with bounds too. vp.fit takes other solvers.",
    "loss": "For outliers, pass noise=vp.StudentT().",
    "f_scale": "For outliers, pass noise=vp.StudentT(), which estimates the scale.",
    "x_scale": "The steps do not depend on units, so leave it out.",
}
_TOLERANCES = "It solves to about ten digits. For fewer, give vp.fit a solver with rtol."


class _Formula(Node):
    """The user's f, traced, as the basis or the offset of a separable model."""

    program: Program
    is_linear: tuple[bool, ...] = static()
    part: str = static()

    def __call__(self, nonlinear: Array, xdata: Any) -> Array:
        layout = Coordinates.of((0.0,) * len(self.is_linear), nonlinear.dtype)
        split = Split(lambda p, xdata: self.program(xdata, p), layout, self.is_linear)
        return getattr(split, self.part)(nonlinear, xdata)


def _traced(f: Callable[..., Any], xdata: Any, start: Any, ydata: Any) -> Program:
    def values(xdata: Any, parameters: tuple[Array, ...]) -> Array:
        found = jnp.asarray(as_floats(f(xdata, *parameters)))
        if found.shape not in (ydata.shape, ()):
            raise ValueError(
                f"f(xdata, ...) returned shape {found.shape}, but ydata has shape {ydata.shape}."
            )
        return jnp.broadcast_to(found, ydata.shape)

    return trace(values, xdata, (jax.ShapeDtypeStruct((), real_dtype(start, ydata)),) * len(start))


def _start(f: Callable[..., Any], p0: Any) -> Any:
    if p0 is not None:
        p0 = as_floats(list(p0) if isinstance(p0, tuple) else p0)
        return p0.ravel() if is_array(p0) else np.atleast_1d(p0)
    kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1:
        raise ValueError("Give p0: the signature of f does not say how many parameters it has.")
    return np.ones(count, jnp.result_type(float))


def _bounds(bounds: Any, count: int) -> list[Any]:
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(pair) != 2:
        raise ValueError("bounds must be a pair (lower, upper), not a pair for each parameter.")
    sides = [as_floats(list(side) if isinstance(side, tuple) else side) for side in pair]
    if any(np.shape(side) not in ((), (1,), (count,)) for side in sides):
        raise ValueError(
            f"Each of the bounds must be one number or {count}, one for each parameter."
        )
    return [(jnp if is_traced(side) else np).broadcast_to(side, count) for side in sides]


def _restricts(lower: Any, upper: Any) -> bool:
    return (
        is_traced(lower) or is_traced(upper) or bool(np.any((lower != -np.inf) | (upper != np.inf)))
    )


def _without_nan(xdata: Any, ydata: Any, sigma: Any) -> tuple[Any, Any, Any]:
    if any(map(is_traced, (xdata, ydata))) or np.shape(xdata)[-1:] != np.shape(ydata):
        raise ValueError(
            "nan_policy='omit' needs an eager call, a vector ydata, and the points along the last "
            "axis of xdata. vp.fit has no such limits."
        )
    xdata, ydata = np.asarray(xdata), np.asarray(ydata)
    kept = ~(np.isnan(ydata) | np.isnan(xdata).reshape(-1, len(ydata)).any(axis=0))
    if np.ndim(sigma) and set(np.shape(sigma)) == {len(ydata)}:
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    return xdata[..., kept], ydata[kept], sigma


def _noise_and_weights(sigma: Any, absolute: bool, noise: Any, y: Any) -> tuple[Any, Any]:
    if noise is not None and (absolute or np.shape(sigma) == (y.size, y.size) != y.shape):
        raise ValueError("With noise, sigma can only be relative weights. Give noise the scale.")
    if sigma is None:
        return Gaussian(1.0) if absolute else noise, None
    if np.shape(sigma) == (y.size, y.size):
        return Gaussian(cov=sigma), None
    if np.shape(sigma) not in ((), (1,), y.shape):
        raise ValueError(f"sigma must have shape {y.shape} or {2 * (y.size,)}, got {sigma.shape}.")
    if not is_traced(sigma) and not np.all(np.asarray(sigma) > 0):
        raise ValueError("sigma must be positive.")
    sigma = sigma.ravel() if np.ndim(sigma) else sigma
    return (Gaussian(sigma), None) if absolute else (noise, 1 / sigma)


def _answer(source: Source, order: Array, weights: Any, rescale: bool) -> tuple[Array, ...]:
    found = estimate(source)
    values = found.x if found.coef is None else xp.concatenate([found.x, found.coef])
    posterior = Posterior(Fitted(source, found.x, found.solved, found.status))
    covariance, white = posterior.covariance(found.coef is not None), -found.residual
    if weights is not None:
        white = white * weights
    elif getattr(found.noise, "cov", None) is not None:
        white = matmul(inverse_cholesky(found.noise.cov), white)
    if rescale:
        spare = white.size - values.size
        covariance = covariance * (sum_of_squares(white) / spare if spare > 0 else np.inf)
    values = xp.where(found.status == Status.CONVERGED, values, np.nan)
    return values[order], covariance[order][:, order], white, found.status, found.steps


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    maxfev: int | None = None,
    noise: Noise | None = None,
    **others: Any,
) -> tuple[Any, ...]:
    """Fit ydata ≈ f(xdata, *p) and return `popt, pcov`, as `scipy.optimize.curve_fit` does.

    The parameters that `vp.separate` proves linear are projected out, so their starts do not
    matter. Write f with `jax.numpy`. An eager call returns NumPy arrays, and raises RuntimeError
    if the fit fails. Under `jit`, `vmap` or `grad`, a failed fit returns NaN.

    Args:
        p0: the start (k,). None means all ones.
        sigma: the standard deviations of ydata, or its covariance matrix.
        absolute_sigma: if False, pcov is scaled so that the reduced χ² is 1.
        check_finite: False skips the check of xdata. That of ydata is always made.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`. Unlike in SciPy, a parameter that a
            bound holds has zero variance, equal bounds fix one, and p0 is moved inside.
        full_output: also return `infodict` with "nfev" and "fvec", `mesg` and `ier`.
        nan_policy: "omit" deletes points where xdata or ydata is NaN, in an eager call.
        maxfev: most evaluations, each with its Jacobian. `max_nfev` is the same.
        noise: a noise model such as `vp.StudentT()`. A `sigma` then gives relative weights.

    SciPy's other options are refused by name.

    >>> t = jnp.linspace(0, 4, 30)
    >>> def decay(t, size, rate, floor):
    ...     return size * jnp.exp(-rate * t) + floor
    >>> popt, pcov = vp.curve_fit(decay, t, decay(t, 5000, 1.3, 20))
    >>> popt.round(3).tolist()
    [5000.0, 1.3, 20.0]
    """
    require_callable(f, "f", "f(xdata, *parameters)")
    maxfev = others.pop("max_nfev", maxfev)
    given = {"jac": jac, "method": None if method == "lm" else method, **others}
    for name in (name for name, value in given.items() if value is not None):
        advice = _TOLERANCES if name.endswith("tol") else _INSTEAD.get(name, "")
        raise TypeError(f"vp.curve_fit does not take the option {name}. {advice}".strip())
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', got {nan_policy!r}.")
    start, xdata = _start(f, p0), as_args(xdata)
    if isinstance(xdata, tuple | list) and len({np.shape(row) for row in xdata}) == 1:
        xdata = (jnp if any(map(is_traced, xdata)) else np).array(xdata)
    xdata = as_floats(xdata) if is_array(xdata) else xdata
    ydata, sigma = (as_floats(list(v) if isinstance(v, tuple) else v) for v in (ydata, sigma))
    if not is_array(ydata):
        raise TypeError("ydata must be an array. The call is curve_fit(f, xdata, ydata, p0).")
    if nan_policy == "omit":
        xdata, ydata, sigma = _without_nan(xdata, ydata, sigma)
    is_checked = check_finite is not False and is_array(xdata) and not is_traced(xdata)
    if is_checked and xdata.dtype.kind == "f" and not np.all(np.isfinite(xdata)):
        raise ValueError("xdata is NaN or infinite. To leave NaN out, pass nan_policy='omit'.")
    if ydata.size < len(start):
        raise TypeError(f"There are {len(start)} parameters, but only {ydata.size} points.")

    program = _traced(f, xdata, start, ydata)
    is_linear = linear_entries(program.code, len(start))
    linear, model = np.array(is_linear), _Formula(program, is_linear, "offset")
    lower, upper = _bounds(bounds, len(start))
    if linear.any():
        limits = (lower[linear], upper[linear]) if _restricts(lower[linear], upper[linear]) else ()
        model = Separable(_Formula(program, is_linear, "basis"), model, *limits)
    box = (
        Box(lower[~linear], upper[~linear]) if _restricts(lower[~linear], upper[~linear]) else None
    )
    noise, weights = _noise_and_weights(sigma, absolute_sigma, noise, ydata)
    solver = LevenbergMarquardt(max_steps=as_count(maxfev, "maxfev")) if maxfev else None
    reduced = objective(model, ydata.ravel(), xdata, noise, weights)
    source = build(fit_task, Inputs(reduced, start[~linear], box, solver)).source
    raise_for_bad_values(source)

    order = np.argsort(np.argsort(linear, kind="stable"))
    is_matrix = np.shape(sigma) == (ydata.size, ydata.size)
    scales = 1 / noise.sigma if absolute_sigma and not is_matrix else weights
    popt, pcov, white, status, steps = run(
        _answer, source, order, scales, is_matrix and not absolute_sigma
    )
    message = ""
    if not is_traced(popt):
        status = Status(int(status))
        if status != Status.CONVERGED:
            raise_for_cause(source, Task.diagnose)
            advice = status.message.replace("max_steps", "maxfev").replace("a vp.Box", "bounds")
            raise RuntimeError(f"Optimal parameters not found: {status.name}. {advice}")
        popt, pcov, white = jax.tree.map(np.array, (popt, pcov, white))
        steps = int(steps)
        message = status.message
        if not np.all(np.isfinite(pcov)):
            loose = np.flatnonzero(~np.isfinite(np.diagonal(pcov))).tolist()
            warnings.warn(
                f"The data do not determine the parameters at {loose}.", RuntimeWarning, 2
            )
    return (
        (popt, pcov, {"nfev": steps + 1, "fvec": white}, message, 1)
        if full_output
        else (popt, pcov)
    )
