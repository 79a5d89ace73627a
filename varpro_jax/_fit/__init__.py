"""The functions that fit: one problem, a batch, or many starts."""
