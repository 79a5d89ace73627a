"""Fits as tables: for pandas, and the summary of a batch."""

from typing import Any

import numpy as np

from varpro_jax._jax.namespace import on_host
from varpro_jax._optimize.status import Status
from varpro_jax._uncertainty.names import (
    MOST_LISTED,
    Estimates,
    Names,
    columns,
    listed,
    model_parts,
    noise_estimates,
    spread_estimates,
)
from varpro_jax._uncertainty.population import posterior_of
from varpro_jax._uncertainty.solution import Fitted
from varpro_jax._uncertainty.statistics import MOST_ROWS, statistics
from varpro_jax._uncertainty.summary import Report, runaway_signs

_PERCENTS = (5, 25, 50, 75, 95)


def _with_errors(estimates: Estimates) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for i, (value, error) in enumerate(zip(estimates.values.T, estimates.errors.T, strict=True)):
        name = estimates.names[i]
        found |= {name: value, f"{name} stderr": error}
    return found


def _model_columns(fit: Any, x: Any, coef: Any) -> np.ndarray:
    return columns(list(model_parts(fit, x, coef).values()), fit.status.shape)


def _spreads(fitted: Fitted) -> Any:
    return posterior_of(fitted).spreads()


def _estimates(fit: Any) -> list[Estimates]:
    """Those of the model, of the spreads of any random effects, and of the noise."""
    shape = fit.status.shape
    if shape:
        found = fit.stderr()
        errors, of_noise = _model_columns(fit, found.x, found.coef), found.noise
        spreads = fit._run(_spreads) if fit._solved.theta.has_effects else None
    else:  # unlike stderr, this gives NaN where x is too large for a covariance
        stats = fit._run(statistics)
        errors, of_noise, spreads = np.array(stats.errors)[None], stats.noise_errors, stats.spreads
    with on_host():
        model = Estimates(Names.of_model(fit), _model_columns(fit, fit.x, fit.coef), errors)
        return [model, spread_estimates(fit, spreads), noise_estimates(fit, of_noise)]


def to_frame(fit: Any) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas. Install it with: pip install pandas") from error
    shape, parts = fit.status.shape, _estimates(fit)
    model, spreads, noise = parts
    if not shape:
        names = [part.names[i] for part in parts for i in range(part.values.size)]
        values, errors = (np.hstack(own) for own in list(zip(*parts, strict=True))[1:])
        index = pd.Index(names, name="parameter")
        return pd.DataFrame({"estimate": values[0], "stderr": errors[0]}, index)
    table: dict[str, Any] = _with_errors(model)
    for name in ("rss", "log_likelihood", "steps"):
        table[name] = np.asarray(getattr(fit, name)).ravel()
    endings = [ending.name for ending in Status]
    table["status"] = pd.Categorical.from_codes(np.asarray(fit.status).ravel(), endings)
    table |= _with_errors(spreads) | _with_errors(noise)
    if len(shape) == 1:
        return pd.DataFrame(table, pd.RangeIndex(shape[0], name="fit"))
    levels = [f"axis {axis}" for axis in range(len(shape))]
    return pd.DataFrame(table, pd.MultiIndex.from_product(map(range, shape), names=levels))


def _runaway_counts(fits: Any, names: Names) -> list[str]:
    """In how many fits each entry of x runs to infinity, for the entries that most often do."""
    signs = runaway_signs(fits).reshape(fits.status.size, -1)
    counts = np.stack([np.sum(signs > 0, axis=0), np.sum(signs < 0, axis=0)], axis=1).ravel()
    commonest = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    items = [
        f"{names[i // 2]} runs to {'+-'[i % 2]}inf in {counts[i]:,}"
        for i in commonest[:MOST_LISTED]
    ]
    return [f"Of the fits that diverged, {listed(items, len(commonest))}."] if items else []


def batch_summary(fits: Any) -> Report:
    """It reads only the estimates, so it takes no pass over the data."""
    status = np.asarray(fits.status)
    counts = {ending: np.count_nonzero(status == ending.value) for ending in Status}
    counts = {ending: count for ending, count in counts.items() if count}
    shape = f" ({' × '.join(map(str, status.shape))})" if status.ndim > 1 else ""
    listed = ", ".join(f"{count:,} {ending.name}" for ending, count in counts.items())
    headline = f"{status.size:,} fits{shape}: {listed or 'none'}."
    failures = [ending for ending in counts if ending not in (Status.CONVERGED, Status.SKIPPED)]
    notes = [f"{ending.name}: {ending.message}" for ending in failures]
    with on_host():
        names = Names.of_model(fits)
    if Status.DIVERGED in counts:
        notes += _runaway_counts(fits, names)
    if Status.CONVERGED not in counts:
        return Report(headline, [], notes)

    converged = status.ravel() == Status.CONVERGED.value
    values = _model_columns(fits, fits.x, fits.coef)
    shown = [names[i] for i in range(min(values.shape[1], MOST_ROWS))]
    others = {"RSS": np.ravel(np.asarray(fits.rss)), "steps": np.ravel(np.asarray(fits.steps))}
    rows = [("quantile", *(f"{percent}%" for percent in _PERCENTS), "")]
    for name, column in (*zip(shown, values.T, strict=False), *others.items()):
        rows.append((name, *(f"{q:.5g}" for q in np.percentile(column[converged], _PERCENTS)), ""))
    notes.insert(0, "The quantiles are those of the fits that converged.")
    if more := values.shape[1] - len(shown):
        notes.append(f"{more:,} more parameters are left out. See fits.to_frame().")
    return Report(headline, rows, notes)
