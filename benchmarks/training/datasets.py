"""The benchmark's data, held in memory as (inputs, targets) pairs."""

import gzip
import io
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

Pair = tuple[Tensor, Tensor]
CONTEXT = 32


def _standardized(train: Pair, test: Pair) -> tuple[Pair, Pair]:
    mean, std = train[0].mean(), train[0].std()
    return ((train[0] - mean) / std, train[1]), ((test[0] - mean) / std, test[1])


def _idx(folder: Path) -> tuple[Pair, Pair]:
    def numbers(name: str, skip: int) -> Tensor:
        content = gzip.decompress((folder / "raw" / f"{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content[skip:]), dtype=torch.uint8)

    train, test = (
        (
            numbers(f"{part}-images-idx3", 16).view(-1, 1, 28, 28).float(),
            numbers(f"{part}-labels-idx1", 8).long(),
        )
        for part in ("train", "t10k")
    )
    return _standardized(train, test)


def _cifar(archive: Path) -> tuple[Pair, Pair]:
    images: dict[tuple[str, ...], np.ndarray] = {}
    with tarfile.open(archive) as tar:
        for member in tar:
            if (file := tar.extractfile(member)) is not None:
                images[Path(member.name).parts[-3:]] = np.asarray(
                    Image.open(io.BytesIO(file.read())).convert("RGB")
                )
    classes = sorted({key[1] for key in images})

    def part(split: str) -> Pair:
        keys = sorted(key for key in images if key[0] == split)
        keys = [keys[i] for i in np.random.default_rng(0).permutation(len(keys))]
        pixels = torch.from_numpy(np.stack([images[key] for key in keys])).permute(0, 3, 1, 2).float()
        return pixels, torch.tensor([classes.index(key[1]) for key in keys])

    return _standardized(part("train"), part("test"))


def _characters(file: Path) -> tuple[Pair, Pair]:
    ids = torch.frombuffer(bytearray(file.read_bytes()), dtype=torch.uint8).unique(return_inverse=True)[1]
    windows = ids.unfold(0, CONTEXT + 1, CONTEXT)
    train, test = windows.tensor_split([len(windows) * 9 // 10])
    return (train[:, :-1], train[:, 1:]), (test[:, :-1], test[:, 1:])


_READERS = {
    "MNIST": _idx,
    "FashionMNIST": _idx,
    "cifar10-jpeg.tar.gz": _cifar,
    "tinyshakespeare.txt": _characters,
}


@cache
def load(folder: Path, name: str, split: str) -> tuple[Pair, Pair]:
    """Training data and the data to score on. `"validation"` is the last sixth of the training data."""
    train, test = _READERS[name](folder / name)
    if split == "test":
        return train, test
    cut = len(train[0]) * 5 // 6
    return (train[0][:cut], train[1][:cut]), (train[0][cut:], train[1][cut:])
