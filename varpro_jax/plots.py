"""Plots of one fit. Each takes and returns Matplotlib axes, and works only outside `jit`."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from varpro_jax._fit.result import Fit
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._optimize.constraints import Box
from varpro_jax._optimize.minimize import Solution
from varpro_jax._uncertainty.views import deviances, standardized

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("varpro_jax.plots needs Matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "curve", "histogram", "profile", "residuals"]


def _axes(ax: Axes | None, fit: Fit | None = None) -> Axes:
    if fit is not None and (not isinstance(fit, Fit) or fit.status.ndim):
        raise TypeError("A plot needs one vp.Fit. Take one from a batch with fits[i].")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _positions(fit: Fit, t: Any) -> np.ndarray:
    """Where the rows of y go along the horizontal axis."""
    y, args = fit.residual, fit._inputs.objective.args
    if not isinstance(y, jax.Array) or y.ndim not in (1, 2) or np.iscomplexobj(y):
        raise ValueError("This plot needs y to be one real array, of shape (n,) or (n, s).")
    if t is None:
        t = args if getattr(args, "shape", None) == y.shape[:1] else np.arange(len(y))
    if np.shape(t) != y.shape[:1]:
        raise ValueError(f"t must have one entry for each of the {len(y)} rows, got {np.shape(t)}.")
    return np.asarray(t)


def curve(fit: Fit, t: Any = None, ax: Axes | None = None, level: float | None = 0.95) -> Axes:
    """The data, the fitted curve and its confidence band, for each column of y.

    `t` (n,) places the rows; None uses `args` if that is such a vector. `level=None` has no band.
    """
    ax, t = _axes(ax, fit), _positions(fit, t)
    order = np.argsort(t)
    band = fit.band(level=level) if level and fit.success else ()
    arrays = (fit.prediction + fit.residual, fit.prediction, *band)
    columns = [np.reshape(values, (len(t), -1))[order].T for values in arrays]
    for index, (data, line, *ends) in enumerate(zip(*columns, strict=True)):
        hide, colour = "_" * (index > 0), f"C{index}"
        ax.plot(t[order], data, ".", color=colour, alpha=0.5, label=hide + "Data")
        colour = colour if len(columns[0]) > 1 else "C1"  # or dense data would hide the curve
        ax.plot(t[order], line, color=colour, label=hide + ("Fit" if fit.success else "Failed fit"))
        if ends:
            label = f"{hide}{level:.0%} band"
            ax.fill_between(t[order], ends[0], ends[1], color=colour, alpha=0.3, lw=0, label=label)
    ax.set_ylabel("y")
    ax.legend()
    return ax


def residuals(fit: Fit, t: Any = None, ax: Axes | None = None) -> Axes:
    """y − prediction against `t`, which is as for `curve`."""
    ax = _axes(ax, fit)
    ax.plot(_positions(fit, t), fit.residual, ".")
    ax.axhline(0, color="k", lw=0.8)
    ax.set_ylabel("Residual")
    return ax


def histogram(fit: Fit, ax: Axes | None = None, bins: int = 40) -> Axes:
    """The residuals under the fitted density, in units of each point's 68% half-width (σ).

    Residuals beyond the plotted range are counted in the legend.
    """
    ax = _axes(ax, fit)
    levels = np.tanh(np.linspace(0.01, 4.5, 150))
    values, widths = map(np.asarray, fit._run(standardized, levels))
    values = values[~np.isnan(values)]
    reach = max(4.0, min(float(np.quantile(np.abs(values), 0.99)), 10.0))
    edges, beyond = np.linspace(-reach, reach, bins + 1), int(np.sum(np.abs(values) > reach))
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    label = "Residuals" + (f" ({beyond} beyond)" if beyond else "")
    ax.stairs(heights, edges, fill=True, color="0.75", label=label)
    density = np.gradient(levels, widths) / 2
    ax.plot(np.r_[-widths[::-1], widths], np.r_[density[::-1], density], label="Fitted density")
    ax.set(xlim=(-reach, reach), xlabel="Residual / 68% half-width", ylabel="Density")
    ax.legend()
    return ax


def convergence(solutions: Iterable[Solution], ax: Axes | None = None, **style: Any) -> Axes:
    """How far the objective is above its last value, for the steps of `vp.iterate`."""
    steps, values = np.array([(sol.steps, sol.value) for sol in solutions]).reshape(-1, 2).T
    if not len(steps):
        raise ValueError("There are no steps. An iterator can be used once, so keep it in a list.")
    ax, excess = _axes(ax), values - values[-1]
    ax.semilogy(steps[excess > 0], excess[excess > 0], **{"marker": ".", **style})
    ax.set(xlabel="Step", ylabel="Objective above its last value")
    return ax


def profile(fit: Fit, index: int = 0, ax: Axes | None = None, width: float = 3.0) -> Axes:
    """The deviance with one entry of x held and the rest fitted again, beside its parabola.

    `index` counts along x flattened, and the range is `width` standard errors to each side.
    """
    ax, box = _axes(ax, fit), fit._inputs.constraint
    if box is not None and not isinstance(box, Box):
        raise ValueError("A profile takes no constraint other than vp.Box.")
    layout = Coordinates.of(fit.x, fit.rss.dtype)
    x, errors = (np.asarray(layout.ravel(tree)) for tree in (fit.x, fit.stderr().x))
    if not 0 <= index < len(x) or not 0 < errors[index] < np.inf:
        raise ValueError(f"x has no entry {index} with a finite, positive standard error.")
    held = x[index] + errors[index] * np.linspace(-width, width, 41)
    held, values = map(np.asarray, fit._run(deviances, index, held))
    ax.plot(held, values - values[20], label="Profile")
    ax.plot(held, ((held - x[index]) / errors[index]) ** 2, "--", label="From the standard error")
    ax.axhline(3.841, color="0.5", lw=0.8, label="95% (χ²)")
    ax.set(xlabel=layout.name_of(index, "x").replace("$", r"\$"), ylabel="Deviance")
    ax.legend()
    return ax
