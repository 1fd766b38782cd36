"""What a W&B run gets beside the scalars: the per-layer table, the pictures and the packed file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import cast

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import WandbLogger

from lightning_admm.errors import warn
from lightning_admm.integration import internals
from lightning_admm.storage import Report

TABLE_COLUMNS = ["tensor", "shape", "encoding", "weights", "density", "bits_per_weight", "bytes"]


def _send(trainer: Trainer, what: str, action: Callable[[WandbLogger, int], object]) -> None:
    """Act on each W&B logger at the latest step. A fault in W&B must not cost the run its files."""
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if internals.is_a(logger, "WandbLogger"):
            try:
                action(cast(WandbLogger, logger), internals.logger_step(trainer))
            except Exception as error:
                warn(f"W&B did not take {what} ({error}). The run's own files are not affected.")


def log_layers(trainer: Trainer, report: Report) -> None:
    """Log `storage/layers`: a row for each tensor and one for the header, which add up to the file."""
    rows: list[list[object]] = [
        [
            " = ".join((row.name, *row.aliases)),
            "x".join(map(str, row.shape)),
            row.encoding,
            row.numel,
            row.nonzeros / max(row.numel, 1),
            8 * row.stored_bytes / max(row.numel, 1),
            row.stored_bytes,
        ]
        for row in report.tensors
    ]
    rows.append(["header", "", "", 0, None, None, report.header_bytes])
    _send(
        trainer,
        "the per-layer table",
        lambda logger, step: logger.log_table("storage/layers", TABLE_COLUMNS, rows, step=step),
    )


def log_pictures(trainer: Trainer, pictures: Mapping[str, Path]) -> None:
    """Log each PNG file as `plots/NAME`."""

    def log(logger: WandbLogger, step: int) -> None:
        for name, path in pictures.items():
            logger.log_image(f"plots/{name}", [str(path)], step)

    _send(trainer, "the pictures", log)


def log_packed_file(trainer: Trainer, path: str | Path, report: Report) -> None:
    """Log the file as the artifact `packed-RUN_ID`, of the type `model`."""

    def log(logger: WandbLogger, step: int) -> None:
        import wandb  # A second of start-up that other loggers need not pay.

        sizes = {"bytes": report.file_bytes, "dense_bytes": report.dense_bytes}
        artifact = wandb.Artifact(f"packed-{logger.experiment.id}", type="model", metadata=sizes)
        artifact.add_file(str(Path(path).expanduser()))
        logger.experiment.log_artifact(artifact)

    _send(trainer, "the packed file", log)
