"""`lightning-admm validate`, `test` and `predict`."""

import warnings
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.cli import LightningArgumentParser

from lightning_admm import callbacks as library_callbacks
from lightning_admm.cli.packed_weights import PackedWeights
from lightning_admm.cli.run_folder import shown
from lightning_admm.cli.trainer_command import TrainerCommand
from lightning_admm.errors import SetupError


class Evaluate(TrainerCommand):
    """Runs stored weights exactly as they are, so the library's callbacks sit out."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.add_argument(
            "--packed", type=str | None, metavar="FILE", help="The packed file to start from."
        )

    def before_instantiate_classes(self) -> None:
        if (self.settings.packed is None) == (self.settings.ckpt_path is None):
            raise SetupError(
                f"{self.command} needs trained weights from one source. Give either --packed FILE or "
                "--ckpt_path CHECKPOINT."
            )
        if self.command == "predict":  # One process keeps the predictions whole and in the data's order.
            trainer = self.settings.trainer
            trainer.devices, trainer.num_nodes, trainer.strategy = 1, 1, "auto"

    def choose_callbacks(self, configured: list[Callback]) -> list[Callback]:
        others = [callback for callback in configured if not _is_from_library(callback)]
        return others if self.settings.packed is None else [PackedWeights(self.settings.packed), *others]

    def predict(self, **arguments: Any) -> None:
        """Predict, and save one tensor if the batches join into one, or else their list."""
        batches: Any = self.trainer.predict(**arguments)
        if batches is None:
            return
        path = self.outputs.folder / "predictions.pt"
        torch.save(torch.cat(batches) if _can_join(batches) else batches, path)
        print(f"Predictions: {shown(path)}")


def _is_from_library(callback: Callback) -> bool:
    return any(kind.__module__.startswith(library_callbacks.__name__) for kind in type(callback).__mro__)


def _can_join(batches: list) -> bool:
    if not all(isinstance(batch, torch.Tensor) and batch.ndim for batch in batches):
        return False
    return len({batch.shape[1:] for batch in batches}) == 1


def run(command: str, arguments: list[str]) -> None:
    """Evaluate a packed file or a checkpoint."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The dirpath has changed")  # No checkpoint is written.
        Evaluate(command, arguments)
