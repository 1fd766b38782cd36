from types import SimpleNamespace
from urllib.error import URLError

import numpy as np
import pytest
import torch
import torchvision
from sklearn.datasets import load_digits
from torch.nn import functional
from torch.utils.data import DataLoader, DistributedSampler

from lightning_admm.errors import SetupError
from lightning_admm.zoo import CIFAR10, MNIST, Digits, FashionMNIST
from lightning_admm.zoo.in_memory import shift_and_flip
from tests.zoo.samples import write_cifar, write_idx


@pytest.fixture(autouse=True)
def downloads(monkeypatch):
    """The URLs that torchvision asked for. Each request fails as it does without a network."""
    urls = []

    def offline(url, *args, **kwargs):
        urls.append(url)
        raise URLError("no network")

    for module in ("mnist", "cifar"):
        monkeypatch.setattr(f"torchvision.datasets.{module}.download_and_extract_archive", offline)
    return urls


def prepared(data):
    data.prepare_data()
    data.setup("fit")
    data.setup("test")
    return data


def pixels(data, loader):
    mean, std = torch.tensor([data.mean, data.std])[:, :, None, None]
    images, labels = map(torch.cat, zip(*loader, strict=True))
    return (images * std + mean).round().long().numpy(), labels.numpy()


def test_pixels_can_run_from_zero_to_one(tmp_path):
    stored = write_idx(tmp_path, "MNIST")["t10k-images-idx3-ubyte"]
    ((images, _),) = prepared(MNIST(tmp_path, standardize=False)).test_dataloader()
    torch.testing.assert_close(images[:, 0], torch.tensor(stored) / 255)


def test_the_three_parts_of_digits_are_exactly_scikit_learns_data():
    data = prepared(Digits())
    parts = [
        pixels(data, loader)
        for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    ]
    ours = [(*image.ravel(), label) for part in parts for image, label in zip(*part, strict=True)]
    assert sorted(ours) == sorted(
        (*row, label) for row, label in zip(*load_digits(return_X_y=True), strict=True)
    )


def test_the_split_ignores_the_seed_and_only_training_draws_from_it():
    def epoch(seed):
        torch.manual_seed(seed)
        data = prepared(Digits())
        state = torch.get_rng_state()
        validation = pixels(data, data.val_dataloader())[0]
        assert torch.equal(state, torch.get_rng_state())
        return pixels(data, data.train_dataloader())[0], validation

    first, again, other = epoch(0), epoch(0), epoch(1)
    assert np.array_equal(first[0], again[0])
    assert not np.array_equal(first[0], other[0])
    assert np.array_equal(first[1], other[1])


@pytest.mark.parametrize(("kind", "suffix"), [(MNIST, ".gz"), (FashionMNIST, "")])
def test_files_that_are_there_are_read_without_a_download_or_a_write(tmp_path, downloads, kind, suffix):
    arrays = write_idx(tmp_path, kind.__name__, suffix=suffix)
    before = sorted(tmp_path.rglob("*"))
    data = prepared(kind(str(tmp_path)))
    images, labels = pixels(data, data.test_dataloader())
    assert np.array_equal(images[:, 0], arrays["t10k-images-idx3-ubyte"])
    assert np.array_equal(labels, arrays["t10k-labels-idx1-ubyte"])
    assert (downloads, sorted(tmp_path.rglob("*"))) == ([], before)


def test_missing_files_are_downloaded_by_default(tmp_path, monkeypatch):
    monkeypatch.setattr(
        torchvision.datasets.MNIST, "download", lambda _: write_idx(tmp_path, "MNIST", suffix="")
    )
    assert len(prepared(MNIST(str(tmp_path))).sets["val"]) == 4


@pytest.mark.parametrize("kind", [MNIST, CIFAR10])
def test_missing_data_says_where_to_put_it(tmp_path, downloads, kind):
    with pytest.raises(SetupError, match="set download to true"):
        kind(str(tmp_path), download=False).prepare_data()
    assert not downloads
    with pytest.raises(SetupError, match=f"could not be downloaded.*Put the files.*{tmp_path}"):
        kind(str(tmp_path)).prepare_data()


@pytest.mark.parametrize("suffix", [".gz", ""])
def test_a_cut_file_is_named(tmp_path, suffix):
    write_idx(tmp_path, "MNIST", suffix=suffix)
    path = tmp_path / "MNIST" / "raw" / f"train-images-idx3-ubyte{suffix}"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(SetupError, match=path.name):
        prepared(MNIST(str(tmp_path)))


def test_cifar_augments_only_training(tmp_path, monkeypatch):
    batch = write_cifar(tmp_path, monkeypatch)
    torch.manual_seed(0)
    data = prepared(CIFAR10(str(tmp_path)))
    assert np.array_equal(pixels(data, data.test_dataloader())[0].reshape(8, -1), batch["data"])
    assert torch.equal(data.sets["val"][0][0], data.sets["val"][0][0])
    assert not torch.equal(data.sets["train"][0][0], data.sets["train"][0][0])


def test_augmentation_is_a_crop_of_the_padded_image_mirrored_or_not():
    torch.manual_seed(0)
    image = torch.arange(1, 61).view(3, 4, 5)
    padded = functional.pad(image, [1] * 4)
    crops = [padded[:, top : top + 4, left : left + 5] for top in range(3) for left in range(3)]
    possible = torch.stack(crops + [crop.flip(-1) for crop in crops])
    assert torch.equal(
        shift_and_flip(image.expand(300, -1, -1, -1), reach=1).unique(dim=0), possible.unique(dim=0)
    )


@pytest.mark.parametrize(
    ("count", "ranks", "sizes"), [(9, 1, [4, 4]), (10, 1, [4, 4, 2]), (10, 2, [4]), (12, 2, [4, 2])]
)
def test_no_rank_gets_a_last_batch_of_one(tmp_path, count, ranks, sizes):
    write_idx(tmp_path, "MNIST", count)
    data = prepared(MNIST(str(tmp_path), batch_size=4, val_fraction=0))
    data.trainer = SimpleNamespace(world_size=ranks)
    plain = data.train_dataloader()
    sampler = DistributedSampler(plain.dataset, ranks, rank=0)
    loader = DataLoader(
        plain.dataset, 4, sampler=sampler, collate_fn=plain.collate_fn, drop_last=plain.drop_last
    )
    assert [len(labels) for _, labels in loader] == sizes
