"""A network's trainable parameters as one vector."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from lightning_admm.core.patterns import plain_name
from lightning_admm.errors import SetupError
from lightning_admm.training.method import Method
from lightning_admm.training.run import Run


def parameters_of(module: nn.Module) -> dict[str, nn.Parameter]:
    """Each parameter once, under a name that compiling does not change."""
    return {plain_name(name): parameter for name, parameter in module.named_parameters()}


def trainable(module: nn.Module) -> set[str]:
    """The names of the parameters that are not frozen."""
    return {name for name, parameter in parameters_of(module).items() if parameter.requires_grad}


class FlatParameters:
    """The named parameters of a module, joined in its order and in at least single precision.

    Under a constraint, a constrained weight is read and written through its method's iterate. On a grid
    that is the latent weight, as the rounded one would lose every correction.
    """

    def __init__(self, module: nn.Module, names: Collection[str], training: Run | None) -> None:
        self.module, self._training = module, training
        self.parameters = {name: p for name, p in parameters_of(module).items() if name in names}
        self.sizes = [p.numel() for p in self.parameters.values()]
        self.dtype = reduce(torch.promote_types, (p.dtype for p in self.parameters.values()), torch.float32)
        if not sum(self.sizes):
            raise SetupError("Every parameter is frozen, so there is nothing to exchange. Unfreeze some.")
        if self.dtype.is_complex:
            raise SetupError("Complex parameters cannot be exchanged. Store them with torch.view_as_real.")

    def _methods(self) -> Sequence[Method]:
        return self._training.methods if self._training else []

    def iterates(self) -> dict[str, Tensor]:
        """The tensors that make up the vector."""
        pairs = (pair for m in self._methods() for pair in zip(m.targets, m.iterates(), strict=True))
        own = {id(target.parameter): iterate for target, iterate in pairs}
        return {name: own.get(id(p), p).detach() for name, p in self.parameters.items()}

    def estimates(self) -> dict[str, Tensor]:
        """The methods' `estimates`, under names that no module has."""
        return {f".{i}": value for i, value in enumerate(e for m in self._methods() for e in m.estimates())}

    def read(self) -> Tensor:
        """The parameters as a new vector."""
        return torch.cat([p.flatten().to(self.dtype) for p in self.iterates().values()])

    def write(self, x: Tensor) -> None:
        """Set the parameters to x."""
        self.put(self.parts(x))

    def moved_from(self, x: Tensor) -> Tensor:
        """How the parameters have changed since x was written, so that x keeps the digits they lack."""
        parts = self.parts(x)
        return torch.cat([(p.to(x.dtype) - parts[name]).flatten() for name, p in self.iterates().items()])

    def parts(self, x: Tensor) -> dict[str, Tensor]:
        """The values that x gives the parameters."""
        pairs = zip(self.iterates().items(), x.split(self.sizes), strict=True)
        return {name: part.view(p.shape).to(p.dtype) for (name, p), part in pairs}

    def buffers(self) -> dict[str, Tensor]:
        """The buffers that a checkpoint holds."""
        return {plain_name(name): buffer for name, buffer in self.module.named_buffers() if self._lasts(name)}

    def snapshot(self) -> dict[str, Tensor]:
        """A copy of the parameters, buffers and estimates."""
        return {name: value.detach().clone() for name, value in self._everything().items()}

    def _everything(self) -> dict[str, Tensor]:
        return self.iterates() | self.buffers() | self.estimates()

    def put(self, values: Mapping[str, Tensor]) -> None:
        """Set some of the tensors of a snapshot."""
        only_parameters = values.keys() <= self.parameters.keys()
        targets = self.iterates() if only_parameters else self._everything()
        for name, value in values.items():
            targets[name].detach().copy_(value)

    def _lasts(self, buffer: str) -> bool:
        owner, _, name = buffer.rpartition(".")
        return name not in self.module.get_submodule(owner)._non_persistent_buffers_set
