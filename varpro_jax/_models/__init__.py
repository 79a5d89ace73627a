"""Forward models, each with the solver for its own nuisance parameters."""
