"""Whether the residuals of a fit are correlated from row to row.

Let pᵢ be the product of the whitened residuals of rows i and i + 1, summed over the columns. For
independent noise Σpᵢ / √Σpᵢ² is about standard normal, whatever the noise's tails, however its size
varies, and however the columns of one row are related. A correlation ρ between neighbours makes the
errors of a smooth model too small by about √((1 + ρ) / (1 − ρ)).
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from varpro_jax._jax.inputs import PyTree, is_array

_FALSE_ALARMS = 0.002  # the share of fits to white noise that may be marked, over all the tests
_LEAST_CORRELATION = 0.2  # below this, the errors are right to about a fifth
_MOST_ORDERS = 4  # arrays in args that are tried as the time


class SerialCorrelation(NamedTuple):
    correlation: float
    dataset: int
    is_in_rows: bool  # or only once they are sorted by an array in args

    @property
    def factor(self) -> float:
        """How many times too small the errors are."""
        return math.sqrt((1 + self.correlation) / (1 - self.correlation))


def _between_neighbours(rows: np.ndarray) -> tuple[float, float]:
    """The correlation, and how many standard deviations that is above zero."""
    products = np.sum(rows[1:] * rows[:-1].conj(), axis=1).real
    spread = np.linalg.norm(products)
    if not spread > 0:
        return 0.0, 0.0
    # A deleted point is zero, and its neighbours have no partner to count with.
    is_pair = (rows[1:] != 0) & (rows[:-1] != 0)
    size = np.linalg.norm(rows[1:][is_pair]) * np.linalg.norm(rows[:-1][is_pair])
    correlation = min(products.sum() / size, 1 - 1 / len(rows))
    # Sparse counts give many small products of one sign, so the usual √n ρ must be large as well.
    return correlation, min(products.sum() / spread, correlation * math.sqrt(is_pair.sum()))


def _time_orders(args: PyTree, rows: int) -> list[np.ndarray]:
    """The orders of the rows by each vector in args that could be their time, and is unsorted."""
    orders = []
    for leaf in jax.tree.leaves(args):
        if is_array(leaf) and leaf.shape == (rows,) and leaf.dtype.kind in "fiu":
            times = np.asarray(leaf)
            if np.any(times[1:] < times[:-1]) and np.any(times[1:] > times[:-1]):
                orders.append(np.argsort(times, kind="stable"))
        if len(orders) == _MOST_ORDERS:
            break
    return orders


def serial_correlation(whitened: list[np.ndarray | None], args: PyTree) -> SerialCorrelation | None:
    """The strongest that is clearly there, among the datasets whose residuals are given."""
    tests = []
    for dataset, values in enumerate(whitened):
        if values is None or values.ndim == 0 or len(values) < 3:
            continue
        rows = values.reshape(len(values), -1).astype(np.result_type(values, float))
        tests.append((*_between_neighbours(rows), dataset, True))
        for order in _time_orders(args, len(rows)):
            tests.append((*_between_neighbours(rows[order]), dataset, False))
    critical = -scipy.special.ndtri(_FALSE_ALARMS / max(len(tests), 1))
    clear = [
        SerialCorrelation(float(correlation), dataset, is_in_rows)
        for correlation, score, dataset, is_in_rows in tests
        if score > critical and correlation > _LEAST_CORRELATION
    ]
    return max(clear, default=None)
