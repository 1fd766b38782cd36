"""`lightning-admm fit`."""

import logging
from collections.abc import Iterable
from contextlib import suppress

from lightning.pytorch import Callback, Trainer

from lightning_admm.callbacks.packed_export import PackedExport
from lightning_admm.callbacks.pretraining import Pretraining
from lightning_admm.callbacks.storage_monitor import StorageMonitor
from lightning_admm.cli import shown
from lightning_admm.cli.evaluate import StoredWeights
from lightning_admm.cli.run_folder import is_first_process
from lightning_admm.cli.trainer_command import TrainerCommand, first_of, print_scores, scores_of
from lightning_admm.errors import SetupError
from lightning_admm.integration.base import ConstraintCallback
from lightning_admm.storage.paths import AnyPath, Location, locate

# Holds the dense weights until they are scored, unless the config asks to keep them.
_DENSE_SCRATCH = "pretrained.tmp"

_SWITCHES = ("logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar")
_SCORING_ONLY = {"profiler": None, **dict.fromkeys(_SWITCHES, False)}


class FitCommand(TrainerCommand):
    """Trains, then scores what was written."""

    def choose_callbacks(self, configured: list[Callback]) -> list[Callback]:
        callbacks = list(configured)
        if first_of(ConstraintCallback, callbacks):
            callbacks += [kind() for kind in (StorageMonitor, PackedExport) if not first_of(kind, callbacks)]
        for callback in callbacks:
            if isinstance(callback, Pretraining):
                if callback.restart_optimizer and self.settings.get("optimizer"):
                    raise SetupError(
                        "restart_optimizer cannot restart the optimizer of the top-level `optimizer` key, "
                        "which is built only once. Build it in the module's configure_optimizers instead."
                    )
                callback.save_to = callback.save_to or _DENSE_SCRATCH
        if is_first_process():
            self.outputs.place_exports(callbacks)
        return callbacks

    def after_fit(self) -> None:
        """Print the validation metrics of the files, each loaded into a new copy of the model."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        self.trainer.strategy.barrier()  # so that every rank sees the same files
        dense = _first_file(c.save_to for c in callbacks if isinstance(c, Pretraining))
        packed = _first_file(c.path for c in callbacks if isinstance(c, PackedExport))
        files = {"Dense weights, at the end of pretraining": dense, "Packed file, reloaded": packed}
        can_validate = self.trainer.enable_validation and self.trainer.val_dataloaders != []
        scores = {label: self._score(path) for label, path in files.items() if path and can_validate}
        if self.trainer.is_global_zero:
            print_scores(scores)
            if packed:
                print(f"Packed file: {shown(packed)}")
            elif not first_of(ConstraintCallback, callbacks):
                print("Training was dense, so no packed file was written. Set --admm.constraints for one.")
            print(f"Run folder: {shown(self.outputs.folder)}")

    def _close(self) -> None:
        if self._claimed is not None:
            with suppress(OSError):  # A store that has failed must not hide the run's own error.
                (self._claimed / _DENSE_SCRATCH).unlink(missing_ok=True)
        super()._close()

    def _score(self, path: Location) -> dict[str, float]:
        previous = logging.root.manager.disable
        logging.disable(logging.INFO)
        try:
            self._set_seed()
            fresh = self.parser.instantiate(self.config)[self.command]
            trainer = Trainer(**{**fresh.trainer, **_SCORING_ONLY, "callbacks": [StoredWeights(path)]})
            return scores_of(trainer, fresh.model, self.datamodule)
        finally:
            logging.disable(previous)


def _first_file(paths: Iterable[AnyPath | None]) -> Location | None:
    return next((locate(path) for path in paths if path and locate(path).is_file()), None)
