"""`lightning-admm inspect`."""

import argparse
from pathlib import Path

from lightning_admm.cli.commands import COMMANDS
from lightning_admm.storage import inspect_packed
from lightning_admm.tables import print_report


def run(command: str, arguments: list[str]) -> None:
    """Print the per-layer table of a packed file."""
    parser = argparse.ArgumentParser(f"lightning-admm {command}", description=COMMANDS[command].summary)
    parser.add_argument("file", type=Path, metavar="FILE", help="The packed file.")
    print_report(inspect_packed(parser.parse_args(arguments).file))
