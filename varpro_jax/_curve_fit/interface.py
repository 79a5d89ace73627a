"""`curve_fit`: SciPy's interface."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from varpro_jax._curve_fit import arguments as read
from varpro_jax._curve_fit.curve import Answer, Curve
from varpro_jax._curve_fit.formula import Function
from varpro_jax._jax.inputs import as_floats, is_array, is_numeric, is_traced, require_callable
from varpro_jax._jax.running import HOST_ONLY, is_tracing
from varpro_jax._jax.trees import as_function
from varpro_jax._noise.base import Noise
from varpro_jax._noise.gaussian import Gaussian
from varpro_jax._noise.losses import LOSSES, Loss
from varpro_jax._optimize.solvers.base import as_count
from varpro_jax._optimize.status import Status, describe_runaway
from varpro_jax._search.search import require_switch
from varpro_jax._uncertainty.summary import UNDETERMINED_ADVICE

# The words of `fit` in a status's message, with those of this interface.
_WORDS = {
    "max_steps": "maxfev",
    "a vp.Box": "bounds",
    "keep x": "keep the parameters",
    "depends on x": "depends on its parameters",
}


def _warn(message: str) -> None:
    from varpro_jax._curve_fit.covariance_warning import CovarianceWarning

    warnings.warn(message, CovarianceWarning, stacklevel=4)


def _noise(loss: Any, f_scale: Any, noise: Noise | None) -> Noise | None:
    if loss is None or (isinstance(loss, str) and loss == "linear"):
        return noise
    if noise is not None:
        raise ValueError("Give either loss or noise, not both.")
    if not is_traced(f_scale) and not 0 < f_scale < np.inf:
        raise ValueError(f"f_scale must be positive and finite, got {f_scale!r}.")
    if callable(loss):
        if is_tracing():
            raise TypeError("A function as loss needs an eager call. Subclass vp.Noise instead.")
        return Loss(as_function(loss), as_floats(f_scale), HOST_ONLY)
    if loss not in LOSSES:
        raise ValueError(
            f"loss must be 'linear', one of {list(LOSSES)} or a function, got {loss!r}."
        )
    return Loss(as_function(LOSSES[loss]), as_floats(f_scale))


def _information(found: Answer, method: str | None) -> dict[str, Any]:
    information = {"nfev": found.steps + 1, "fvec": found.residual}
    if found.jacobian is not None and method in (None, "lm") and not is_traced(found.status):
        q, r, pivots = scipy.linalg.qr(found.jacobian, mode="economic", pivoting=True)
        fjac = np.zeros(found.jacobian.shape[::-1], r.dtype)
        fjac[:, : len(r)] = r.T
        information |= {"fjac": fjac, "ipvt": pivots, "qtf": q.conj().T @ found.residual}
    return information


def _checked(found: Answer, names: list[str]) -> Answer:
    """The answer of an eager call in NumPy, or the error or warning that it calls for."""
    status = Status(int(found.status))
    if status not in (Status.CONVERGED, Status.DIVERGED):
        advice = status.message
        for ours, scipys in _WORDS.items():
            advice = advice.replace(ours, scipys)
        raise RuntimeError(f"Optimal parameters not found: {status.name}. {advice}")
    covariance, is_runaway = np.array(found.covariance), np.asarray(found.runaway) != 0
    if status == Status.DIVERGED:
        _warn(
            f"{describe_runaway(found.runaway, names.__getitem__)} The fit improves all the way "
            "there, so the value returned is arbitrary and its variance is infinite. Bound it, or "
            "fit the simpler model that is the limit."
        )
        covariance[is_runaway], covariance[:, is_runaway] = np.nan, np.nan
        covariance[is_runaway, is_runaway] = np.inf
    if loose := np.flatnonzero(~np.isfinite(np.diagonal(covariance)) & ~is_runaway).tolist():
        _warn(
            "Covariance of the parameters could not be estimated. The data do not determine the "
            f"parameters at {loose}: {', '.join(names[i] for i in loose)}. {UNDETERMINED_ADVICE}"
        )
    if np.isinf(np.diagonal(covariance)).all():
        covariance[:] = np.inf
    parameters, residual = np.array(found.parameters), np.array(found.residual)
    return found._replace(
        parameters=parameters, covariance=covariance, residual=residual, steps=int(found.steps)
    )


def _read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Any, Any]:
    """As arrays, but for a table or another object in xdata, which f gets as it is, as in SciPy."""
    x, y, sigma = read.read_xdata(xdata), read.as_numbers(ydata), read.as_numbers(sigma)
    if not is_array(y) or not is_numeric(y):
        raise TypeError("ydata must be an array. The call is curve_fit(f, xdata, ydata, p0).")
    is_own = not isinstance(xdata, list | tuple | range) and not is_array(xdata)
    if nan_policy == "omit":
        x, y, sigma, kept = read.without_nan(x, y, sigma)
        is_own = is_own and hasattr(xdata, "iloc")
        xdata, ydata = xdata.iloc[kept] if is_own else x, y
    if y.size == 0:
        raise ValueError("ydata is empty.")
    if nan_policy == "raise" or check_finite is not False:
        read.check_finite_values("xdata", x, xdata, nan_policy)
    read.check_finite_values("ydata", y, ydata, nan_policy)
    if sigma is not None and y.ndim:
        read.check_sigma(sigma, y)
    return xdata if is_own else x, y, sigma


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
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    maxfev: int | None = None,
    noise: Noise | None = None,
    search: bool | None = None,
    **others: Any,
) -> tuple[Any, ...]:
    """Fit ydata ≈ f(xdata, *p) and return `popt, pcov`, as `scipy.optimize.curve_fit` does.

    f may be written with NumPy, SciPy, plain Python or `jax.numpy`. The parameters that it is
    linear in are projected out, so their starts do not matter. Derivatives are exact where JAX can
    trace f, and otherwise come from `jac` or from central differences.

    An eager call computes in float64 whatever JAX's setting is, returns NumPy arrays, and raises
    RuntimeError if the fit fails. A parameter whose best value is infinite gets a warning and an
    infinite variance. Under `jit`, `vmap` or `grad`, f must use `jax.numpy`, and a failed fit
    returns NaN.

    Args:
        f: the model `f(xdata, *p)`, with one argument for each of the k parameters.
        xdata: the predictor, which is passed on to f.
        ydata: the data (n,).
        p0: the start (k,). None means ones or, as in SciPy, a point inside the bounds.
        sigma: the standard deviations of ydata, or its covariance matrix. Infinity deletes a point.
        absolute_sigma: if False, pcov is scaled so that the reduced χ² is 1.
        check_finite: False skips the check of xdata. That of ydata is always made.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`. Unlike in SciPy, a parameter that a
            bound holds has zero variance, equal bounds fix one, and p0 is moved inside.
        jac: `jac(xdata, *p)`, of shape (n, k). It is used if JAX cannot trace f.
        full_output: also return `infodict`, `mesg` and `ier`. "nfev" counts evaluations of f
            with its Jacobian.
        nan_policy: "omit" deletes points where xdata or ydata is NaN, in an eager call.
        maxfev: most such evaluations. `max_nfev` is the same.
        noise: a noise model such as `vp.StudentT()`. A `sigma` then gives relative weights.
        search: True looks for the best minimum, with p0 as one candidate, and False never does.
            None searches if p0 is not given and the first fit fails or leaves structure in the
            residual. Under `jit`, `vmap` or `grad`, None does not search, to keep compiling short.
        others: `loss` and `f_scale` give SciPy's robust objectives. `epsfcn` is the relative noise
            in the values of f. It is seldom needed, as that noise is measured.

    These options cannot change the minimum, and are ignored: `method`, a `jac` that names a kind
    of differences, `ftol`, `xtol`, `gtol`, `x_scale`, `diag`, `factor`, `diff_step`,
    `tr_solver`, `tr_options`, `jac_sparsity`, `verbose` and `workers`. The method is always
    Levenberg–Marquardt, solved to about ten digits.

    >>> t = jnp.linspace(0, 4, 30)
    >>> def decay(t, size, rate, floor):
    ...     return size * jnp.exp(-rate * t) + floor
    >>> popt, pcov = vp.curve_fit(decay, t, decay(t, 5000, 1.3, 20))
    >>> popt.round(3).tolist()
    [5000.0, 1.3, 20.0]
    >>> def peak(t, height, centre, width):
    ...     return height * jnp.exp(-(((t - centre) / width) ** 2))
    >>> vp.curve_fit(peak, 600 + t, peak(t, 7, 2.5, 0.3))[0].round(3).tolist()
    [7.0, 602.5, 0.3]
    """
    require_callable(f, "f", "f(xdata, *parameters)")
    maxfev = others.pop("max_nfev", None) or maxfev
    loss, f_scale = others.pop("loss", None), others.pop("f_scale", 1.0)
    epsfcn = float(others.pop("epsfcn", None) or 0)
    read.check_options(method, jac, nan_policy, others)
    if callable(jac) and others.get("col_deriv"):
        jac = functools.partial(lambda rows, *arguments: np.transpose(rows(*arguments)), jac)
    if search is not None or p0 is not None:
        search = require_switch(False if search is None else search)
    with jax.enable_x64(not is_tracing() or jax.enable_x64.value):
        xdata, ydata, sigma = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
        is_covariance = read.is_covariance(sigma, ydata)
        if noise is not None and (absolute_sigma or is_covariance):
            raise ValueError(
                "With noise, sigma can only be relative weights. Give noise the scale."
            )
        noise = _noise(loss, f_scale, noise) or (Gaussian(1.0) if absolute_sigma else None)
        p0 = read.as_numbers(p0)
        names = read.parameter_names(f, p0)
        limits = read.read_bounds(bounds, names)
        is_lm = method == "lm" or (method is None and not read.restricts(*limits))
        if is_lm and ydata.ndim and ydata.size < len(names):  # SciPy's other methods allow it
            raise TypeError(
                f"The number of func parameters={len(names)} must not exceed the number of data "
                f"points={ydata.size}."
            )
        whitening = read.whitening_of(sigma) if is_covariance else None
        jac = as_function(jac) if callable(jac) else None
        curve = Curve(
            function=Function(as_function(f), jac, ydata.shape, whitening, limits, epsfcn),
            names=names,
            xdata=xdata,
            ydata=whitening @ ydata.ravel() if is_covariance else ydata,
            start=read.default_start(*limits) if p0 is None else p0.ravel(),
            sigma=None if is_covariance else sigma,
            noise=noise,
            is_absolute=bool(absolute_sigma),
            max_steps=as_count(maxfev, "maxfev") if maxfev else None,
            with_jacobian=bool(full_output),
        )
        found = curve.answer(search)
    if is_traced(found.status):
        success = found.status == Status.CONVERGED
        found, message = found._replace(parameters=jnp.where(success, found.parameters, np.nan)), ""
    else:
        message = Status(int(found.status)).message
        if not is_traced(found.parameters):
            found = _checked(found, names)
    if not full_output:
        return found.parameters, found.covariance
    return found.parameters, found.covariance, _information(found, method), message, 1
