"""`curve_fit`: SciPy's interface."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._fitting.fit import fit
from varpro_jax._fitting.result import Fit
from varpro_jax._linalg.dense import sum_of_squares
from varpro_jax._linalg.inputs import as_args, as_floats, is_array, is_traced, require_callable
from varpro_jax._linalg.staging import as_function, compiled
from varpro_jax._models.separable import Separable
from varpro_jax._models.separation import separate
from varpro_jax._noise.base import Noise
from varpro_jax._noise.gaussian import Gaussian
from varpro_jax._optimize.constraints import Box
from varpro_jax._optimize.solvers.base import as_count
from varpro_jax._optimize.solvers.damped import LevenbergMarquardt
from varpro_jax._optimize.status import ConvergenceWarning, Status

_INSTEAD = {
    "jac": "Derivatives are exact and automatic, so leave it out.",
    "method": "The method is Levenberg–Marquardt, with bounds too. vp.fit takes other solvers.",
    "loss": "For outliers, pass noise=vp.StudentT().",
    "f_scale": "For outliers, pass noise=vp.StudentT(), which estimates the scale.",
    "x_scale": "The steps do not depend on units, so leave it out.",
}
_TOLERANCES = "It solves to about ten digits. For fewer, give vp.fit a solver with rtol."


class _Spread(eqx.Module):
    f: Callable[..., Any]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, parameters: tuple[Array, ...], xdata: Any) -> Array:
        values = jnp.asarray(as_floats(self.f(xdata, *parameters)))
        if values.shape not in (self.shape, ()):
            raise ValueError(
                f"f(xdata, ...) returned shape {values.shape}, but ydata has shape {self.shape}."
            )
        return jnp.broadcast_to(values, self.shape)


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


@compiled
def _answer(found: Fit, order: Array, weights: Any, rescale: bool) -> tuple[Array, Array, Array]:
    values = found.x if found.coef is None else jnp.concatenate([found.x, found.coef])
    covariance, white = found.covariance(joint=found.coef is not None), -found.residual
    if weights is not None:
        white = white * weights
    elif getattr(found.noise, "cov", None) is not None:
        white = jnp.linalg.solve(jnp.linalg.cholesky(found.noise.cov), white)
    if rescale:
        spare = white.size - values.size
        covariance *= sum_of_squares(white) / spare if spare > 0 else jnp.inf
    return jnp.where(found.success, values[order], jnp.nan), covariance[order][:, order], white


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

    parts = separate(_Spread(as_function(f), ydata.shape), tuple(start), xdata)
    linear, model = np.array(parts._split.is_linear), parts.model
    lower, upper = _bounds(bounds, len(start))
    if _restricts(lower[linear], upper[linear]):
        model = Separable(model.basis, model.offset, lower[linear], upper[linear])
    box = (
        Box(lower[~linear], upper[~linear]) if _restricts(lower[~linear], upper[~linear]) else None
    )
    noise, weights = _noise_and_weights(sigma, absolute_sigma, noise, ydata)
    solver = LevenbergMarquardt(max_steps=as_count(maxfev, "maxfev")) if maxfev else None
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = fit(model, parts.x0, ydata.ravel(), xdata, noise, weights, None, box, solver)

    order = np.argsort(np.argsort(linear, kind="stable"))
    is_matrix = np.shape(sigma) == (ydata.size, ydata.size)
    scales = 1 / noise.sigma if absolute_sigma and not is_matrix else weights
    popt, pcov, white = _answer(found, order, scales, is_matrix and not absolute_sigma)
    steps: Any = found.steps + 1
    message = ""
    if not is_traced(popt):
        status = Status(int(found.status))
        if status != Status.CONVERGED:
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
    return (popt, pcov, {"nfev": steps, "fvec": white}, message, 1) if full_output else (popt, pcov)
