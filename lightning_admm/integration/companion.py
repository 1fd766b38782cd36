"""Callbacks that only make sense beside another."""

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_admm.errors import SetupError
from lightning_admm.integration import internals


class Companion(Callback):
    """Settings that the `ADMM` callback reads, so that the order of the callbacks does not matter."""

    needs = "ConstraintCallback"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and not internals.callbacks(trainer, self.needs):
            raise SetupError(
                f"{type(self).__name__} does nothing without an ADMM callback. Add one, or remove this."
            )
