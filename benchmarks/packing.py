"""Measure the packed file of the 784-4096-4096-4096-10 binary MLP: `python benchmarks/packing.py`."""

import itertools
import tempfile
from pathlib import Path

import torch
from torch import nn

from lightning_admm.constraints import Binary
from lightning_admm.storage import load_packed, save_packed

MIB = 2**20


def mlp(width: int, depth: int = 3) -> nn.Module:
    """The network, with batch statistics as varied as those of a trained one."""
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise([784, *[width] * depth, 10]):
        linear, norm = nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs)
        for vector in (norm.weight, norm.bias, norm.running_mean, norm.running_var):
            nn.init.uniform_(vector, 0.1, 1.3)
        layers += [linear, norm, nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def main() -> None:
    model = mlp(4096)
    print("| Weights | File | Dense |\n|---|---|---|")
    for constraint in (Binary(), Binary(scale=None)):
        for layer in model[::3]:
            layer.weight.data = constraint.project(layer.weight.data)
        with tempfile.TemporaryDirectory() as folder:
            report = save_packed(model, path := Path(folder, "mlp.safetensors"))
            torch.testing.assert_close(load_packed(path), model.state_dict(), rtol=0, atol=0)
            size, dense = path.stat().st_size / MIB, report.dense_bytes / MIB
        print(f"| `{constraint}` | {size:.3f} MiB | {dense:.2f} MiB |")


if __name__ == "__main__":
    main()
