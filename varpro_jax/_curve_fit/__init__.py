"""SciPy's `curve_fit`, as a call of `fit`."""
