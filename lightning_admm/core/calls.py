"""Call a model outside a Trainer, and leave it as it was."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from inspect import Parameter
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
    check_forward(model, caller)


def check_forward(model: nn.Module, caller: str) -> None:
    """Refuse a module that inherits a `forward` which only raises, as a LightningModule may."""
    if getattr(model.forward, "__qualname__", "") in ("_forward_unimplemented", "LightningModule.forward"):
        raise SetupError(f"{caller} calls the model, and {type(model).__name__} has no forward. Add one.")


def inputs_of(model: nn.Module, batch: object) -> tuple[Call, str | None]:
    """The batch without the entries that `forward` has no place for, and a warning about labels, if due.

    A tensor is the only argument, a tuple or a list the positional ones, and a mapping those by name.
    """
    if not isinstance(batch, Tensor | tuple | list | Mapping):
        raise SetupError(
            f"A batch is a {type(batch).__name__}. Give a tensor, a tuple or a mapping of the model's inputs."
        )
    entries = (batch,) if isinstance(batch, Tensor) else batch
    args, kwargs = ((), dict(entries)) if isinstance(entries, Mapping) else (tuple(entries), {})
    try:
        places = list(inspect.signature(model.forward).parameters.values())
    except ValueError:  # TorchScript hides its signature
        return (args, kwargs), None
    kinds, forward = {place.kind for place in places}, f"{type(model).__name__}.forward"
    positional = [place for place in places if place.kind < Parameter.VAR_POSITIONAL]
    names = {place.name for place in places}
    kept = args if Parameter.VAR_POSITIONAL in kinds else args[: len(positional)]
    named = {key: v for key, v in kwargs.items() if key in names or Parameter.VAR_KEYWORD in kinds}
    if kwargs and not named:
        raise SetupError(f"{forward} takes none of the keys {list(kwargs)}. Use its names, {sorted(names)}.")
    optional = [place.name for place in positional[1 : len(args)] if place.default is not Parameter.empty]
    doubt = None
    if optional:
        doubt = (
            f"An entry of the batch goes to the optional argument {optional[-1]!r} of {forward}. If it holds "
            "labels, leave it out. If it belongs there, give the batch as a mapping."
        )
    elif len(kept) + len(named) < len(args) + len(kwargs):
        doubt = (
            f"A batch has more entries than {forward} takes, so the others were left out as labels. "
            "If they are not labels, give only the model's inputs."
        )
    return (kept, named), doubt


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
