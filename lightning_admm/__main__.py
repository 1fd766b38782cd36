"""`python -m lightning_admm` is the `lightning-admm` command."""

import sys

from lightning_admm.cli import main

if __name__ == "__main__":
    sys.exit(main())
