"""The classifier's losses, by name."""

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional


def squared_hinge(scores: Tensor, labels: Tensor) -> Tensor:
    """The mean over samples of Σ max(0, 1 − score[label] + score[other])², as Huang et al. have it."""
    margins = (1 - scores.gather(1, labels[:, None]) + scores).relu()
    return margins.scatter(1, labels[:, None], 0).square().sum(1).mean()


LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cross-entropy": functional.cross_entropy,
    "squared-hinge": squared_hinge,
}
