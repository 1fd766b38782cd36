"""Write the packed file when a fit ends."""

from pathlib import Path

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from lightning_admm.callbacks.companion import has_callback
from lightning_admm.callbacks.shipping import AtEnd, best_checkpoint, on_first_rank, with_shipped_state
from lightning_admm.errors import warn
from lightning_admm.storage import check_writable, save_packed


class PackedExport(AtEnd):
    """Writes the packed file at the end of `fit`: of the best checkpoint, if one is monitored.

    Args:
        path: Where to write. Missing folders are made, and a file that is there is replaced.
    """

    def __init__(self, path: str | Path = "model.safetensors") -> None:
        self.path = path

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        on_first_rank(trainer, lambda: check_writable(self.path))
        if not has_callback(trainer, "Driver"):
            warn("PackedExport finds no ADMM callback, so training will not constrain the weights. Add one.")

    def at_end(self, trainer: Trainer) -> None:
        report = with_shipped_state(trainer, lambda state: save_packed(state, self.path))
        source = best_checkpoint(trainer) or "the last weights"
        rank_zero_info(
            f"Wrote {self.path} from {source}: {report.file_bytes:,} bytes, "
            f"{report.compression_ratio:.1f} times smaller."
        )
