"""Small data sets on disk, in the layouts that the zoo reads."""

import gzip
import pickle
import struct

import numpy as np
from PIL import Image


def write_idx(root, name, count=40, suffix=".gz"):
    """Write random MNIST-like files, and return their arrays by file name."""
    folder, random, arrays = root / name / "raw", np.random.default_rng(0), {}
    folder.mkdir(parents=True, exist_ok=True)
    for part in ("train", "t10k"):
        arrays[f"{part}-images-idx3-ubyte"] = random.integers(256, size=(count, 28, 28), dtype=np.uint8)
        arrays[f"{part}-labels-idx1-ubyte"] = random.integers(10, size=count, dtype=np.uint8)
    for file, array in arrays.items():
        content = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape) + array.tobytes()
        (folder / f"{file}{suffix}").write_bytes(gzip.compress(content) if suffix else content)
    return arrays


def write_cifar(root, monkeypatch, count=8):
    """Write random CIFAR-10 batches, switch off torchvision's checksums, and return the test batch."""
    monkeypatch.setattr("torchvision.datasets.cifar.check_integrity", lambda *_: True)
    folder, random = root / "cifar-10-batches-py", np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    for name in [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]:
        pixels = random.integers(256, size=(count, 3072), dtype=np.uint8)
        batch = {"data": pixels, "labels": random.integers(10, size=count).tolist()}
        (folder / name).write_bytes(pickle.dumps(batch))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": list("abcdefghij")}))
    return batch


def write_images(folder, classes=("cat", "dog"), count=6):
    random = np.random.default_rng(0)
    for name in classes:
        (folder / name).mkdir(parents=True)
        for number in range(count):
            pixels = random.integers(256, size=(12, 16, 3), dtype=np.uint8)
            Image.fromarray(pixels).save(folder / name / f"{number}.png")
