"""Choosing the subcommand, and turning a user's mistake into a message and an exit status."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module, metadata

from lightning_admm.cli import commands
from lightning_admm.cli.messages import plain_message, plain_warnings
from lightning_admm.errors import ADMMError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `lightning-admm` with these arguments, or the process's, and return the exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    command = _parser().parse_args(arguments[:1]).command
    try:
        with plain_warnings():
            module = import_module(f"{commands.__name__}.{commands.COMMANDS[command].module}")
            module.run(command, arguments[1:])
    except ADMMError as error:
        print(f"error: {plain_message(error)}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lightning-admm",
        description="Train a network to binary, low-bit or sparse weights, and ship a file that small.",
        epilog="Start with: lightning-admm fit --config digits-binary",
    )
    parser.add_argument("--version", action="version", version=metadata.version("lightning-admm"))
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in commands.COMMANDS.items():
        choices.add_parser(name, help=command.summary)
    return parser
