"""The outputs and the speed of networks at half their width, in plain PyTorch.

python -m benchmarks.speed.width
"""

import copy
import warnings
from functools import partial

import timm
import torch
from torch import Tensor, nn
from torchvision import models

from lightning_admm import ADMMWarning, Compression, Width, remove_channels
from lightning_admm.export.timing import interleaved

NETWORKS = {
    "ResNet-18": models.resnet18,
    "MobileNetV2": models.mobilenet_v2,
    "DenseNet-121": models.densenet121,
    "ViT-Ti/16": partial(timm.create_model, "vit_tiny_patch16_224"),
}


def masked(dense: nn.Module, images: Tensor) -> nn.Module:
    """Random weights after one step. The statistics are the images' own, so that no signal fades."""
    model = copy.deepcopy(dense).train()
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    compression = Compression(model, optimizer, Width(0.5), steps=1)
    nn.functional.cross_entropy(model(images), torch.arange(len(images))).backward()
    optimizer.step()
    compression.finish()
    return model.eval()


def main() -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ADMMWarning)
    print("| Network | Parameters left | Largest output | Largest difference | Full width | Narrow |")
    print("|---|---|---|---|---|---|")
    for name, make in NETWORKS.items():
        dense, images, image = make().eval(), torch.randn(2, 3, 224, 224), torch.randn(1, 3, 224, 224)
        model = masked(dense, images)
        narrow = remove_channels(model, images[:1])
        full, left = (sum(p.numel() for p in each.parameters()) for each in (dense, narrow))
        with torch.no_grad():
            expected = model(image)
            gap = (narrow(image) - expected).abs().max()
            times = interleaved({"full": partial(dense, image), "narrow": partial(narrow, image)})
        print(
            f"| {name} | {left / full:.0%} | {expected.abs().max():.2g} | {gap:.1e} "
            f"| {times['full'].milliseconds:.3g} ms | {times['narrow']} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
