"""The masks of the pruning stage's iterations: close to the sparsity's own, and found without the host.

A threshold comes from a sample of the scores. The stage ends with an exact projection.
"""

import math
from collections.abc import Sequence
from itertools import count

import torch
from torch import Tensor

from lightning_admm.constraints import NofM, Sparse, Sparsity
from lightning_admm.constraints.sparsity import part_way
from lightning_admm.training.auto.flat import Flat

_SAMPLE = 1 << 16


def keep_largest_(pools: Sequence[Tensor], kept: int) -> None:
    """Turn scores into ones and zeros, so that row i of all these matrices together keeps about `kept`."""
    size = sum(pool.shape[1] for pool in pools)
    # A stride that is a prime above a kernel's side meets every input and every place in a kernel.
    stride = 1 if size <= 4 * _SAMPLE else next(s for s in count(max(size // _SAMPLE, 11)) if _is_prime(s))
    sample = (
        torch.cat([pool[:, ::stride].to(pools[0].device) for pool in pools], 1).sort(descending=True).values
    )
    last, share = sample.shape[1] - 1, sample.shape[1] / size
    place = min(round(kept * share), last)
    threshold = sample[:, place, None] if kept < size else torch.full_like(sample[:, :1], -1)
    if stride > 1 and kept < size:  # one count corrects most of the sample's error
        counts = [_count(pool > threshold.to(pool.device)).to(sample.device) for pool in pools]
        better = (kept - sum(counts[1:], counts[0])) * share + place
        threshold = sample.gather(1, better.round_().clamp_(0, last).long().view(-1, 1))
    for pool in pools:
        pool.gt_(threshold.to(pool.device))


def _count(mask: Tensor) -> Tensor:
    """The ones of each row. Along an axis, a CPU first widens every entry to eight bytes."""
    return mask.count_nonzero() if len(mask) == 1 else mask.sum(1, keepdim=True, dtype=torch.int32)


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def keep_(sparsity: Sparsity, scores: Sequence[Flat], tightness: float) -> bool:
    """Turn the scores into masks, if this sparsity has a shortcut, and say whether."""
    if type(sparsity) not in (Sparse, NofM) or any(flat.bundle.targets[0].is_sharded for flat in scores):
        return False
    if isinstance(sparsity, Sparse) and sparsity.scope == "global":
        size = sum(len(flat.data) for flat in scores)
        keep_largest_([flat.data[None] for flat in scores], part_way(size, sparsity.budget(size), tightness))
        return True
    for flat in scores:
        if isinstance(sparsity, NofM):
            _mark_n_of_m_(sparsity, flat, final=tightness >= 1)
        for stack, block in zip(flat.bundle.stacks, flat.blocks, strict=True):
            size = block.shape[1]
            if isinstance(sparsity, Sparse):
                keep_largest_([block], part_way(size, sparsity.budget(size), tightness))
            elif isinstance(sparsity, NofM) and tightness < 1:
                runs, rest = divmod(inputs := stack[0].shape[min(1, len(stack[0].shape) - 1)], sparsity.m)
                kept = size // inputs * (runs * sparsity.n + min(rest, sparsity.n))
                keep_largest_([block], part_way(size, kept, tightness))
    return True


def _mark_n_of_m_(sparsity: NofM, scores: Flat, *, final: bool) -> None:
    """Give the entries that the pattern keeps an infinite score, or if `final`, leave just the mask."""
    for matrices, stack in zip(scores.matrices(write=True), scores.bundle.stacks, strict=True):
        mask = next(sparsity.masks([matrices.reshape(-1, *stack[0].shape[len(stack[0].shape) > 1 :])]))
        mask = mask.reshape(matrices.shape)
        matrices.copy_(mask) if final else matrices.masked_fill_(mask, torch.inf)
