"""The convex terms of the papers."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_admm.constraints.base import Constraint, Importances, each_entry, or_nones
from lightning_admm.constraints.tensors import widen
from lightning_admm.errors import check_number


def soft_threshold(z: Tensor, threshold: float | Tensor) -> Tensor:
    """Move each entry towards zero by `threshold`, and stop there."""
    return z - z.clamp(-threshold, threshold)  # type: ignore[arg-type]


class _Penalty(Constraint):
    """A weighted term in the objective, under which every point is feasible."""

    is_convex_term = True

    def __init__(self, weight: float) -> None:
        check_number("weight", weight, 0)
        self.weight = weight

    def project(self, z: Tensor) -> Tensor:
        return z.clone()


class L1(_Penalty):
    """The term weight · ‖y‖₁ in the objective. Every point is feasible, and the prox gives exact zeros."""

    def prox(
        self, zs: Sequence[Tensor], step: float, importances: Importances | None = None
    ) -> Iterator[Tensor]:
        for z, w in zip(zs, or_nones(importances, len(zs)), strict=True):
            yield soft_threshold(z, self.weight * step / (1 if w is None else w))

    def cost(self, y: Tensor) -> Tensor:
        return self.weight * y.abs().sum()

    def blocks(self, y: Tensor) -> Tensor | None:
        return each_entry(y)


class SquaredNorm(_Penalty):
    """The term weight · ‖y‖² in the objective, which is ridge regression's penalty."""

    def prox(
        self, zs: Sequence[Tensor], step: float, importances: Importances | None = None
    ) -> Iterator[Tensor]:
        for z, w in zip(zs, or_nones(importances, len(zs)), strict=True):
            yield z / (1 + 2 * self.weight * step / (1 if w is None else w))

    def cost(self, y: Tensor) -> Tensor:
        return self.weight * y.square().sum()


class Ball(Constraint):
    """‖y‖ ≤ radius, with one Euclidean norm across all the tensors covered. The projection is exact."""

    is_convex_term = True

    def __init__(self, radius: float = 1.0) -> None:
        check_number("radius", radius, 0, exclusive=True)
        self.radius = radius

    def project(self, z: Tensor) -> Tensor:
        return next(self.project_all([z]))

    def project_all(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Tensor]:
        norm = sum(float(widen(z).square().sum()) for z in zs) ** 0.5
        for z in zs:
            # The margin keeps the rounded result inside, so that a second projection leaves it alone.
            margin = 1 - (1 if z.element_size() < 4 else 4) * torch.finfo(z.dtype).eps
            yield z * (self.radius / norm * margin) if norm > self.radius else z.clone()
