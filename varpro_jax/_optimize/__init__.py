"""One loop, one stopping rule and one implicit derivative, shared by all solvers."""
