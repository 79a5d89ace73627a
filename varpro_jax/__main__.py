"""`python -m varpro_jax`, which is the `varpro-jax` command."""

import sys

from varpro_jax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
