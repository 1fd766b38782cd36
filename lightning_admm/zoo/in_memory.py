"""Data sets that fit in one tensor, served a whole batch at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import Dataset

from lightning_admm.zoo.data_module import ImageData, split_indices

Batch = tuple[Tensor, Tensor]


def shift_and_flip(images: Tensor, reach: int = 4) -> Tensor:
    """Move each image by up to `reach` pixels along both axes, and mirror half of them."""
    count, _, height, width = images.shape
    top, left = torch.randint(2 * reach + 1, (2, count, 1))
    rows, columns = top + torch.arange(height), left + torch.arange(width)
    columns = torch.where(torch.rand(count, 1) < 0.5, columns.flip(1), columns)
    padded = functional.pad(images, [reach] * 4)
    moved = padded[torch.arange(count)[:, None, None], :, rows[:, :, None], columns[:, None, :]]
    return moved.permute(0, 3, 1, 2).contiguous()


@dataclass(eq=False)
class TensorImages(Dataset):
    """Integer pixels that are augmented and standardised as they are served."""

    images: Tensor
    labels: Tensor
    mean: Tensor
    std: Tensor
    augment: Callable[[Tensor], Tensor] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Batch:
        images, labels = self.__getitems__([index])
        return images[0], labels[0]

    def __getitems__(self, indices: list[int]) -> Batch:
        """The finished batch, which the loader must not collate again."""
        chosen = torch.as_tensor(indices)
        images = self.images.index_select(0, chosen)
        if self.augment:
            images = self.augment(images)
        return images.to(self.mean.dtype).sub_(self.mean).div_(self.std), self.labels[chosen]


class InMemoryData(ImageData):
    """Ten classes of small images. A subclass gives `read`, and its pixels' `mean` and `std` by channel."""

    num_classes = 10
    mean: tuple[float, ...]
    std: tuple[float, ...]
    augment = False

    @staticmethod
    def collate(batch: Batch) -> Batch:
        return batch

    def read(self, train: bool) -> Batch:
        """The training or test images as `[count, channels, height, width]` bytes, and their labels."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        if stage in ("test", "predict"):
            self.sets["test"] = self._dataset(*self.read(train=False))
        elif "train" not in self.sets:
            images, labels = self.read(train=True)
            train, val = split_indices(len(labels), self.val_fraction)
            self.sets["train"] = self._dataset(images[train], labels[train], self.augment)
            self.sets["val"] = self._dataset(images[val], labels[val])

    def _dataset(self, images: Tensor, labels: Tensor, augment: bool = False) -> TensorImages:
        mean, std = torch.tensor([self.mean, self.std])[:, :, None, None]
        return TensorImages(images, labels, mean, std, shift_and_flip if augment else None)
