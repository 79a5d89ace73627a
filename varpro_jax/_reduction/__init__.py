"""Minimising nuisance parameters out of an objective."""
