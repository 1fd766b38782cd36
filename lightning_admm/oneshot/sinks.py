"""Keep a transformer's attention sinks from taking over a layer's fit.

At tokens such as the first one or a separator, a few huge weights give outputs some thirty times the usual
size, and nearly the same each time. Least squares would ruin those channels for every other token to
match them. They must stay roughly right all the same: GPT-2 suffers when they are left out.
"""

import torch
from torch import Tensor

_LOUD = 2.0
_SHARE = 0.03


def quieted(
    weight: Tensor, rows: Tensor, *others: Tensor | None, sketch: Tensor | None = None
) -> tuple[Tensor, *tuple[Tensor | None, ...]]:
    """Shrink the mean of the loud rows until its outputs hold 3% of the other rows' energy.

    What tells the loud rows apart counts in full. The `others`, which have a row for each row, follow along.
    A `sketch` of the weight finds the loud rows sooner.
    """
    others = tuple(None if other is None else other.to(rows) for other in others)
    sizes = _norms(rows @ (weight if sketch is None else sketch).mT)
    loud = _is_loud(weight, rows, sizes)
    if not loud.any():
        return rows, *others
    count = loud.sum(1, keepdim=True)
    averaging = (loud.to(rows.dtype) / count.clamp_min(1)).mT
    energy = count * _norms(averaging @ rows @ weight.mT).square()
    allowed = _SHARE * sizes.square().masked_fill(loud, 0).sum(1, keepdim=True)
    kept = torch.where((energy > allowed) & (allowed > 0), (allowed / energy).sqrt(), 1)

    def shrunk(values: Tensor) -> Tensor:
        return values.addcmul(loud * (kept - 1), averaging @ values)

    return shrunk(rows), *(None if other is None else shrunk(other) for other in others)


def _is_loud(weight: Tensor, rows: Tensor, sizes: Tensor) -> Tensor:
    """Outputs far above both the upper quartile and what a random input of the same norm would give."""
    usual = sizes.sort(1).values[:, 3 * sizes.shape[1] // 4, None]
    gain = torch.linalg.matrix_norm(weight, keepdim=True) / weight.shape[2] ** 0.5
    return sizes > _LOUD * torch.maximum(usual, gain * _norms(rows))


def _norms(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=2, keepdim=True)
