"""Weights and data sets in a store equal those on a disk."""

from pathlib import Path

import pytest
import torch
from torch import nn

from lightning_admm import save_packed
from lightning_admm.zoo import CIFAR10, MNIST, ImageFolder
from lightning_admm.zoo.pretrained import load_pretrained
from tests.toys import assert_same_state
from tests.zoo.samples import write_cifar, write_idx, write_images


@pytest.mark.parametrize(("name", "save"), [("w.safetensors", save_packed), ("weights", torch.save)])
def test_weights_come_from_a_store(store, name, save):
    trained, fresh = (nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 2)) for _ in range(2))
    save(trained.state_dict(), name)
    store.put_file(name, f"b/{name}")
    load_pretrained(fresh, "net", f"memory://b/{name}")
    assert_same_state(fresh.state_dict(), trained.state_dict())


@pytest.mark.parametrize("kind", [MNIST, CIFAR10, ImageFolder])
def test_data_comes_from_a_store(store, monkeypatch, kind):
    write_idx(Path("MNIST"), "MNIST")
    write_cifar(Path("CIFAR10"), monkeypatch)
    write_images(Path("ImageFolder"))
    store.put(kind.__name__, "b/data", recursive=True)
    options = {"image_size": 8} if kind is ImageFolder else {"download": False}
    batches = []
    for root in (kind.__name__, "memory://b/data"):
        data = kind(root, **options)
        data.prepare_data()
        data.setup("fit")
        batches.append(next(iter(data.val_dataloader())))
    torch.testing.assert_close(*batches, rtol=0, atol=0)


def test_a_download_goes_into_the_store(store, monkeypatch):
    monkeypatch.setattr("torchvision.datasets.MNIST", lambda root, download: write_idx(Path(root), "MNIST"))
    MNIST("memory://b").prepare_data()
    assert len(store.ls("b/MNIST/raw")) == 4
