"""What the zoo's data modules share: the validation split and the loaders."""

import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_admm.errors import SetupError, check_number


def split_indices(count: int, fraction: float) -> tuple[Tensor, Tensor]:
    """The samples that stay and the `fraction` held out. No seed of the run changes them."""
    held_out = max(round(count * fraction), int(fraction > 0))
    if count - held_out < 2:
        raise SetupError(
            f"Only {count - held_out} of {count} images are left to train on. Add data or lower val_fraction."
        )
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    return order[held_out:], order[:held_out]


class ImageData(LightningDataModule):
    """Labelled images. A subclass fills `sets` with `train`, `val` and `test` in `setup`."""

    image_shape: tuple[int, int, int]
    num_classes: int
    num_workers = 0
    collate: Callable[[Any], Any] | None = None

    def __init__(self, batch_size: int, val_fraction: float) -> None:
        super().__init__()
        check_number("batch_size", batch_size, 1, whole=True)
        check_number("val_fraction", val_fraction, 0, 1)
        self.batch_size, self.val_fraction = batch_size, val_fraction
        self.sets: dict[str, Any] = {}

    def train_dataloader(self) -> DataLoader:
        """Shuffled by the global generator, so that a restored random state repeats the epoch."""
        per_rank = math.ceil(len(self.sets["train"]) / (self.trainer.world_size if self.trainer else 1))
        # BatchNorm cannot train on a single sample.
        return self._loader("train", shuffle=True, drop_last=per_rank > 1 and per_rank % self.batch_size == 1)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._ordered_loader("val") if self.val_fraction else []

    def test_dataloader(self) -> DataLoader:
        return self._ordered_loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def _ordered_loader(self, part: str) -> DataLoader:
        # Without a generator of its own, a loader draws from the global one and so changes training.
        return self._loader(part, generator=torch.Generator())

    def _loader(self, part: str, **options: Any) -> DataLoader:
        return DataLoader(
            self.sets[part],
            batch_size=self.batch_size,
            num_workers=self.num_workers,
            collate_fn=self.collate,
            **options,
        )
