"""Fits in which each group of the data has parameters of its own."""
