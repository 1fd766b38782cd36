"""The folder that one run writes to."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from lightning_admm.errors import SetupError

CONFIG_FILE = "config.yaml"
_WRITTEN_AT_START = {CONFIG_FILE, "hparams.yaml"}


def is_first_process() -> bool:
    """Whether this is rank 0, judged before there is a Trainer to ask."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def claim(root: Path, name: str) -> Path:
    """Create the next `root/name-N`. Two runs that start at once get different numbers."""
    try:
        root.mkdir(parents=True, exist_ok=True)
        taken = (path.name.removeprefix(f"{name}-") for path in root.iterdir() if path.name.startswith(name))
        number = max((int(suffix) for suffix in taken if suffix.isdecimal()), default=0)
        while True:
            number += 1
            with suppress(FileExistsError):
                (root / f"{name}-{number}").mkdir(parents=True)
                return (root / f"{name}-{number}").absolute()
    except OSError as error:
        raise SetupError(
            f"No run folder can be made in {root} ({error.strerror}). Run the command in a writable "
            "folder, or set trainer.default_root_dir to one."
        ) from error


def discard_if_unused(folder: Path) -> None:
    """Remove the folder of a run that logged and saved nothing, and its parent if that is left empty."""
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    if all(path.name in _WRITTEN_AT_START or path.parts[0] == "wandb" for path in files):
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            folder.parent.rmdir()


def shown(path: str | Path) -> Path:
    """The path from the working directory, if it lies below it."""
    path = Path(path)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
