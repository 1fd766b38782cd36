"""The weights under a constraint, and the way between their stored form and a constraint's view."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_admm.constraints import Constraint
from lightning_admm.constraints.base import Importances
from lightning_admm.constraints.tensors import Layout, Lazy, widen
from lightning_admm.core import shards


@dataclass(frozen=True, eq=False)
class Target:
    """One constrained parameter. State that belongs to it is stored and sharded as the parameter is."""

    name: str
    parameter: nn.Parameter
    layout: Layout

    @property
    def x(self) -> Tensor:
        """The live weights on this rank."""
        return shards.local(self.parameter)

    @property
    def shape(self) -> torch.Size:
        """The shape that a constraint sees."""
        return self.layout.swap(torch.empty(self.parameter.shape, device="meta")).shape

    def gradient(self) -> Tensor | None:
        """This rank's part of the gradient, dense and in at least single precision. Do not change it."""
        gradient = self.parameter.grad
        if gradient is None:
            return None
        if shards.is_sharded(gradient):
            return widen(shards.local_gradient(self.parameter))
        return widen(gradient.detach().to_dense())

    def whole(self, part: Tensor) -> Tensor:
        """A tensor stored like the parameter, as a constraint sees it: whole, with outputs first."""
        return self.layout.swap(shards.gather(part, self.parameter))

    def part(self, whole: Tensor) -> Tensor:
        """The inverse of `whole`."""
        return shards.scatter(self.layout.swap(whole), self.parameter).contiguous()


@dataclass(frozen=True, eq=False)
class Group:
    """The targets that share one constraint, and so its budget."""

    constraint: Constraint
    targets: Sequence[Target]

    def wholes(self, parts: Sequence[Tensor]) -> Sequence[Tensor]:
        """`Target.whole` for each target, one at a time."""
        return Lazy(Target.whole, self.targets, parts)

    def parts(self, wholes: Iterable[Tensor]) -> Iterator[Tensor]:
        """`Target.part` for each target, one at a time."""
        return (target.part(whole) for target, whole in zip(self.targets, wholes, strict=True))

    def prox(
        self, zs: Sequence[Tensor], step: float, importances: Importances | None = None
    ) -> Iterator[Tensor]:
        """The constraint's proximal map on stored tensors."""
        return self.parts(self.constraint.prox(self.wholes(zs), step, importances))

    def project(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Tensor]:
        """Project stored tensors. The results are feasible in the parameters' own dtypes."""
        cast = Lazy(lambda target, z: z.to(target.parameter.device, target.parameter.dtype), self.targets, zs)
        return self.parts(self.constraint.project_all(self.wholes(cast), importances))

    def weights(self) -> list[Tensor]:
        """The live weights on this rank."""
        return [target.x for target in self.targets]

    def copy_of_weights(self) -> list[Tensor]:
        """The live weights as new tensors of at least single precision."""
        return [widen(x).clone() for x in self.weights()]

    def assign(self, values: Iterable[Tensor]) -> None:
        """Overwrite the live weights."""
        for target, value in zip(self.targets, values, strict=True):
            target.x.copy_(value)
