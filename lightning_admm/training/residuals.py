"""How far an iteration is from convergence."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import torch
from torch import Tensor

from lightning_admm.constraints import Constraint
from lightning_admm.core.targets import Target
from lightning_admm.training.pieces import in_pieces


@dataclass(frozen=True)
class Residuals:
    """Sums over weights, which add up across tensors and constraints."""

    primal_squared: float = 0.0
    dual_squared: float = 0.0
    x_squared: float = 0.0
    changed: float = 0.0
    entries: float = 0.0

    @classmethod
    def read(cls, sums: Sequence[Tensor], rho: float) -> "Residuals":
        """Add up what `measure` gave for each target. This waits for the device, once."""
        rows = torch.stack([row.to(sums[0].device) for row in sums]).tolist() if sums else []
        return sum((cls(gap, rho * rho * moved, *rest) for gap, moved, *rest in rows), cls())

    def __add__(self, other: "Residuals") -> "Residuals":
        return Residuals(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def primal(self) -> float:
        """‖x − y‖."""
        return self.primal_squared**0.5

    @property
    def dual(self) -> float:
        """ρ ‖y − y_previous‖."""
        return self.dual_squared**0.5

    @property
    def relative_gap(self) -> float:
        """‖x − y‖ / ‖x‖."""
        return (self.primal_squared / self.x_squared) ** 0.5 if self.x_squared else 0.0

    @property
    def codes_changed(self) -> float:
        """The share of weights whose code, or whose place in the mask, changed."""
        return self.changed / max(self.entries, 1)


def measure(constraint: Constraint, target: Target, x: Tensor, y: Tensor, previous: Tensor) -> Tensor:
    """The sums of `Residuals` at ρ = 1, on the device, for a target whose y has just replaced `previous`."""
    x, y, previous = (target.whole(part).to(y.device) for part in (x, y, previous))
    dtype, rows = torch.promote_types(y.dtype, torch.float32), []
    for own_x, own_y, own_previous in in_pieces(x, y, previous):
        vectors = own_x - own_y, own_y - own_previous, own_x
        squares = [torch.linalg.vector_norm(v, dtype=dtype).square() for v in vectors]
        changed = torch.count_nonzero(constraint.pattern(own_y) != constraint.pattern(own_previous))
        rows.append(torch.stack([*squares, changed, changed.new_full((), own_y.numel())]))
    return torch.stack(rows).sum(0)


def measure_flat(targets: Sequence[Target], gap: Tensor, moved: Tensor, x: Tensor, changed: Tensor) -> Tensor:
    """The same for a bundle of targets, from this rank's x − y, y − y_previous, x and changed codes."""
    squares = torch.stack([torch.linalg.vector_norm(vector) for vector in (gap, moved, x)]).square_()
    counts = torch.stack([count := changed.count_nonzero(), count.new_full((), len(changed))])
    return targets[0].total(torch.cat([squares, counts]))
