"""The warning of `curve_fit`. Import this only to warn, as `scipy.optimize` is slow to load."""

from scipy.optimize import OptimizeWarning


class CovarianceWarning(OptimizeWarning, RuntimeWarning):
    """A handler for SciPy's warning catches it, and so does one for a RuntimeWarning."""
