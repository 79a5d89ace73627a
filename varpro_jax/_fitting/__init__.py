"""Fitting a model to data, and what a fit reports."""
