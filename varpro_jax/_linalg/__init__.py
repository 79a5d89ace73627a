"""Linear algebra, pytree helpers and the boundary to compiled code."""
