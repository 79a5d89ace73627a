"""A model's values and Jacobian in the solver's coordinates, from a trace or by differences."""
