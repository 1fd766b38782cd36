"""The `lightning-admm` command."""

from lightning_admm.cli.dispatch import main

__all__ = ["main"]
