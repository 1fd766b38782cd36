"""Running statistics that belong to the weights on show, rather than to the ones in training."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from lightning_admm.core import shards


def tracking_layers(model: nn.Module) -> list[_NormBase]:
    """The normalization layers that keep running statistics."""
    return [m for m in model.modules() if isinstance(m, _NormBase) and m.running_mean is not None]


def statistics(layers: Iterable[_NormBase]) -> list[Tensor]:
    """The layers' running means and variances."""
    return [
        value for layer in layers for value in (layer.running_mean, layer.running_var) if value is not None
    ]


@contextmanager
def averaging(layers: Sequence[_NormBase]) -> Iterator[None]:
    """Make the running statistics a plain average over the samples that pass, and then over the ranks."""
    seen = dict.fromkeys(layers, 0)

    def weigh(layer: _NormBase, inputs: tuple[Tensor, ...]) -> None:
        size = inputs[0].numel() if inputs else 1
        seen[layer] += size
        layer.momentum = size / max(seen[layer], 1)

    before = [(layer.momentum, layer.num_batches_tracked) for layer in layers]
    hooks = [layer.register_forward_pre_hook(weigh) for layer in layers]
    for layer in layers:
        if layer.num_batches_tracked is not None:
            layer.num_batches_tracked = layer.num_batches_tracked.clone()
    try:
        yield
    finally:
        for layer, hook, (momentum, count) in zip(layers, hooks, before, strict=True):
            hook.remove()
            layer.momentum, layer.num_batches_tracked = momentum, count
    if shards.world_size() > 1:
        for value in statistics(layers):
            torch.distributed.all_reduce(value.div_(shards.world_size()))
