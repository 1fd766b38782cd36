"""Callbacks that only make sense beside another."""

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_admm.errors import SetupError


def has_callback(trainer: Trainer, class_name: str) -> bool:
    """Whether a callback derives from the named class, which imports the callbacks that ask."""
    kinds = (kind for callback in trainer.callbacks for kind in type(callback).__mro__)  # type: ignore[attr-defined]
    return any(
        kind.__name__ == class_name and kind.__module__.startswith("lightning_admm.") for kind in kinds
    )


class Companion(Callback):
    """Settings that the `ADMM` callback reads, so that the order of the callbacks does not matter."""

    needs = "Driver"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and not has_callback(trainer, self.needs):
            raise SetupError(
                f"{type(self).__name__} does nothing without an ADMM callback. Add one, or remove this."
            )
