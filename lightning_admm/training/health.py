"""Cheap measurements that catch weights going wrong behind the run's back. All are collectives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_admm.core import shards
from lightning_admm.core.targets import Target

_BIT_PATTERNS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_REPLICA_TOLERANCE = 1e-5


def first_not_finite(named: Sequence[tuple[str, Tensor]], *, sharded: bool) -> str | None:
    """The name of the first tensor that holds NaN or infinity, on any rank if they hold shards."""
    device = named[0][1].device
    sums = [value.sum(dtype=torch.promote_types(value.dtype, torch.float32)) for _, value in named]
    finite = torch.stack([total.isfinite().to(device) for total in sums]).tolist()
    on_each_rank = shards.from_every_rank(finite) if sharded else [finite]
    return next((name for (name, _), *ok in zip(named, *on_each_rank, strict=True) if not all(ok)), None)


def fingerprints(targets: Sequence[Target]) -> list[int]:
    """A number for each target that changes with its bits on this rank, and is the same on any device."""
    patterns = (target.x.view(_BIT_PATTERNS[target.x.element_size()]) for target in targets)
    wide = torch.int64 if any(target.x.element_size() > 4 for target in targets) else torch.int32
    return torch.stack([bits.sum(dtype=wide) for bits in patterns]).tolist()


def overwritten(targets: Sequence[Target], before: Sequence[int]) -> list[str]:
    """The targets that have changed, on any rank, since these fingerprints were taken."""
    changed = [a != b for a, b in zip(before, fingerprints(targets), strict=True)]
    return [t.name for t, *ranks in zip(targets, *shards.from_every_rank(changed), strict=True) if any(ranks)]


def unequal_replicas(targets: Sequence[Target]) -> list[str]:
    """The targets that every rank holds whole, but with different values."""
    whole = [target for target in targets if not shards.is_sharded(target.parameter)]
    if shards.world_size() == 1 or not whole:
        return []
    norms = [
        torch.linalg.vector_norm(t.x, dtype=torch.promote_types(t.x.dtype, torch.float32)) for t in whole
    ]
    on_each_rank = shards.from_every_rank(torch.stack(norms).tolist())
    return [
        target.name
        for target, *sizes in zip(whole, *on_each_rank, strict=True)
        if max(sizes) - min(sizes) > _REPLICA_TOLERANCE * max(sizes)
    ]
