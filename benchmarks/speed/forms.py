"""Every kind of grid on several kinds of network, beside the float file. Weights are random."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torchvision.models.mobilenetv2 import InvertedResidual
from torchvision.models.resnet import BasicBlock

from benchmarks.speed.files import cached, print_timings
from lightning_admm import Binary, Constraint, Int, Joint, NofM, Ternary, Uniform, export_onnx
from lightning_admm.core.patterns import resolve


def stack(width: int) -> nn.Module:
    return nn.Sequential(*(part for _ in range(4) for part in (nn.Linear(width, width), nn.ReLU())))


def convolutional(block: Callable[[], nn.Module]) -> nn.Module:
    return nn.Sequential(nn.Conv2d(3, 64, 3, 2), nn.BatchNorm2d(64), nn.ReLU(), block(), block())


def transformer() -> nn.Module:
    return nn.TransformerEncoderLayer(512, 8, batch_first=True)


NETWORKS = {
    "mlp-128": (partial(stack, 128), (128,), (1, 16, 256)),
    "mlp-512": (partial(stack, 512), (512,), (1, 16, 256)),
    "mlp-1024": (partial(stack, 1024), (1024,), (1, 16, 256)),
    "residual": (partial(convolutional, partial(BasicBlock, 64, 64)), (3, 56, 56), (1, 8)),
    "depthwise": (partial(convolutional, partial(InvertedResidual, 64, 64, 1, 6)), (3, 56, 56), (1, 8)),
    "transformer": (transformer, (8, 512), (1, 4, 32)),
}
FORMS = {
    "Floats": None,
    "Binary": Binary(),
    "Ternary": Ternary(),
    "Uniform(4)": Uniform(4),
    "Int(2)": Int(2),
    "Int(4, scale=32)": Int(4, scale=32),
    "Int(8)": Int(8),
    "Int(4) with 2 of 4": Joint(NofM(2, 4), Int(4)),
    "Int(4), calibrated": Int(4),
    "Int(8), calibrated": Int(8),
}


def write(network: str, constraint: Constraint | None, calibrates: bool, path: Path) -> None:
    torch.manual_seed(0)
    build, shape, _ = NETWORKS[network]
    model, x = build(), torch.randn(8, *shape)
    for group in resolve(model, constraint) if constraint else ():
        group.assign(group.quantize(group.weights()))
    export_onnx(model, x, path, calibration=[x] if calibrates else None)


def main(folder: Path, rounds: int) -> None:
    for network, (_, shape, sizes) in NETWORKS.items():
        files = {
            name: cached(
                folder / network / f"{name}.onnx", partial(write, network, grid, "calibrated" in name)
            )
            for name, grid in FORMS.items()
        }
        print_timings(network, files, [torch.randn(size, *shape).numpy() for size in sizes], rounds)
