"""Noise models, each with the estimator for its own parameters."""
