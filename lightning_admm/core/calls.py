"""Call a model outside a Trainer, and leave it as it was."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from lightning_admm.core import shards
from lightning_admm.errors import SetupError

Call = tuple[tuple[Any, ...], dict[str, Any]]
"""The positional and the keyword arguments of `forward`."""


def check_model(model: object, caller: str) -> None:
    """Refuse what is no module with whole weights in memory."""
    if not isinstance(model, nn.Module):
        raise SetupError(f"{caller} got a {type(model).__name__} as its model. Give an nn.Module.")
    for name, parameter in model.named_parameters():
        if shards.is_sharded(parameter) or parameter.is_meta or nn.parameter.is_lazy(parameter):
            raise SetupError(
                f"{name} is sharded or has no values yet. Give {caller} a model with whole, loaded weights."
            )


def as_call(batch: object) -> Call:
    """A tensor is the only argument, a tuple or a list the positional ones, and a mapping those by name."""
    if isinstance(batch, Tensor):
        return (batch,), {}
    if isinstance(batch, tuple | list):
        return tuple(batch), {}
    if isinstance(batch, Mapping):
        return (), dict(batch)
    raise SetupError(
        f"A batch is a {type(batch).__name__}. Give a tensor, a tuple or a mapping of the model's inputs."
    )


def without_labels(model: nn.Module, call: Call) -> Call:
    """The call without the positional arguments that `forward` has no place for."""
    try:
        kinds = [parameter.kind for parameter in inspect.signature(model.forward).parameters.values()]
    except ValueError:  # TorchScript hides its signature
        return call
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        return call
    return call[0][: sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)], call[1]


def on_device_of(model: nn.Module, call: Call) -> Call:
    """The call with its tensors where the model's first parameter is."""
    first = next(model.parameters(), None)
    return call if first is None else tree_map_only(Tensor, lambda value: value.to(first.device), call)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients. Each module's mode and the CPU's random state come back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            yield
    finally:
        for module, training in modes:
            module.training = training
