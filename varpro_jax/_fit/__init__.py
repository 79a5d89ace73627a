"""The functions that fit: one problem, a batch, many starts, or SciPy's interface."""
