"""A model, its data, noise and prior as one problem, and the estimates that solve it."""
