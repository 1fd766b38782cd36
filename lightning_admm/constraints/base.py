"""What every constraint offers."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_admm.constraints.quantized import QuantizedTensor

if TYPE_CHECKING:
    from lightning_admm.constraints import Grid, Sparsity

Weights = Tensor | QuantizedTensor
Importances = Sequence[Tensor | None]


class Described:
    """An object that prints as the call that makes it. Checkpoints compare setups by this text."""

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        known = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return f"{type(self).__name__}({', '.join(f'{k}={_plain(v)}' for k, v in known.items())})"


def _plain(value: object) -> str:
    """A repr that is the same for 1 and 1.0, and holds no memory address."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)


class Constraint(Described, ABC):
    """A set that y must lie in. A subclass needs only `project`.

    Tensors arrive as `[outputs, inputs, *kernel]`, or as vectors, and must not be changed in place.
    """

    is_convex_term: bool = False
    """Whether this is a convex term of the objective, which only textbook ADMM can weigh against f."""

    @property
    def grid_part(self) -> "Grid | None":
        """The grid that the nonzero weights lie on, if there is one."""
        return None

    @property
    def sparsity_part(self) -> "Sparsity | None":
        """The rule for which weights may be nonzero, if there is one."""
        return None

    @abstractmethod
    def project(self, z: Tensor) -> Tensor:
        """A nearest point of the set to z, with z's shape and dtype."""

    def project_all(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Tensor]:
        """Project all the tensors that the constraint covers, yielding one at a time.

        Args:
            zs: The tensors. A set that couples them may walk the sequence several times.
            importances: For each tensor, weights w that broadcast to it and turn the distance
                into Σ w (y − z)². A set may ignore them.
        """
        return (self.project(z) for z in zs)

    def quantize_all(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Weights]:
        """`project_all`, but as `QuantizedTensor`s where the set knows their codes."""
        return self.project_all(zs, importances)

    def prox(
        self, zs: Sequence[Tensor], step: float, importances: Importances | None = None
    ) -> Iterator[Tensor]:
        """The minimiser of h(y) + ‖y − z‖² / (2 step). For a set, h is its indicator: this projects."""
        return self.project_all(zs, importances)

    def cost(self, y: Tensor) -> Tensor:
        """h(y) at a feasible y: zero for a set."""
        return y.new_zeros(())

    def pattern(self, y: Tensor) -> Tensor:
        """The discrete choices that y makes, one per entry. The logs count how many change."""
        return y.sign()

    def blocks(self, y: Tensor) -> Tensor | None:
        """Number the parts of y that are feasible or not by themselves; None if there are none.

        ADMM-R draws once per part. The result broadcasts to y.
        """
        return None

    def review(self, shapes: Mapping[str, torch.Size]) -> list[str]:
        """Warnings about covering tensors of these shapes. Raises `SetupError` where it cannot work."""
        return []


def overrides(constraint: Constraint, base: type, *methods: str) -> bool:
    """Whether the constraint's class has its own version of one of these methods of `base`."""
    return any(getattr(type(constraint), name) is not getattr(base, name) for name in methods)


def each_entry(y: Tensor) -> Tensor:
    """The blocks of a set that is a product of scalar sets."""
    return torch.arange(y.numel(), device=y.device).view(y.shape)


def or_nones(importances: Importances | None, count: int) -> Importances:
    """The importances, or None for each tensor."""
    return [None] * count if importances is None else importances
