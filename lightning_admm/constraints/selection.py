"""Keep the k best entries of many tensors, in linear time and without joining them."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

_BIN_SHIFT = 16
_BINS = 1 << (31 - _BIN_SHIFT)


def top_masks(scores: Sequence[Tensor], budget: Callable[[int], int]) -> Iterator[Tensor]:
    """Masks that keep the `budget(n)` largest of n scores, none negative. Ties go to the earlier entry."""
    threshold, ties_left = _threshold(scores, budget)
    for score in scores:
        if ties_left is None:
            yield score >= threshold
            continue
        ties = (score == threshold).flatten()
        yield (score > threshold) | (ties & (ties.cumsum(0) <= ties_left)).view(score.shape)
        ties_left -= int(ties.sum())


def _bins(score: Tensor) -> Tensor:
    """The leading bits of a float that is not negative sort as its value does."""
    return (score.float().flatten().view(torch.int32) >> _BIN_SHIFT).bitwise_and_(_BINS - 1)


def _threshold(scores: Sequence[Tensor], budget: Callable[[int], int]) -> tuple[float, int | None]:
    """The smallest score that is kept, and how many entries equal to it are kept: None if all are."""
    histogram = torch.zeros(_BINS, dtype=torch.int64)
    for score in scores:
        histogram += torch.bincount(_bins(score), minlength=_BINS).cpu()
    at_least = histogram.flip(0).cumsum(0).flip(0)
    count = budget(int(at_least[0]))
    if count <= 0:
        return torch.inf, 0
    if count >= at_least[0]:
        return 0.0, None
    boundary = int((at_least >= count).sum()) - 1
    wanted = count - int(at_least[boundary] - histogram[boundary])
    close = torch.cat([score.flatten()[_bins(score) == boundary].cpu() for score in scores])
    threshold = close.topk(wanted, sorted=False).values.min()
    ties_kept = wanted - int((close > threshold).sum())
    return threshold.item(), None if ties_kept == int((close == threshold).sum()) else ties_kept
