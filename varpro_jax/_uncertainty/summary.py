"""A fit as a short table."""

import dataclasses
import html
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from varpro_jax._jax.inputs import PyTree, is_numeric
from varpro_jax._jax.namespace import on_host
from varpro_jax._jax.running import is_host_only, run
from varpro_jax._labels import names_of
from varpro_jax._noise.likelihood import is_noise
from varpro_jax._noise.student_t import StudentT
from varpro_jax._optimize.status import Status, describe_runaway
from varpro_jax._problem.weight_search import Ending
from varpro_jax._uncertainty.names import (
    MOST_LISTED,
    Names,
    listed,
    noise_estimates,
    spread_estimates,
)
from varpro_jax._uncertainty.serial import serial_correlation
from varpro_jax._uncertainty.solution import Fitted
from varpro_jax._uncertainty.statistics import MOST_ROWS, Statistics, statistics

_STRONG_CORRELATION = 0.95
UNDETERMINED_ADVICE = (
    "Fix or remove some of them. If the predictor is far from zero, centre it, as in x - x.mean(). "
    "In float32, try float64."
)


def _rows(
    names: Names, values: np.ndarray, errors: np.ndarray, notes: np.ndarray
) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    start = 0
    for part in names.parts:
        shown = part.size if part.size <= MOST_ROWS else MOST_LISTED
        for i in range(start, start + shown):
            has_none = np.isnan(errors[i]) or (errors[i] == 0 and notes[i])
            error = "-" if has_none else f"{errors[i]:.3g}"
            rows.append((names[i], f"{values[i]:.7g}", error, str(notes[i])))
        if shown < part.size:
            rows.append((f"({part.size - shown} more in {part.root})", "", "", ""))
        start += part.size
    return rows


def _table(fit: Any, names: Names, stats: Statistics) -> list[tuple[str, ...]]:
    runaway = _runaway(fit, len(stats.values))
    notes = np.select(
        [runaway > 0, runaway < 0, np.isinf(stats.errors), stats.fixed, stats.held],
        ["runs to +inf", "runs to -inf", "not identifiable", "fixed", "at bound"],
        "",
    )
    noise = noise_estimates(fit, stats.noise_errors)
    no_notes = np.full(noise.values.size, "")
    spreads = spread_estimates(fit, stats.spreads)
    bounds = np.where([] if stats.spreads is None else stats.spreads.at_bound, "at bound", "")
    return [
        ("parameter", "estimate", "std. error", ""),
        *_rows(names, np.asarray(stats.values), np.asarray(stats.errors), notes),
        *_rows(spreads.names, spreads.values[0], spreads.errors[0], bounds),
        *_rows(noise.names, noise.values[0], noise.errors[0], no_notes),
    ]


def runaway_signs(fit: Any) -> np.ndarray:
    """For each fit and each entry of x, the sign of the infinity that it runs to, or 0."""
    signs = fit._solved.runaway
    signs = np.zeros(fit._solved.gradient.shape, int) if signs is None else np.asarray(signs)
    return signs * (np.asarray(fit.status) == Status.DIVERGED.value)[..., None]


def _runaway(fit: Any, size: int) -> np.ndarray:
    signs = runaway_signs(fit)
    return np.pad(signs, (0, size))[:size]


def _noise_lines(noise: PyTree) -> list[str]:
    lines = []
    for path, model in jax.tree_util.tree_leaves_with_path(noise, is_leaf=is_noise):
        values = []
        for field in dataclasses.fields(model):
            value: Any = getattr(model, field.name) if field.repr else None
            if is_numeric(value) and jnp.issubdtype(jnp.result_type(value), jnp.inexact):
                entries = [f"{entry:.4g}" for entry in np.ravel(value)[:MOST_LISTED]]
                if (names := names_of(model)) and np.shape(value) == (len(names),):
                    entries = [f"{n}: {entry}" for n, entry in zip(names, entries, strict=False)]
                text = listed(entries, np.size(value))
                if np.ndim(value):
                    text = f"[{text}]" if np.ndim(value) == 1 else f"array {value.shape}"
                values.append(f"{field.name} = {text}")
        lines.append(
            f"noise{jax.tree_util.keystr(path)}: {type(model).__name__}({', '.join(values)})"
        )
        if isinstance(model, StudentT) and np.any(model.effectively_gaussian):
            groups = np.flatnonzero(model.effectively_gaussian)
            names = names_of(model)
            labels = [names[i] if names else str(i) for i in groups]
            where = f" in group {listed(labels, len(groups))}" if np.ndim(model.dof) else ""
            lines.append(f"  The data are effectively Gaussian{where}.")
    return lines


def _penalty_lines(fit: Any, stats: Statistics) -> list[str]:
    penalty, estimate = fit.penalty, fit._solved.weight
    if penalty is None:
        return []
    criterion = penalty.criterion.upper()
    line = f"penalty: weight {float(penalty.weight):.4g}"
    line += "" if estimate is None else f" by {criterion}"
    if np.isfinite(stats.parameters):
        line += f", {stats.parameters - stats.noise_parameters:.4g} effective parameters"
    ending = None if estimate is None else int(estimate.ending)
    start = f"  {criterion} has no interior minimum: it falls as the weight goes to"
    if ending == Ending.HIGHEST:
        return [line, f"{start} infinity, so the fit is that in the penalty's null space."]
    if ending == Ending.LOWEST:
        return [line, f"{start} zero, so the fit is as good as unpenalised."]
    return [line]


def _correlations(names: Names, covariance: Any) -> list[str]:
    deviations = np.sqrt(np.diagonal(covariance))
    with np.errstate(all="ignore"):
        matrix = np.triu(covariance / deviations / deviations[:, None], 1)
    matrix = np.where(np.isfinite(matrix), matrix, 0)
    pairs = [tuple(pair) for pair in np.argwhere(np.abs(matrix) > _STRONG_CORRELATION)]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    items = [f"{names[i]} with {names[j]} ({matrix[i, j]:+.3f})" for i, j in pairs[:MOST_LISTED]]
    return [f"Strong correlations: {listed(items, len(pairs))}."] if pairs else []


class Report(NamedTuple):
    headline: str
    rows: Sequence[tuple[str, ...]]  # a name, numbers and a note; the first holds the headings
    notes: list[str]

    def text(self) -> str:
        if not self.rows:
            return "\n".join([self.headline, *self.notes])
        width = max(len(row[0]) for row in self.rows)
        table = []
        for name, first, *others, note in self.rows:
            numbers = [f"{first:>14}", *(f"{other:>10}" for other in others)]
            table.append("  ".join([f"{name:<{width}}", *numbers, note]).rstrip())
        return "\n".join([self.headline, "", *table, "", *self.notes])

    def html(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = [f"<tr>{tagged('td' if i else 'th', row)}</tr>" for i, row in enumerate(self.rows)]
        return (
            f"{tagged('p', [self.headline])}<table>{''.join(rows)}</table>{tagged('p', self.notes)}"
        )


def summary(fit: Any, fitted: Fitted) -> Report:
    if int(fit.status) == Status.SKIPPED.value:
        return Report(f"SKIPPED. {Status.SKIPPED.message}", [], [])
    stats = jax.device_get(run(statistics, fitted))
    with on_host():
        return _report(fit, stats)


def _report(fit: Any, stats: Statistics) -> Report:
    names, status = Names.of_model(fit), Status(int(fit.status))
    sentences = [
        f"{status.name} after {int(fit.steps)} steps.",
        describe_runaway(runaway_signs(fit), names.__getitem__),
        status.message,
    ]
    notes = [
        *_group_lines(fit),
        *_noise_lines(fit.noise),
        *_floor_lines(fit, stats),
        *_figures(fit, stats),
        *_penalty_lines(fit, stats),
        *_error_lines(fit, names, stats),
        *_serial_lines(fit, stats),
    ]
    if is_host_only(fit._built):
        notes.append("JAX could not trace the model, so derivatives came from finite differences.")
    if fit._search is not None:
        notes += fit._search.lines(fit.x)
    notes += _correlations(names, stats.covariance)
    return Report(" ".join(filter(None, sentences)), _table(fit, names, stats), notes)


def _group_lines(fit: Any) -> list[str]:
    if fit.groups is None:
        return []
    line = f"{len(fit.groups.names):,} groups."
    if fit._solved.theta.has_effects:
        line += " x holds the means of the random effects, and the likelihood is the marginal one."
    return [line]


def _floor_lines(fit: Any, stats: Statistics) -> list[str]:
    if not fit.noise_at_floor:
        return []
    if stats.depends_on_prediction:
        return [
            "  The model predicts nothing in a bin that has counts, so this is not the maximum of "
            "the likelihood.\n  Add a background to the model, or try another start."
        ]
    return [
        "  A noise parameter is at its floor: the model fits some of the data exactly, so the "
        "likelihood has no maximum.\n  Give that scale, or pool its group with others."
    ]


def _figures(fit: Any, stats: Statistics) -> list[str]:
    log_likelihood = float(fit.log_likelihood)
    line = (
        f"{stats.points:.0f} data values, RSS {float(fit.rss):.7g}, "
        f"log-likelihood {log_likelihood:.7g}"
    )
    if np.isfinite(stats.parameters):
        aic = 2 * stats.parameters - 2 * log_likelihood
        line += f", {stats.parameters:.4g} parameters, AIC {aic:.7g}"
    if stats.noise_parameters:  # the noise was made to match the residuals, so they test nothing
        return [line]
    misfit = f"{'chi-square' if stats.is_chi_square else 'deviance'} {stats.deviance:.7g}"
    spare = stats.points - stats.parameters
    return [line, misfit + (f" on {spare:.7g} degrees of freedom" if np.isfinite(spare) else "")]


def _error_lines(fit: Any, names: Names, stats: Statistics) -> list[str]:
    """Why errors are missing, infinite or not to be read as usual."""
    lines = []
    if names.parts[0].size and not stats.covariance.size:
        lines.append("x is too large for a dense covariance. See fit.stderr(rank=...).")
    undetermined = np.flatnonzero(np.isinf(stats.errors) & (_runaway(fit, len(stats.errors)) == 0))
    if undetermined.size:
        named = names.listed(undetermined)
        lines.append(f"The data do not determine {named}. {UNDETERMINED_ADVICE}")
    if stats.is_on_edge:
        lines.append(
            "The model predicts zero counts in some bins, so the fit is at a bound. The errors "
            "there are rough and one-sided."
        )
    return lines


def _serial_lines(fit: Any, stats: Statistics) -> list[str]:
    if not np.any(np.isfinite(stats.errors)):
        return []
    whitened = [None if values is None else np.asarray(values) for values in stats.whitened]
    found = serial_correlation(whitened, fit._inputs.objective.args)
    if found is None:
        return []
    place = jax.tree.leaves_with_path(fit.residual)[found.dataset][0]
    whose = f" of y{jax.tree_util.keystr(place)}" if len(whitened) > 1 else ""
    order = "from row to row" if found.is_in_rows else "in the order of args"
    noise = "vp.Autoregressive()" if found.is_in_rows else "vp.Autoregressive(times=...)"
    factor = f"{found.factor:.1f}" if found.factor < 10 else f"{found.factor:.0f}"
    return [
        f"The residuals{whose} are correlated {order} ({found.correlation:+.2f}), so the errors "
        f"are roughly {factor} times too small.\n  A wrong model looks the same. If the noise "
        f"itself is correlated, fit with noise={noise}."
    ]
