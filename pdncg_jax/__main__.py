"""`python -m pdncg_jax` is the `pdncg` command."""

import sys

from pdncg_jax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
