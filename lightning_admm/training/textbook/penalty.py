"""The penalty's value and gradient outside autograd: the work that textbook ADMM adds to every step.

Tensors are handled in batches of pieces, so that a few kernels serve many layers, and no temporary is large.
"""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from lightning_admm.training import pieces


def values(terms: Sequence[Sequence[Tensor]], rho: float) -> Tensor:
    """Σ <λ, x − y> + ρ/2 ‖x − y‖² over terms (x, y, λ)."""
    linear, squares = [], []
    for xs, ys, lams in _batches(terms):
        for gap, lam in zip(map(torch.flatten, torch._foreach_sub(xs, ys)), lams, strict=True):
            linear.append(gap.dot(lam.flatten()))
            squares.append(gap.dot(gap))
    return torch.stack(linear).sum().add(torch.stack(squares).sum(), alpha=rho / 2)


def add_gradients_(terms: Sequence[Sequence[Tensor]], rho: float, scale: float | Tensor) -> None:
    """Add scale · (λ + ρ (x − y)) to g, for terms (x, y, λ, g)."""
    for xs, ys, lams, gradients in _batches(terms):
        pulls = torch._foreach_sub(xs, ys)
        torch._foreach_mul_(pulls, rho)
        torch._foreach_add_(pulls, lams)
        if isinstance(scale, Tensor) or scale != 1:
            torch._foreach_mul_(pulls, scale.squeeze() if isinstance(scale, Tensor) else scale)
        torch._foreach_add_(gradients, pulls)


def _batches(terms: Iterable[Sequence[Tensor]]) -> Iterator[Iterable[list[Tensor]]]:
    """The terms cut along their first axis and bundled, as one list for each place, on x's device."""
    batch: list[list[Tensor]] = []
    size = 0
    for term in terms:
        x = term[0]
        for piece in pieces.in_pieces(*term):
            if batch and size + piece[0].numel() > pieces.PIECE:
                yield map(list, zip(*batch, strict=True))
                batch, size = [], 0
            batch.append([tensor.to(x.device) for tensor in piece])
            size += piece[0].numel()
    if batch:
        yield map(list, zip(*batch, strict=True))
