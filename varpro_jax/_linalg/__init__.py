"""Linear algebra, and nothing else."""
