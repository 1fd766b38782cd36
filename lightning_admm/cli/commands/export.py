"""`lightning-admm export`."""

import argparse
from pathlib import Path

from lightning_admm.cli.checkpoints import read_checkpoint
from lightning_admm.cli.commands import COMMANDS
from lightning_admm.cli.summary import print_packed_file
from lightning_admm.errors import SetupError, warn
from lightning_admm.storage import save_packed
from lightning_admm.tables import print_report


def run(command: str, arguments: list[str]) -> None:
    """Pack the weights of a checkpoint, without its model class."""
    parser = argparse.ArgumentParser(f"lightning-admm {command}", description=COMMANDS[command].summary)
    parser.add_argument("checkpoint", type=Path, metavar="CHECKPOINT", help="A Lightning checkpoint.")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="Where to write. By default, beside the checkpoint."
    )
    parser.add_argument("--force", action="store_true", help="Replace the output if it exists.")
    options = parser.parse_args(arguments)

    checkpoint = read_checkpoint(options.checkpoint)
    output = options.output or options.checkpoint.with_suffix(".safetensors")
    if output.is_file() and output.samefile(options.checkpoint):
        raise SetupError(f"{output} is the checkpoint itself. Name another file with --output.")
    if output.is_file() and not options.force:
        raise SetupError(f"{output} exists. Name another file with --output, or replace it with --force.")
    if "lightning_admm" not in checkpoint:
        warn(
            f"{options.checkpoint} is a dense checkpoint, trained without a constraint, so its packed file "
            "saves little or nothing. Train with an ADMM callback to get a small one."
        )
    print_report(save_packed(checkpoint["state_dict"], output))
    print_packed_file(output)
