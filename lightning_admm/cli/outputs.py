"""Sending everything a run writes into its folder."""

from collections.abc import Iterable
from pathlib import Path

from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from lightning_admm.callbacks.packed_export import PackedExport
from lightning_admm.callbacks.pretraining import Pretraining
from lightning_admm.cli.callback_keys import as_list, is_spec_of
from lightning_admm.cli.run_folder import CONFIG_FILE
from lightning_admm.errors import SetupError


def place_trainer(settings: Namespace, folder: Path) -> None:
    """Make the Trainer's relative log and checkpoint folders start at `folder`, in place."""
    settings.default_root_dir = str(folder)
    for spec in as_list(settings.logger):
        _place(spec, "init_args.save_dir", folder)
    for spec in as_list(settings.callbacks):
        if is_spec_of(spec, ModelCheckpoint):
            _place(spec, "init_args.dirpath", folder)


def _place(spec: object, key: str, folder: Path) -> None:
    if isinstance(spec, Namespace) and spec.get(key) is not None and "://" not in str(spec[key]):
        spec[key] = str(folder / Path(spec[key]).expanduser())


def with_csv_log(loggers: object, folder: Path) -> list | bool:
    """The configured loggers, after a CSV log unless there is one or logging is off."""
    if loggers is False:
        return False
    others = [logger for logger in as_list(loggers) if logger is not True]
    if any(isinstance(logger, CSVLogger) for logger in others):
        return others
    return [CSVLogger(folder, name="", version=""), *others]


def place_exports(callbacks: Iterable[Callback], folder: Path) -> None:
    """Make the relative paths of packed files start at `folder`, and refuse a file that exists."""
    for callback in callbacks:
        if isinstance(callback, PackedExport):
            callback.path = _new_file(callback.path, folder)
        elif isinstance(callback, Pretraining) and callback.save_to is not None:
            callback.save_to = _new_file(callback.save_to, folder)


def _new_file(name: str | Path, folder: Path) -> Path:
    path = folder / Path(name).expanduser()
    if path.is_file():
        raise SetupError(
            f"{path} exists, and a run never overwrites another's file. Move it, or give a relative "
            "path, which goes into the run's own folder."
        )
    return path


class RunFolder(Callback):
    """Tells every rank the folder that rank 0 claimed, and saves the config there."""

    def __init__(self, folder: Path, config: str) -> None:
        self.folder, self.config = folder, config

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder = trainer.strategy.broadcast(self.folder)
        place_exports(trainer.callbacks, self.folder)  # type: ignore[attr-defined]
        if trainer.is_global_zero:
            (self.folder / CONFIG_FILE).write_text(self.config, encoding="utf-8")
