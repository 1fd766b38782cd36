"""A network's trainable parameters as one vector."""

from collections.abc import Collection, Mapping
from functools import reduce

import torch
from torch import Tensor, nn

from lightning_admm.core.patterns import plain_name
from lightning_admm.errors import SetupError


def parameters_of(module: nn.Module) -> dict[str, nn.Parameter]:
    """Each parameter once, under a name that compiling does not change."""
    return {plain_name(name): parameter for name, parameter in module.named_parameters()}


def trainable(module: nn.Module) -> set[str]:
    """The names of the parameters that are not frozen."""
    return {name for name, parameter in parameters_of(module).items() if parameter.requires_grad}


class FlatParameters:
    """The named parameters of a module, joined in its order and in at least single precision."""

    def __init__(self, module: nn.Module, names: Collection[str]) -> None:
        self.module = module
        self.parameters = {name: p for name, p in parameters_of(module).items() if name in names}
        self.sizes = [p.numel() for p in self.parameters.values()]
        self.dtype = reduce(torch.promote_types, (p.dtype for p in self.parameters.values()), torch.float32)
        if not sum(self.sizes):
            raise SetupError("Every parameter is frozen, so there is nothing to exchange. Unfreeze some.")
        if self.dtype.is_complex:
            raise SetupError("Complex parameters cannot be exchanged. Store them with torch.view_as_real.")

    def read(self) -> Tensor:
        """The parameters as a new vector."""
        return torch.cat([p.detach().flatten().to(self.dtype) for p in self.parameters.values()])

    def write(self, x: Tensor) -> None:
        """Set the parameters to x."""
        self.put(self.parts(x))

    def moved_from(self, x: Tensor) -> Tensor:
        """How the parameters have changed since x was written, so that x keeps the digits they lack."""
        parts = self.parts(x)
        return torch.cat(
            [(p.detach().to(x.dtype) - parts[name]).flatten() for name, p in self.parameters.items()]
        )

    def parts(self, x: Tensor) -> dict[str, Tensor]:
        """The values that x gives the parameters."""
        pairs = zip(self.parameters.items(), x.split(self.sizes), strict=True)
        return {name: part.view(p.shape).to(p.dtype) for (name, p), part in pairs}

    def buffers(self) -> dict[str, Tensor]:
        """The buffers that a checkpoint holds."""
        return {plain_name(name): buffer for name, buffer in self.module.named_buffers() if self._lasts(name)}

    def snapshot(self) -> dict[str, Tensor]:
        """A copy of the parameters and buffers."""
        return {name: value.detach().clone() for name, value in (self.parameters | self.buffers()).items()}

    def put(self, values: Mapping[str, Tensor]) -> None:
        """Set some parameters and buffers."""
        only_parameters = values.keys() <= self.parameters.keys()
        targets = self.parameters if only_parameters else self.parameters | self.buffers()
        for name, value in values.items():
            targets[name].detach().copy_(value)

    def _lasts(self, buffer: str) -> bool:
        owner, _, name = buffer.rpartition(".")
        return name not in self.module.get_submodule(owner)._non_persistent_buffers_set
