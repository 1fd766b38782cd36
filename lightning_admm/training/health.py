"""Cheap checks that catch weights going wrong behind the run's back. Every rank must make them."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_admm.core import shards
from lightning_admm.core.patterns import listing, plain_name
from lightning_admm.core.targets import Group, Target
from lightning_admm.errors import DivergenceError, warn
from lightning_admm.training.method import Method
from lightning_admm.training.optimizer_hooks import parameters_of

_BIT_PATTERNS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_REPLICA_TOLERANCE = 1e-5


def first_not_finite(model: nn.Module, methods: Sequence[Method], *, sharded: bool) -> str | None:
    """The name of the first weight, or else other parameter or method state, that holds NaN or infinity."""
    shards.reshard(model)
    targets = [target for method in methods for target in method.targets]
    known = {id(target.parameter) for target in targets}
    others = [(n, p) for n, p in model.named_parameters() if p.requires_grad and id(p) not in known]
    named = [(t.name, t.x) for t in targets] + [(plain_name(n), shards.local(p)) for n, p in others]
    named += [(t.name, v) for method in methods for t, v in method.carried() if v.is_floating_point()]
    device = named[0][1].device
    sums = [value.sum(dtype=torch.promote_types(value.dtype, torch.float32)) for _, value in named]
    finite = torch.stack([total.to(device) for total in sums]).isfinite().tolist()
    on_each_rank = shards.from_every_rank(finite) if sharded else [finite]
    return next((name for (name, _), *ok in zip(named, *on_each_rank, strict=True) if not all(ok)), None)


def diverged(methods: Sequence[Method], symptom: str) -> DivergenceError:
    """The error that stops a run with this symptom."""
    lower = "".join(f"lower rho from {m.rho:g} or " for m in methods if m.penalty_value() is not None)
    return DivergenceError(
        f"Training diverged: {symptom}. No file was written from these weights. Check the data and "
        f"the loss, or {lower}lower the learning rate."
    )


def fingerprints(targets: Sequence[Target]) -> list[int]:
    """A number for each target that changes with its bits on this rank, and is the same on any device."""
    return fingerprints_of([target.x for target in targets])


def fingerprints_of(tensors: Sequence[Tensor]) -> list[int]:
    """The same for any tensors."""
    patterns = (tensor.view(_BIT_PATTERNS[tensor.element_size()]) for tensor in tensors)
    wide = torch.int64 if any(tensor.element_size() > 4 for tensor in tensors) else torch.int32
    return torch.stack([bits.sum(dtype=wide).to(tensors[0].device) for bits in patterns]).tolist()


def overwritten(targets: Sequence[Target], before: Sequence[int]) -> list[str]:
    """The targets that have changed, on any rank, since these fingerprints were taken."""
    changed = [a != b for a, b in zip(before, fingerprints(targets), strict=True)]
    return [t.name for t, *ranks in zip(targets, *shards.from_every_rank(changed), strict=True) if any(ranks)]


def warn_about_unequal_replicas(targets: Sequence[Target]) -> bool:
    """Warn if every rank holds a target whole, but with different values, and say whether."""
    whole = [target for target in targets if not shards.is_sharded(target.parameter)]
    if shards.world_size() == 1 or not whole:
        return False
    norms = [
        torch.linalg.vector_norm(t.x, dtype=torch.promote_types(t.x.dtype, torch.float32)) for t in whole
    ]
    on_each_rank = shards.from_every_rank(torch.stack(norms).tolist())
    names = [
        target.name
        for target, *sizes in zip(whole, *on_each_rank, strict=True)
        if max(sizes) - min(sizes) > _REPLICA_TOLERANCE * max(sizes)
    ]
    if names:
        warn(
            f"The ranks hold different values of {listing(names)}, and only rank 0's are saved. Under "
            "FSDP2, call fully_shard on a module that holds them. Otherwise use the strategy ddp."
        )
    return bool(names)


def infeasible(group: Group) -> list[str]:
    """The targets that the group's projection would move."""
    equal = shards.from_every_rank(list(group.feasibility()))
    return [target.name for target, *ranks in zip(group.targets, *equal, strict=True) if not all(ranks)]


def check_optimized(optimizers: Iterable[Optimizer], targets: Sequence[Target]) -> None:
    """Warn about targets that can only be rounded, because nothing trains them."""
    known = {id(p) for optimizer in optimizers for p in parameters_of(optimizer)}
    if missing := [target.name for target in targets if id(target.parameter) not in known]:
        warn(
            f"No optimizer holds {listing(missing)}, so these weights are projected but never trained. "
            "Add them to an optimizer, or map them to None."
        )


def check_survivors(targets: Sequence[Target], dense: Mapping[str, Tensor]) -> None:
    """Warn about layers that the constraint has emptied: not those whose `dense` weights were zero too."""

    def is_emptied(target: Target) -> bool:
        if len(target.shape) < 2 or target.whole(target.x).any():
            return False
        return target.name not in dense or bool(target.whole(dense[target.name].to(target.x.device)).any())

    if empty := [target.name for target in targets if is_emptied(target)]:
        warn(
            f"Every weight of {listing(empty)} is zero, so no signal passes there. Raise the density, use "
            "scope='layer', or give that layer a constraint of its own."
        )
