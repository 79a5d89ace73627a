"""The `varpro-jax` command: the only code that prints."""
