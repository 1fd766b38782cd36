"""Set the length of the constrained weights' steps, whose direction the optimizer chooses.

A projection moves the weights by a distance d, and to repair that they must travel about as far. A
learning rate that suits dense training is often too low for it, most of all in a short run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_admm.constraints.exact import widen
from lightning_admm.core import shards
from lightning_admm.core.method import Clock
from lightning_admm.core.targets import Group, Target

_MEMORY = 0.1
_FEWEST_STEPS = 100
_LARGEST_GAIN = 1000.0


@dataclass(frozen=True)
class Stride:
    """The constants of the rule.

    Attributes:
        reach: In a run of T steps, a step is at least `reach` · d / √T long at the start.
        cooldown: Over this last share of the run, the optimizer's own steps shrink to nothing.
    """

    reach: float = 0.4
    cooldown: float = 0.5

    def gain(self, distance: Tensor, length: Tensor, clock: Clock) -> Tensor:
        """The factor on steps whose usual length is `length`."""
        if clock.progress >= 1 and not clock.run_ended:  # a finished run that was made longer
            return torch.ones_like(length)
        midway = clock.progress - clock.pace / 2
        wanted = self.reach * math.sqrt(min(clock.pace, 1 / _FEWEST_STEPS)) * cosine(midway)
        least = min((1 - midway) / self.cooldown, 1.0) if self.cooldown else 1.0
        return (wanted * distance / length).nan_to_num_(0.0).clamp_(least, _LARGEST_GAIN)


def cosine(progress: float) -> float:
    """Falls from 1 to 0 over the run."""
    return (1 + math.cos(math.pi * progress)) / 2


def norms(target: Target, *parts: Tensor) -> Tensor:
    """The norms of tensors that are sharded as the target is."""
    squares = torch.stack([torch.linalg.vector_norm(widen(part)) for part in parts]).square_()
    return shards.total(squares, target.parameter).sqrt()


def distances(group: Group) -> list[Tensor]:
    """How far each target is from its projection."""
    triples = zip(group.targets, group.weights(), group.project(group.weights()), strict=True)
    return [norms(target, x - y)[0] for target, x, y in triples]


def rescale_(
    stride: Stride,
    target: Target,
    before: Tensor,
    pruned: Tensor | None,
    marks: Sequence[Tensor],
    clock: Clock,
) -> None:
    """Rescale the step that the target took from `before`, but for its pruned entries.

    `marks` holds its distance, and the running mean of its steps' lengths, which is updated.
    """
    distance, mean = marks
    step = widen(target.x) - before
    length, size = norms(target, step if pruned is None else step.masked_fill_(pruned, 0), before)
    mean.lerp_(length, torch.where(mean > 0, _MEMORY, 1.0).to(mean.dtype) * (length > 0))
    target.x.addcmul_(step, stride.gain(torch.minimum(distance, size), mean, clock) - 1)
