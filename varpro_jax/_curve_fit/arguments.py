"""The arguments of `curve_fit`, read as SciPy reads them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from varpro_jax._jax.checks import Check, raise_first
from varpro_jax._jax.inputs import as_args, as_floats, is_array, is_numeric, is_traced
from varpro_jax._jax.running import is_tracing
from varpro_jax._optimize.constraints import bounds_check

# These steer SciPy's solvers, but cannot move the minimum.
_IGNORED = frozenset(
    """ftol xtol gtol factor diag col_deriv x_scale diff_step tr_solver tr_options
    jac_sparsity verbose workers""".split()  # noqa: SIM905
)


def as_numbers(value: Any) -> Any:
    """An array, or None. Outside a transformation it is NumPy's, in double precision."""
    if value is None:
        return None
    value = as_floats(list(value) if isinstance(value, tuple) else value)
    if is_tracing():
        return value if is_array(value) or not is_numeric(value) else jnp.asarray(value)
    if not is_numeric(value) and not (is_array(value) and value.dtype == bool):
        return np.asarray(value, float) if isinstance(value, list) and not value else value
    value = np.asarray(value)
    return value.astype(complex if value.dtype.kind == "c" else float, copy=False)


def check_options(method: Any, jac: Any, nan_policy: Any, others: dict[str, Any]) -> None:
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"method must be None, 'lm', 'trf' or 'dogbox', got {method!r}.")
    if not callable(jac) and jac not in (None, "2-point", "3-point", "cs"):
        raise ValueError(f"jac must be a function, '2-point', '3-point' or 'cs', got {jac!r}.")
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {nan_policy!r}."
        )
    for name in others.keys() - _IGNORED:
        if others[name] is not None:
            advice = " Bind other arguments of f with functools.partial." if "args" in name else ""
            raise OptionError(f"vp.curve_fit does not take the option {name}.{advice}")


class OptionError(TypeError, ValueError):
    """SciPy raises the one or the other for an option that it does not take."""


def parameter_names(f: Callable[..., Any], p0: Any) -> list[str]:
    """As f names them, or else by their places. There is one for each parameter."""
    try:
        arguments = list(inspect.signature(f).parameters.values())[1:]
    except (TypeError, ValueError):  # a compiled function may have no signature
        arguments = []
    names = [own.name for own in arguments if own.kind <= own.POSITIONAL_OR_KEYWORD]
    if p0 is None and not names:
        raise ValueError("Give p0: the signature of f does not say how many parameters it has.")
    count = len(names) if p0 is None else np.size(p0)
    return names[:count] + [f"p[{i}]" for i in range(len(names), count)]


def read_bounds(bounds: Any, names: list[str]) -> tuple[Any, Any]:
    count = len(names)
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(pair) != 2:
        raise ValueError("bounds must be a pair (lower, upper), not a pair for each parameter.")
    sides = [side if isinstance(side, float) else as_numbers(side) for side in pair]
    if any(np.shape(side) not in ((), (1,), (count,)) for side in sides):
        raise ValueError(
            f"Each of the bounds must be one number or {count}, one for each parameter."
        )
    lower, upper = (side + np.zeros(count, getattr(side, "dtype", float)) for side in sides)
    raise_first([bounds_check(lower, upper, names.__getitem__)])
    return lower, upper


def default_start(lower: Any, upper: Any) -> Any:
    """Ones, or the middle between two bounds, or 1 inside a single bound."""
    space = jnp if is_traced(lower) or is_traced(upper) else np
    has_lower, has_upper = space.isfinite(lower), space.isfinite(upper)
    low, high = space.where(has_lower, lower, 0), space.where(has_upper, upper, 0)
    start = space.where(has_upper, space.where(has_lower, (low + high) / 2, high - 1), low + 1)
    return start.astype(jnp.result_type(float))


def restricts(lower: Any, upper: Any, places: Any = slice(None)) -> bool:
    """Whether the bounds may restrict any of the parameters at these places."""
    if is_traced(lower) or is_traced(upper):
        return True
    return bool(np.asarray((lower != -np.inf) | (upper != np.inf))[places].any())


def read_xdata(xdata: Any) -> Any:
    """Lists, tuples and arrays of numbers become one float array. A frame keeps its columns."""
    if type(xdata) is not np.ndarray or xdata.dtype != float:
        xdata = as_args(xdata)
    is_sequence = isinstance(xdata, tuple | list) and all(is_numeric(row) for row in xdata)
    if is_sequence and len({np.shape(row) for row in xdata}) <= 1:
        xdata = (jnp if any(map(is_traced, xdata)) else np).array(xdata)
    return as_numbers(xdata) if is_array(xdata) and xdata.dtype != bool else xdata


def without_nan(xdata: Any, ydata: Any, sigma: Any) -> tuple[Any, Any, Any, Any]:
    """Also gives which points are kept."""
    is_frame = isinstance(xdata, dict)
    predictors = np.array(list(xdata.values())) if is_frame and not is_tracing() else xdata
    if any(map(is_traced, (xdata, ydata))) or np.shape(predictors)[-1:] != np.shape(ydata):
        raise ValueError(
            "nan_policy='omit' needs an eager call, a vector ydata, and the points along the last "
            "axis of xdata. vp.fit has no such limits."
        )
    predictors, ydata = np.asarray(predictors), np.asarray(ydata)
    kept = ~(np.isnan(ydata) | np.isnan(predictors).reshape(-1, len(ydata)).any(axis=0))
    if np.ndim(sigma) and set(np.shape(sigma)) == {len(ydata)}:
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    xdata = jax.tree.map(lambda column: column[kept], xdata) if is_frame else predictors[..., kept]
    return xdata, ydata[kept], sigma, kept


def check_finite_values(name: str, values: Any, given: Any, nan_policy: Any) -> None:
    """`given` is what the user passed, in which a NaN may have been a masked entry."""
    if not is_array(values) or is_traced(values) or values.dtype.kind not in "fc":
        return
    if np.isfinite(values).all():
        return
    first = np.argwhere(~np.isfinite(values))[0].tolist()
    is_masked = np.shape(np.ma.getmask(given)) == values.shape and np.ma.is_masked(given)
    if is_masked and given.mask[*first]:
        raise ValueError(
            f"{name} is masked at {first}. To leave masked points out, pass nan_policy='omit'."
        )
    opening = "The input contains nan values: " if nan_policy == "raise" else ""
    raise ValueError(
        f"{opening}{name} is NaN or infinite at {first}. To leave NaN out, pass nan_policy='omit'."
    )


def check_sigma(sigma: Any, ydata: Any) -> None:
    matrix = 2 * (ydata.size,)
    if sigma.shape not in ((), (1,), ydata.shape, matrix):
        raise ValueError(f"sigma must have shape {ydata.shape} or {matrix}, got {sigma.shape}.")
    if is_traced(sigma) or is_covariance(sigma, ydata):
        return
    zero = (
        "{} is zero, which would give that point an infinite weight. If ydata are counts, leave "
        "sigma out and pass noise=vp.Poisson(), which is right for empty bins too."
    )
    sigma = np.asarray(sigma)
    missing = "{} is NaN or masked. To delete a point, make its sigma infinite."
    raise_first([Check(sigma == 0, zero, "sigma"), Check(np.isnan(sigma), missing, "sigma")])


def whitening_of(covariance: Any) -> Any:
    """L⁻¹ for the Cholesky factor L, which turns the errors into independent ones of size 1."""
    identity = np.eye(len(covariance), dtype=covariance.dtype)
    if is_tracing():
        root = jnp.linalg.cholesky(covariance)
        return jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    try:
        root = scipy.linalg.cholesky(covariance, lower=True)
    except (ValueError, scipy.linalg.LinAlgError) as error:
        raise ValueError("A matrix sigma must be finite and positive definite.") from error
    return scipy.linalg.solve_triangular(root, identity, lower=True)


def is_covariance(sigma: Any, ydata: Any) -> bool:
    return np.shape(sigma) == (ydata.size, ydata.size) != ydata.shape
