"""Copies of a model's tensors by name, to look at an earlier or an averaged model."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from lightning_admm.core import shards
from lightning_admm.core.patterns import plain_name
from lightning_admm.core.targets import Target
from lightning_admm.training.statistics import statistics_of

Snapshot = dict[str, Tensor]
"""This rank's part of some parameters and buffers."""


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and the buffers, under names that compiling does not change."""
    shards.reshard(model)
    return {plain_name(name): t for name, t in (*model.named_parameters(), *model.named_buffers())}


def live_values(model: nn.Module, targets: Sequence[Target]) -> Snapshot:
    """The targets and the other parameters that train, sharing the model's memory."""
    own = {id(target.parameter) for target in targets}
    return {
        name: shards.local(tensor)
        for name, tensor in tensors_of(model).items()
        if (tensor.requires_grad or id(tensor) in own) and not nn.parameter.is_lazy(tensor)
    }


def adjustable_values(model: nn.Module, targets: Sequence[Target]) -> Snapshot:
    """All that differs in feasible weights: the targets, running statistics, and vectors such as biases."""
    own = {id(t) for t in (*statistics_of(model.modules()), *(target.parameter for target in targets))}
    own |= {id(p) for p in model.parameters() if not nn.parameter.is_lazy(p) and p.ndim == 1}
    return {name: shards.local(tensor) for name, tensor in tensors_of(model).items() if id(tensor) in own}


def on_cpu(values: Mapping[str, Tensor]) -> Snapshot:
    """A copy in the host's memory."""
    return {name: value.to("cpu", copy=True) for name, value in values.items()}


@torch.no_grad()
def put(model: nn.Module, snapshot: Mapping[str, Tensor]) -> None:
    """Overwrite the model's tensors that the snapshot has."""
    tensors = tensors_of(model)
    for name, value in snapshot.items():
        shards.local(tensors[name]).copy_(value)


def saved(model: nn.Module, snapshot: Mapping[str, Tensor]) -> Snapshot:
    """The snapshot as a checkpoint holds it: on the CPU, and labelled where it is a shard."""
    tensors = tensors_of(model)
    return {name: shards.spread(value, tensors[name]).cpu() for name, value in snapshot.items()}


def loaded(model: nn.Module, state: Mapping[str, Tensor]) -> Snapshot:
    """The inverse of `saved`, on any number of ranks. It is a copy, on the tensors' own devices."""
    tensors = tensors_of(model)
    return {
        name: shards.scatter(value, tensors[name]).to(tensors[name].device, copy=True)
        for name, value in state.items()
    }
