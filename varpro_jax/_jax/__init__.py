"""Tracing, caching, pytrees, input conversion, and the two ways to run an algorithm."""
