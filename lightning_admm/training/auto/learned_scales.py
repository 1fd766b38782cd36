"""Learn a grid's scales from the loss, by Adam on their logarithms.

Scales that are fitted to latent weights grow as those drift outwards, whatever the loss wants.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_admm.constraints import Grid

_MOMENTUM = 0.1
_MEMORY = 0.01
_CHANCE = 0.1


def slopes(grid: Grid, terms: Tensor) -> Tensor:
    """For each scale s, the sum of its terms y ∂f/∂y, which is ∂f/∂log s, stacked on a square for it.

    The square includes a share of what unrelated signs would give. Under a normalization layer the slope
    is mere rounding error, which thus moves nothing.
    """
    rows = grid.rows(terms)
    slope, chance = rows.sum(1, keepdim=True), torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    return torch.stack([slope, slope.square() + _CHANCE * chance.square()]).nan_to_num_(0.0, 0.0, 0.0)


def first_moments(scales: Tensor) -> list[Tensor]:
    """The running means of the slope, of its square, and of 1, which corrects for their start at 0."""
    return [torch.zeros_like(scales), torch.zeros_like(scales), scales.new_zeros(())]


def factors(moments: Sequence[Tensor], seen: Tensor, rate: Tensor) -> Tensor:
    """What one step multiplies the scales by, given their `slopes`. This updates the moments."""
    mean, square, weight = moments
    mean.lerp_(seen[0], _MOMENTUM)
    square.lerp_(seen[1], _MEMORY)
    weight.mul_(1 - _MEMORY).add_(_MEMORY)
    return (mean * (weight / square).sqrt()).nan_to_num_(0.0, 0.0, 0.0).mul_(-rate).exp_()


def downhill(moments: Sequence[Tensor], changes: Tensor) -> Tensor:
    """These changes of the scales, but for those that the mean slope says would raise the loss."""
    return changes.masked_fill(changes.sign() * moments[0] > 0, 0)
