"""Log how small the packed file is."""

from lightning.pytorch import LightningModule, Trainer

from lightning_admm.errors import check_number
from lightning_admm.integration import wandb_run
from lightning_admm.integration.outputs import AtEnd, with_best_state, with_live_state
from lightning_admm.integration.reporting import publish
from lightning_admm.integration.state import run_of
from lightning_admm.storage import Report, measure
from lightning_admm.tables import print_report


class StorageMonitor(AtEnd):
    """Logs the packed file's size after each epoch, and prints a per-layer table at the end.

    It packs the feasible weights in memory, so the bytes are the file's. The last figures and the
    table are those of the weights that `PackedExport` writes. A W&B run gets the table too.

    Args:
        every_n_epochs: How often to measure. Raise it if packing takes long beside an epoch.
    """

    _constrained: frozenset[str] = frozenset()

    def __init__(self, *, every_n_epochs: int = 1) -> None:
        check_number("every_n_epochs", every_n_epochs, 1, whole=True)
        self.every_n_epochs = every_n_epochs

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run = run_of(pl_module)
        self._constrained = frozenset(target.name for target in run.coverage.targets) if run else frozenset()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_start(trainer, pl_module)  # frozen weights may have joined
        if (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            self._log(trainer, with_live_state(trainer, measure, packed=True))

    def at_end(self, trainer: Trainer) -> None:
        report = with_best_state(trainer, measure, packed=True)
        self._log(trainer, report)
        if trainer.is_global_zero:
            print_report(report)
        wandb_run.log_layers(trainer, report)

    def _log(self, trainer: Trainer, report: Report) -> None:
        rows = [row for row in report.tensors if self._constrained.intersection((row.name, *row.aliases))]
        rows = rows or [row for row in report.tensors if len(row.shape) > 1]
        weights = max(sum(row.numel for row in rows), 1)
        metrics = {
            "storage/bytes": report.file_bytes,
            "storage/dense_bytes": report.dense_bytes,
            "storage/compression_ratio": report.compression_ratio,
            "storage/density": sum(row.nonzeros for row in rows) / weights,
            "storage/bits_per_weight": 8 * sum(row.stored_bytes for row in rows) / weights,
        }
        publish(trainer, metrics, {"smaller": f"{report.compression_ratio:.1f}x"}, in_batch=False)
