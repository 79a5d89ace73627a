"""Whether a fit that converged leaves reason to look for a better minimum."""

from typing import Any

import numpy as np

from varpro_jax._search.candidates import predictors_among

# A fit that leaves less than this share of the data's variance stands, whatever the pattern.
_NEGLIGIBLE = 1e-8


def _is_patterned(residual: np.ndarray) -> bool:
    """Whether neighbours agree, or one frequency stands out, as is rare in noise."""
    count, squares = len(residual), np.vdot(residual, residual).real
    correlation = np.vdot(residual[:-1], residual[1:]).real / squares
    if correlation > min(3.5 / count**0.5, 0.45):
        return True
    power = np.abs(np.fft.fft(residual)) ** 2 / squares
    return bool(power.max() > np.log(count) + 8.5)


def is_doubtful(
    residual: Any, y: Any, weights: Any, xdata: Any, parameters: int, is_determined: bool
) -> bool:
    """`residual` is weighted already."""
    weights = np.ones(len(y)) if weights is None else weights
    if np.abs(residual).max() <= 1e-12 * np.abs(weights * y).max():
        return False
    if not is_determined:
        return True
    data = weights * (y - np.average(y, weights=np.abs(weights)))
    unit = np.abs(residual).max()
    residual, data = residual / unit, data / unit
    squares, total = np.vdot(residual, residual).real, np.vdot(data, data).real
    spare = len(residual) - parameters
    if squares < _NEGLIGIBLE * total:
        return False
    # With many parameters to try, a fit to noise alone would explain about this much.
    if (total - squares) * spare < (10 + 4 * parameters) * squares:
        return True
    if spare < 20 and squares > 0.05 * total:  # too few points to show a pattern
        return True
    predictors = predictors_among(xdata, {len(residual)})
    orders = [np.argsort(own, kind="stable") for own in predictors if len(own) == len(residual)]
    if len(orders) != 1:
        orders.append(np.arange(len(residual)))
    return any(_is_patterned(residual[order]) for order in orders)
