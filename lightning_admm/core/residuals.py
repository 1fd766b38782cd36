"""How far an iteration is from convergence."""

from dataclasses import astuple, dataclass

import torch
from torch import Tensor

from lightning_admm.constraints import Constraint
from lightning_admm.core.penalty import in_pieces
from lightning_admm.core.targets import Target


@dataclass(frozen=True)
class Residuals:
    """Sums over weights, which add up across tensors and constraints."""

    primal_squared: float = 0.0
    dual_squared: float = 0.0
    x_squared: float = 0.0
    changed: float = 0.0
    entries: float = 0.0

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


def measure(
    constraint: Constraint, target: Target, x: Tensor, y: Tensor, previous: Tensor, rho: float
) -> Residuals:
    """The residuals of one target whose y has just replaced `previous`."""
    x, y, previous = (target.whole(part).to(y.device) for part in (x, y, previous))
    dtype, squares, changed = torch.promote_types(y.dtype, torch.float32), [], []
    for own_x, own_y, own_previous in in_pieces(x, y, previous):
        vectors = own_x - own_y, own_y - own_previous, own_x
        squares.append(torch.stack([torch.linalg.vector_norm(v, dtype=dtype) for v in vectors]).square())
        changed.append(torch.count_nonzero(constraint.pattern(own_y) != constraint.pattern(own_previous)))
    primal, moved, size = torch.stack(squares).sum(0).tolist()
    return Residuals(primal, rho * rho * moved, size, int(torch.stack(changed).sum()), y.numel())
