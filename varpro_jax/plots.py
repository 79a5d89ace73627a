"""Plots of fits. Each takes and returns Matplotlib axes, and works only outside `jit`."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

from varpro_jax._data import Dataset, per_dataset
from varpro_jax._jax.inputs import flatten, leaf_names, spread
from varpro_jax._jax.namespace import on_host
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._noise.base import Noise
from varpro_jax._noise.likelihood import is_noise
from varpro_jax._noise.poisson import Poisson
from varpro_jax._optimize.constraints import Box
from varpro_jax._optimize.minimize import Solution
from varpro_jax._optimize.status import Status
from varpro_jax._problem.groups.marks import without_local
from varpro_jax._result.fit import Fit
from varpro_jax._uncertainty.views import deviances, standardized

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
except ImportError as error:
    raise ImportError("varpro_jax.plots needs Matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "curve", "global_fit", "histogram", "image", "profile", "residuals"]


_MOST_PANELS = 12
_FAILED_COLOUR = "tab:red"  # which the default colour map lacks


def _require_one(fit: Fit) -> None:
    if not isinstance(fit, Fit) or fit.status.ndim:
        raise TypeError("A plot needs one vp.Fit. Take one from a batch with fits[i].")


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


class _Dataset(NamedTuple):
    """One array of y, with all that is drawn of it."""

    name: str
    prediction: np.ndarray
    residual: np.ndarray
    weights: np.ndarray
    noise: Noise

    @property
    def data(self) -> np.ndarray:
        return self.prediction + self.residual

    def positions(self, t: Any, args: Any) -> np.ndarray:
        """Where the rows go along their axis."""
        rows = len(self.residual)
        if t is None:
            t = args if getattr(args, "shape", None) == (rows,) else np.arange(rows)
        if np.shape(t) != (rows,):
            raise ValueError(
                f"t must have one entry for each of the {rows} rows of {self.name}, got "
                f"{np.shape(t)}."
            )
        return np.asarray(t)

    def residuals_to_draw(self) -> tuple[np.ndarray, str]:
        """With their label. Counts scatter more where they are high, so are scaled."""
        if type(self.noise) is not Poisson:  # a subclass may have another likelihood
            return self.residual, "Residual"
        counts, mean = (self.weights * np.maximum(own, 0) for own in (self.data, self.prediction))
        deviance = 2 * np.maximum(scipy.special.kl_div(counts, mean), 0)
        scaled = np.sign(self.residual) * np.sqrt(deviance)
        return np.where(self.weights == 0, np.nan, scaled), "Deviance residual"


def _datasets(fit: Fit) -> list[_Dataset]:
    _require_one(fit)
    y = fit.residual
    residuals: list[Any] = [np.asarray(own) for own in jax.tree.leaves(y)]
    if any(own.ndim not in (1, 2) or np.iscomplexobj(own) for own in residuals):
        raise ValueError("This plot needs real y, of shape (n,) or (n, s).")
    names = leaf_names(y, "y")
    with on_host():
        bare = [Dataset(own, None, name) for own, name in zip(residuals, names, strict=True)]
        weights = per_dataset(fit._inputs.objective.weights, y, bare, "weights")
    models, structure = flatten(fit.noise, is_noise)
    noises = [models[i] for i in spread(structure.unflatten(range(len(models))), y, "noise", "y")]
    each = zip(names, jax.tree.leaves(fit.prediction), residuals, weights, noises, strict=True)
    return [
        _Dataset(name, np.asarray(mean), r, np.broadcast_to(1 if w is None else w, r.shape), noise)
        for name, mean, r, w, noise in each
    ]


def _only_dataset(fit: Fit, t: Any) -> tuple[_Dataset, np.ndarray]:
    dataset, *others = _datasets(fit)
    if others or dataset.name != "y":
        raise ValueError("This plot needs y to be one real array, of shape (n,) or (n, s).")
    return dataset, dataset.positions(t, fit._inputs.objective.args)


def curve(fit: Fit, t: Any = None, ax: Any = None, level: float | None = 0.95) -> Any:
    """The data, the fitted curve and its confidence band, for each column of y.

    `t` (n,) places the rows; None uses `args` if that is such a vector. `level=None` has no band.

    A fit with groups gets a panel for each of its first 12, and the result is an array of axes. To
    draw more or fewer, give as many axes in `ax`.

    >>> from varpro_jax import plots
    >>> t = jnp.linspace(0, 1, 6)
    >>> fit = vp.fit(lambda x, t: x[0] + x[1] * t, [0, 0], [0.1, 0.3, 0.9, 1.1, 1.7, 1.9], t)
    >>> plots.curve(fit).get_legend_handles_labels()[1]
    ['Data', 'Fit', '95% band']
    """
    dataset, t = _only_dataset(fit, t)
    level = level if fit.success else None
    band = fit.band(level=level) if level else ()
    curves = np.stack([dataset.data, dataset.prediction, *band]).reshape(2 + len(band), len(t), -1)
    labels = "Fit" if fit.success else "Failed fit", f"{100 * (level or 0):g}% band"
    if fit.groups is None:
        ax = _axes(ax)
        _draw_curves(ax, t, curves, *labels)
        ax.set_ylabel("y")
        ax.legend()
        return ax

    names, grouping = fit.groups.names, fit._inputs.objective.groups
    panels = _panels(min(len(names), _MOST_PANELS)) if ax is None else np.ravel(ax)
    for code, (name, panel) in enumerate(zip(names, panels, strict=False)):
        if grouping is None:
            _draw_curves(panel, t, curves[..., code : code + 1], *labels)
        else:
            rows = np.asarray(grouping.codes) == code
            _draw_curves(panel, t[rows], curves[:, rows], *labels)
        panel.set_title(str(name).replace("$", r"\$"))
    panels[0].legend()
    return panels


def _panels(count: int) -> np.ndarray:
    rows = -(-count // 4)
    columns = -(-count // rows)
    size = 3 * columns, 2.3 * rows + 0.3
    figure = plt.figure(figsize=size, layout="constrained")
    figure.supylabel("y")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)], object)


def _draw_curves(ax: Axes, t: np.ndarray, curves: np.ndarray, of_fit: str, of_band: str) -> None:
    """`curves` holds the data, the prediction and any ends of a band, each as (n, columns)."""
    order, count = np.argsort(t), curves.shape[2]
    for index in range(count):
        data, line, *ends = curves[:, order, index]
        hide, colour = "_" * (index > 0), f"C{index}"
        ax.plot(t[order], data, ".", color=colour, alpha=0.5, label=hide + "Data")
        colour = colour if count > 1 else "C1"  # or dense data would hide the curve
        ax.plot(t[order], line, color=colour, label=hide + of_fit)
        if ends:
            style: Any = {"color": colour, "alpha": 0.3, "lw": 0, "label": hide + of_band}
            ax.fill_between(t[order], ends[0], ends[1], **style)


def residuals(fit: Fit, t: Any = None, ax: Axes | None = None) -> Axes:
    """y − prediction against `t`, which is as for `curve`.

    Under `vp.Poisson` they are the deviance residuals ±√(2 [y log(y / μ) − y + μ]) of the counts y
    and their means μ. If the model is right, these scatter by about 1 wherever μ is above about 1,
    and their squares sum to `fit.deviance`.

    >>> from varpro_jax import plots
    >>> fit = vp.fit(lambda rate, _: jnp.full(4, rate), 1.0, [0, 3, 1, 0], noise=vp.Poisson())
    >>> plots.residuals(fit).get_ylabel()
    'Deviance residual'
    """
    dataset, t = _only_dataset(fit, t)
    values, label = dataset.residuals_to_draw()
    ax = _axes(ax)
    ax.plot(t, values, ".")
    ax.axhline(0, color="k", lw=0.8)
    ax.set_ylabel(label)
    return ax


def global_fit(
    fit: Fit,
    t: Any = None,
    wavelengths: Any = None,
    axes: Any = None,
    *,
    names: Sequence[str] | None = None,
    level: float | None = 0.95,
) -> Any:
    """A map of the data, a map of the residuals, and the spectra, for a `vp.Separable` fit.

    y is (n, s), and the spectra are the p rows of `fit.coef`. The residuals are those of
    `residuals`, with colours that span 99% of them. Deleted points are left blank.

    For a list or dict of datasets it draws a row for each, and returns the like list or dict with
    three axes in each entry. `t` and `wavelengths` are then one array for all, or one for each.

    Args:
        t: (n,), as for `curve`. It runs up the maps.
        wavelengths: (s,), which places the columns of y. None counts them from 0.
        axes: the three axes to draw on, which are returned; (k, 3) of them for k datasets.
        names: a label for each of the p spectra.
        level: the probability of each spectrum's pointwise band, or None for no band.

    >>> from varpro_jax import plots
    >>> t, nm = jnp.linspace(0, 4, 30), jnp.linspace(500, 600, 8)
    >>> y = jnp.exp(-t)[:, None] * nm / 500 + 0.01 * jnp.sin(t[:, None] * nm)
    >>> fit = vp.fit(vp.Separable(lambda rate, t: jnp.exp(-rate * t)[:, None]), 2.0, y, t)
    >>> [ax.get_title() for ax in plots.global_fit(fit, t, nm)]
    ['Data', 'Residuals', 'Spectra']
    """
    datasets, y = _datasets(fit), fit.residual
    spectra = _spectra(fit, datasets, level)
    given = zip(_for_each(t, y, "t"), _args_for_each(fit), strict=True)
    times = [dataset.positions(*own) for dataset, own in zip(datasets, given, strict=True)]
    places = list(map(_wavelengths, _for_each(wavelengths, y, "wavelengths"), datasets))
    labels = [_spectrum_names(names, own.shape[1]) for own in spectra]
    count = len(datasets)
    if axes is None:
        axes = plt.subplots(
            count, 3, figsize=(12, 3.6 * count), sharex="row", layout="constrained"
        )[1]
    grid = np.atleast_2d(np.asarray(axes, object))
    if grid.shape != (count, 3):
        raise ValueError(
            "axes must be three axes for each dataset: for the data, the residuals and the spectra."
        )

    titles = "Data", "Residuals", "Spectra" if fit.success else "Spectra of a failed fit"
    for i, (dataset, (left, middle, right)) in enumerate(zip(datasets, grid, strict=True)):
        _draw_maps(left, middle, dataset, times[i], places[i])
        _draw_spectra(right, spectra[i], places[i], labels[i])
        for ax, title in zip(grid[i], titles, strict=True):
            ax.set_title(title if count == 1 else f"{title}, {dataset.name}".replace("$", r"\$"))
    return flatten(y)[1].unflatten(map(tuple, grid))


def _for_each(value: Any, y: Any, name: str) -> list[Any]:
    """An entry for each dataset. A list of numbers is one array for them all."""
    return spread(np.asarray(value) if _is_vector(value) else value, y, name, "y")


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple | range) and all(map(np.isscalar, value))


def _args_for_each(fit: Fit) -> list[Any]:
    args, structure = fit._inputs.objective.args, flatten(fit.residual)[1]
    is_like_y = flatten(args)[1] == structure
    return jax.tree.leaves(args) if is_like_y else [args] * structure.num_leaves


def _wavelengths(given: Any, dataset: _Dataset) -> np.ndarray:
    columns = dataset.residual.shape[1]
    wavelengths = np.arange(columns) if given is None else np.asarray(given)
    if wavelengths.shape != (columns,):
        raise ValueError(
            f"wavelengths must have one entry for each of the {columns} columns of "
            f"{dataset.name}, got {wavelengths.shape}."
        )
    return wavelengths


def _spectrum_names(names: Sequence[str] | None, count: int) -> Sequence[str]:
    if names is None:
        return [f"coef[{row}]" for row in range(count)]
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must list a label for each of the {count} spectra.")
    return names


def _spectra(fit: Fit, datasets: list[_Dataset], level: float | None) -> list[np.ndarray]:
    """For each dataset, its coefficients (p, s), stacked on the two ends of any band."""
    shapes = [np.shape(own) for own in spread(fit.coef, fit.residual, "coef", "y")]
    for shape, dataset in zip(shapes, datasets, strict=True):
        if len(shape) != 2 or shape[1:] != dataset.residual.shape[1:]:
            raise ValueError(
                "This plot needs a vp.Separable fit of y (n, s), whose coef is (p, s)."
            )
    interval = fit.interval(level) if level and fit.success else ()
    trees = fit.coef, *(end.coef for end in interval)
    layers = [spread(tree, fit.residual, "coef", "y") for tree in trees]
    return [np.stack(own) for own in zip(*layers, strict=True)]


def _draw_maps(
    left: Axes, right: Axes, dataset: _Dataset, t: np.ndarray, wavelengths: np.ndarray
) -> None:
    is_deleted = dataset.weights == 0
    data = np.where(is_deleted, np.nan, dataset.data)
    # Absorption changes have both signs, but in emission only the noise is negative.
    reach = np.nanmax(np.abs(data))
    has_both_signs = min(np.nanmax(data), -np.nanmin(data)) > 0.15 * reach
    _draw_map(left, t, wavelengths, data, "", reach if has_both_signs else None)
    values, label = dataset.residuals_to_draw()
    values = np.where(is_deleted, np.nan, values)
    _draw_map(right, t, wavelengths, values, label, np.nanquantile(np.abs(values), 0.99))


def _draw_map(
    ax: Axes, t: np.ndarray, wavelengths: np.ndarray, values: np.ndarray, label: str, reach: Any
) -> None:
    """With a `reach`, the colours diverge from zero out to it."""
    rows, columns = np.argsort(t), np.argsort(wavelengths)
    style: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    if reach is not None:
        style.update(cmap="RdBu_r", vmin=-reach, vmax=reach)
    mesh = ax.pcolormesh(wavelengths[columns], t[rows], values[np.ix_(rows, columns)], **style)
    ax.figure.colorbar(mesh, ax=ax, label=label)


def _draw_spectra(
    ax: Axes, spectra: np.ndarray, wavelengths: np.ndarray, names: Sequence[str]
) -> None:
    order = np.argsort(wavelengths)
    for row, name in enumerate(names):
        (spectrum, *ends), colour = spectra[:, row][:, order], f"C{row}"
        ax.plot(wavelengths[order], spectrum, color=colour, label=name)
        if ends:
            ax.fill_between(wavelengths[order], ends[0], ends[1], color=colour, alpha=0.3, lw=0)
    ax.axhline(0, color="k", lw=0.8)
    ax.legend()


def image(
    fits: Fit, values: Any = None, ax: Axes | None = None, *, label: str | None = None, **style: Any
) -> Axes:
    """One number for each pixel of a batch as an image, with a colour bar.

    Skipped pixels are blank. Fits that failed are red, and are counted in a legend. The colours
    span the central 98% of the others, so that a few wild pixels do not hide the rest.

    Args:
        fits: a batch from `vp.fit_many`.
        values: (rows, columns), such as `fits.x["lifetime"]` or `fits.coef[..., 0]`. None means
            `fits.x`. If the pixels were flattened for fitting, give the values reshaped.
        label: the text beside the colour bar.
        style: passed to Matplotlib's `imshow`, as `vmin`, `vmax`, `cmap` or `extent`.

    >>> from varpro_jax import plots
    >>> cube = jnp.arange(6.0).reshape(2, 3, 1) + jnp.array([-0.1, 0.0, 0.1])
    >>> fits = vp.fit_many(lambda level, _: jnp.full(3, level), 1.0, cube, batch_ndim=2)
    >>> plots.image(fits, label="Level").images[0].get_size()
    (2, 3)
    """
    if not isinstance(fits, Fit) or not fits.status.ndim:
        raise TypeError("This plot needs a batch of fits, from vp.fit_many.")
    status = np.asarray(fits.status)
    values = np.asarray(fits.x if values is None else values)
    is_image = values.ndim == 2 and status.shape in (values.shape, (values.size,))
    if not is_image or values.dtype.kind not in "biuf":
        raise ValueError(
            "values must be one real number for each fit, as (rows, columns). The batch is "
            f"{status.shape}, and values is {values.dtype} {values.shape}. Choose one parameter, "
            "as in fits.x[..., 0], and take one plane of a stack with fits[i]."
        )
    success = np.asarray(fits.success).reshape(values.shape)
    failed = ~success & (status.reshape(values.shape) != Status.SKIPPED)
    shown = np.ma.masked_invalid(np.where(success, values, np.nan))

    style = {"interpolation": "nearest", **style}
    extend = "neither"
    if shown.count() and "norm" not in style:
        low, high = np.quantile(shown.compressed(), [0.01, 0.99])
        style = {"vmin": low, "vmax": high, **style}
        extend = "both"
    ax = _axes(ax)
    picture = ax.imshow(shown, **style)
    ax.figure.colorbar(picture, ax=ax, label=label, extend=extend)
    if failed.any():
        place = {key: style[key] for key in ("extent", "origin", "aspect") if key in style}
        marks = np.ma.masked_array(np.ones(failed.shape), ~failed)
        ax.imshow(marks, ListedColormap([_FAILED_COLOUR]), interpolation="nearest", **place)
        ax.legend(handles=[Patch(color=_FAILED_COLOUR, label=f"{failed.sum()} failed")])
    return ax


def histogram(fit: Fit, ax: Axes | None = None, bins: int = 40) -> Axes:
    """The residuals under the fitted density, in units of each point's 68% half-width (σ).

    Residuals beyond the plotted range are counted in the legend.

    >>> from varpro_jax import plots
    >>> t = jnp.linspace(0, 1, 6)
    >>> fit = vp.fit(lambda x, t: x[0] + x[1] * t, [0, 0], [0.1, 0.3, 0.9, 1.1, 1.7, 1.9], t)
    >>> plots.histogram(fit, bins=8).get_legend_handles_labels()[1]
    ['Residuals', 'Fitted density']
    """
    _require_one(fit)
    ax = _axes(ax)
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
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])  # room for the legend
    ax.legend(loc="upper right")
    return ax


def convergence(solutions: Iterable[Solution], ax: Axes | None = None, **style: Any) -> Axes:
    """How far the objective is above its last value, for the steps of `vp.iterate`.

    `style` is passed to Matplotlib's `semilogy`, as `label` or `color`.

    >>> from varpro_jax import plots
    >>> steps = vp.iterate(lambda x, _: jnp.cosh(x - 1), 4.0)
    >>> plots.convergence(steps).get_xlabel()
    'Step'
    """
    steps, values = np.array([(sol.steps, sol.value) for sol in solutions]).reshape(-1, 2).T
    if not len(steps):
        raise ValueError("There are no steps. An iterator can be used once, so keep it in a list.")
    ax, excess = _axes(ax), values - values[-1]
    ax.semilogy(steps[excess > 0], excess[excess > 0], **{"marker": ".", **style})
    ax.set(xlabel="Step", ylabel="Objective above its last value")
    return ax


def profile(fit: Fit, index: int = 0, ax: Axes | None = None, width: float = 3.0) -> Axes:
    """The deviance with one entry of x held and the rest fitted again, beside its parabola.

    `index` counts along x flattened, without any `vp.Local` entries. The range is `width` standard
    errors to each side.

    >>> from varpro_jax import plots
    >>> t = jnp.linspace(0, 1, 6)
    >>> fit = vp.fit(lambda x, t: x[0] + x[1] * t, [0, 0], [0.1, 0.3, 0.9, 1.1, 1.7, 1.9], t)
    >>> plots.profile(fit, index=1).get_xlabel()
    'x[1]'
    """
    _require_one(fit)
    box = fit._inputs.constraint
    if box is not None and not isinstance(box, Box):
        raise ValueError("A profile takes no constraint other than vp.Box.")
    shared = [without_local(fit._inputs.x0, tree) for tree in (fit.x, fit.stderr().x)]
    layout = Coordinates.of(shared[0], fit.rss.dtype)
    x, errors = (np.asarray(layout.ravel(tree)) for tree in shared)
    if not 0 <= index < len(x) or not 0 < errors[index] < np.inf:
        raise ValueError(f"x has no entry {index} with a finite, positive standard error.")
    held = x[index] + errors[index] * np.linspace(-width, width, 41)
    held, values = map(np.asarray, fit._run(deviances, index, held))
    ax = _axes(ax)
    ax.plot(held, values - values[20], label="Profile")
    ax.plot(held, ((held - x[index]) / errors[index]) ** 2, "--", label="From the standard error")
    ax.axhline(3.841, color="0.5", lw=0.8, label="95% (χ²)")
    ax.set(xlabel=layout.name_of(index, "x").replace("$", r"\$"), ylabel="Deviance")
    ax.legend()
    return ax
