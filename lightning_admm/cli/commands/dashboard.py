"""`lightning-admm dashboard`."""

import argparse
import os

from lightning_admm.cli.commands import COMMANDS
from lightning_admm.cli.workspace import as_json, build_workspace
from lightning_admm.errors import ADMMError, SetupError

_OFFLINE_MODES = ("offline", "dryrun", "disabled")
_WITHOUT_ACCOUNT = "or add --print to see the workspace without an account."


def _parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"lightning-admm {command}", description=COMMANDS[command].summary)
    parser.add_argument(
        "--entity", default=os.environ.get("WANDB_ENTITY"), help="The user or team. Default: $WANDB_ENTITY."
    )
    parser.add_argument(
        "--project",
        default=os.environ.get("WANDB_PROJECT") or "lightning-admm",
        help="Default: $WANDB_PROJECT, or lightning-admm.",
    )
    parser.add_argument("--name", default="Lightning ADMM", help="The name of the saved view.")
    parser.add_argument(
        "--metrics",
        nargs="+",
        default=["val/accuracy", "val/loss"],
        metavar="NAME",
        help="What your module logs. The first compares runs. Default: val/accuracy val/loss.",
    )
    parser.add_argument("--print", action="store_true", help="Print it as JSON, and contact no server.")
    return parser


def run(command: str, arguments: list[str]) -> None:
    """Save the workspace to a W&B project, or print it."""
    options = _parser(command).parse_args(arguments)
    try:
        workspace = build_workspace(options.entity or "", options.project, options.name, options.metrics)
    except ValueError as error:
        raise SetupError(f"W&B refuses the name {options.name!r}. Leave out emoji and symbols.") from error
    if options.print:
        print(as_json(workspace))
        return
    if not options.entity:
        raise SetupError(f"Saving needs your W&B user or team. Give --entity NAME, {_WITHOUT_ACCOUNT}")
    if (mode := os.environ.get("WANDB_MODE")) in _OFFLINE_MODES:
        raise SetupError(f"WANDB_MODE is {mode}, and saving needs the service. Unset it, {_WITHOUT_ACCOUNT}")
    try:
        url = workspace.save().url
    except Exception as error:  # the client raises its own errors and those of its transport
        raise ADMMError(
            f"W&B did not save the workspace to {options.entity}/{options.project} ({error}). Run "
            f"`wandb login` and check that the project exists, {_WITHOUT_ACCOUNT}"
        ) from error
    print(f"Saved the workspace: {url}")
