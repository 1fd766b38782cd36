"""Convolutions as linear layers over patches, for packages that know linear layers only."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class Unfolded(nn.Module):
    """A patch has its channels last, so that runs of 2:4 lie along the input channels."""

    def __init__(self, convolution: nn.Conv2d) -> None:
        super().__init__()
        self.kernel, self.stride = convolution.kernel_size, convolution.stride
        self.padding = convolution.padding
        self.linear = nn.Linear(convolution.weight[0].numel(), convolution.out_channels, bias=False)
        self.linear.weight.data = convolution.weight.detach().permute(0, 2, 3, 1).flatten(1).clone()
        self.linear.bias = convolution.bias

    def forward(self, images: Tensor) -> Tensor:
        rows, columns = self.padding
        patches = nn.functional.pad(images.permute(0, 2, 3, 1), (0, 0, columns, columns, rows, rows))
        for axis in (0, 1):
            patches = patches.unfold(axis + 1, self.kernel[axis], self.stride[axis])
        outputs = self.linear(patches.movedim(3, -1).flatten(3).flatten(1, 2))
        return outputs.unflatten(1, patches.shape[1:3]).permute(0, 3, 1, 2)


@contextmanager
def as_linear(model: nn.Module, layers: dict[str, nn.Module]) -> Iterator[list[str]]:
    """The names of linear layers that stand for `layers`. Afterwards the convolutions get their weights."""
    convolutions = {name: layer for name, layer in layers.items() if isinstance(layer, nn.Conv2d)}
    for name, layer in convolutions.items():
        model.set_submodule(name, Unfolded(layer))
    yield [f"{name}.linear" if name in convolutions else name for name in layers]
    for name, layer in convolutions.items():
        rows = model.get_submodule(name).linear.weight
        with torch.no_grad():
            layer.weight.copy_(rows.unflatten(1, (*layer.kernel_size, -1)).permute(0, 3, 1, 2))
        model.set_submodule(name, layer)
