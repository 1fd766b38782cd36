"""`lightning-admm fit`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning.pytorch import Callback, Trainer

from lightning_admm.callbacks.packed_export import PackedExport
from lightning_admm.callbacks.pretraining import Pretraining
from lightning_admm.callbacks.storage_monitor import StorageMonitor
from lightning_admm.cli.outputs import place_exports
from lightning_admm.cli.packed_weights import PackedWeights
from lightning_admm.cli.run_folder import is_first_process, shown
from lightning_admm.cli.summary import print_scores
from lightning_admm.cli.trainer_command import TrainerCommand
from lightning_admm.errors import SetupError
from lightning_admm.integration.driver import Driver

# Holds the dense weights until they are scored, unless the config asks to keep them.
_DENSE_SCRATCH = "pretrained.tmp"

_SCORING_ONLY = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "profiler": None,
}


class Fit(TrainerCommand):
    """Trains, then scores what was written."""

    def choose_callbacks(self, configured: list[Callback]) -> list[Callback]:
        callbacks = list(configured)
        if any(isinstance(callback, Driver) for callback in callbacks):
            absent = [
                k for k in (StorageMonitor, PackedExport) if not any(isinstance(c, k) for c in callbacks)
            ]
            callbacks += [kind() for kind in absent]
        for callback in callbacks:
            if isinstance(callback, Pretraining):
                self._check_restart(callback)
                callback.save_to = callback.save_to or _DENSE_SCRATCH
        if is_first_process():
            place_exports(callbacks, self.outputs.folder)
        return callbacks

    def after_fit(self) -> None:
        """Print the validation metrics of the files, each loaded into a new copy of the model."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        dense = _written([c.save_to for c in callbacks if isinstance(c, Pretraining)], self.trainer)
        packed = _written([c.path for c in callbacks if isinstance(c, PackedExport)], self.trainer)
        files = {"Dense weights, at the end of pretraining": dense, "Packed file, reloaded": packed}
        scores = {label: self._score(path) for label, path in files.items() if path and self._can_validate()}
        if self.trainer.is_global_zero:
            print()
            print_scores({label: metrics for label, metrics in scores.items() if metrics})
            if packed:
                print(f"Packed file: {shown(packed)}")
            elif not any(isinstance(callback, Driver) for callback in callbacks):
                can_constrain = getattr(self.trainer.strategy, "keeps_replicas_equal", True)
                remedy = " Set --admm.constraints for one." if can_constrain else ""
                print(f"Training was dense, so no packed file was written.{remedy}")
            print(f"Run folder: {shown(self.outputs.folder)}")

    def _close(self) -> None:
        if self._claimed is not None:
            (self._claimed / _DENSE_SCRATCH).unlink(missing_ok=True)
        super()._close()

    def _check_restart(self, pretraining: Pretraining) -> None:
        if pretraining.restart_optimizer and self.settings.get("optimizer"):
            raise SetupError(
                "restart_optimizer cannot restart the optimizer of the top-level `optimizer` key, which is "
                "built only once. Build it in the module's configure_optimizers instead."
            )

    def _can_validate(self) -> bool:
        return self.trainer.enable_validation and self.trainer.val_dataloaders != []

    def _score(self, path: Path) -> dict[str, float]:
        with _quiet_lightning():
            self._set_seed()
            fresh = self.parser.instantiate(self.config)[self.command]
            trainer = Trainer(**{**fresh.trainer, **_SCORING_ONLY, "callbacks": [PackedWeights(path)]})
            results = trainer.validate(fresh.model, datamodule=self.datamodule, verbose=False)
        return {name: value for result in results for name, value in result.items()}


def _written(paths: list, trainer: Trainer) -> Path | None:
    """The first of the files, once every rank can see whether it exists."""
    trainer.strategy.barrier()
    return next((Path(path) for path in paths if path and Path(path).is_file()), None)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    previous = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        yield
    finally:
        logging.disable(previous)


def run(command: str, arguments: list[str]) -> None:
    """Train as the configs and options say."""
    Fit(command, arguments)
