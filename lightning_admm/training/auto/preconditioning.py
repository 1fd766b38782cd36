"""Precondition the optimizer's steps of the constrained weights: whiten them, and set their length.

A projection moves the weights by a distance d, and to repair that they must travel about as far. A
learning rate that suits dense training is often too low for it, most of all in a short run.

A layer's inputs are correlated, so most of a step S lies in a few directions, and those limit its
length. Whitening applies (SᵀS)^(−power) in the leading eigenvectors of a running mean of SᵀS, as Shampoo
does in all of them. Eigenvalues are in units of their mean, so the steps' size plays no part.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from lightning_admm.constraints.tensors import indicator, widen
from lightning_admm.core.targets import Group, Target
from lightning_admm.training.method import Clock

_MEMORY = 0.1
_FEWEST_STEPS = 100
_LARGEST_GAIN = 1000.0
_FAR = 1 / 3
_RANK = 16
_SPECTRUM_MEMORY = 0.03
_DAMPING = 0.05


@dataclass(frozen=True)
class Preconditioner:
    """The constants of the rule.

    Attributes:
        reach: In a run of T steps, a step is at least `reach` · d / √T long at the start.
        cooldown: Over this last share of the run, the optimizer's own steps shrink to nothing.
        whitening: The power of the whitening, in the run's first half and for weights far from the set.
        passes: With more epochs than this, reach and whitening fall in proportion. They would overfit.
    """

    reach: float = 0.7
    cooldown: float = 0.5
    whitening: float = 0.35
    passes: float = 3.0

    def gain(self, distance: Tensor, length: Tensor, clock: Clock) -> Tensor:
        """The factor on steps whose usual length is `length`."""
        if is_extended(clock):
            return torch.ones_like(length)
        least = min((1 - _midway(clock)) / self.cooldown, 1.0) if self.cooldown else 1.0
        wanted = self.reach * novelty(clock, self.passes) * rate_at(clock)
        return (wanted * distance / length).nan_to_num_(0.0).clamp_(least, _LARGEST_GAIN)

    def power(self, relative_distance: Tensor, clock: Clock) -> Tensor:
        """It fades to the end, and is small where the projection moved the weights little."""
        fading = 0.0 if is_extended(clock) else min(2 * (1 - _midway(clock)), 1.0)
        farness = (relative_distance / _FAR).nan_to_num_(0.0).clamp_(max=1)
        return farness * (self.whitening * novelty(clock, self.passes) * fading)


class Marks(TypedDict):
    """What the rule keeps for a target: d, its steps' running mean length, and their spectrum."""

    distance: Tensor
    mean: Tensor
    spectrum: list[Tensor]


def cosine(progress: float) -> float:
    """Falls from 1 to 0 over the run."""
    return (1 + math.cos(math.pi * progress)) / 2


def rate_at(clock: Clock) -> float:
    """1 / √T, fading over the run. Random steps of this size add up to about 1."""
    return math.sqrt(min(clock.pace, 1 / _FEWEST_STEPS)) * cosine(_midway(clock))


def novelty(clock: Clock, passes: float) -> float:
    """1 for a run of up to this many epochs, and falling in proportion beyond."""
    return 1.0 if clock.passes <= passes else passes / clock.passes


def is_extended(clock: Clock) -> bool:
    """Whether this is a finished run that was made longer."""
    return clock.progress >= 1 and not clock.run_ended


def _midway(clock: Clock) -> float:
    return clock.progress - clock.pace / 2


def norms(target: Target, *parts: Tensor) -> Tensor:
    """The norms of tensors that are sharded as the target is."""
    squares = torch.stack([torch.linalg.vector_norm(widen(part)) for part in parts]).square_()
    return target.total(squares).sqrt()


def first_marks(group: Group) -> list[Marks]:
    """Measure how far each target is from its projection."""
    marks = []
    for target, y in zip(group.targets, group.project(group.weights()), strict=True):
        distance = norms(target, target.x - y)[0]
        spectrum = first_spectrum(target.shape, distance)
        marks.append(Marks(distance=distance, mean=torch.zeros_like(distance), spectrum=spectrum))
    return marks


def precondition_(
    rule: Preconditioner, target: Target, before: Tensor, pruned: Tensor | None, marks: Marks, clock: Clock
) -> Tensor:
    """Precondition the step that the target took from `before`, but for its pruned entries.

    Returns:
        Whether the optimizer moved the target at all.
    """
    free = None if pruned is None else indicator(~pruned, before)

    def kept(values: Tensor) -> Tensor:
        return values if free is None else values.mul_(free)

    step, mean = kept(widen(target.x) - before), marks["mean"]
    length, size = norms(target, step, before)
    mean.lerp_(length, torch.where(mean > 0, _MEMORY, 1.0).to(mean.dtype) * (length > 0))
    distance = torch.minimum(marks["distance"], size)
    gain, turned = rule.gain(distance, mean, clock), step
    if rule.whitening and len(marks["spectrum"][1]):
        power = rule.power(distance / size, clock)
        turned = kept(target.part(whitened(target.whole(step), length, marks["spectrum"], power)))
        gain = gain * (length / norms(target, turned)[0]).nan_to_num_(1.0, 1.0)
    start = before if free is None else target.x.lerp_(before, free)
    torch.addcmul(start, turned, gain, out=target.x)
    return length > 0


def first_spectrum(shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """Orthonormal waves as eigenvectors, and equal eigenvalues. They hold at most half a matrix."""
    outputs, inputs = shape[0], math.prod(shape[1:])
    rank = min(_RANK, outputs // 2, inputs // 2)
    places, waves = (torch.arange(n, dtype=like.dtype, device=like.device) for n in (inputs, rank))
    basis = torch.outer((places + 0.5) * (math.pi / inputs), waves).cos()
    return [basis / torch.linalg.vector_norm(basis, dim=0), like.new_ones(rank)]


def whitened(step: Tensor, length: Tensor, spectrum: Sequence[Tensor], power: Tensor) -> Tensor:
    """The step, whose norm is `length`, with its leading directions shrunk. This updates the spectrum."""
    basis, values = spectrum
    inputs, rank = basis.shape
    matrix = step.reshape(-1, inputs)
    along = matrix @ basis
    rest = ((inputs - values.sum()) / (inputs - rank)).clamp_min(0) + _DAMPING
    removed = 1 - (rest / values.clamp_min(rest)) ** power
    result = torch.addmm(matrix, along * removed, basis.T, alpha=-1)
    seen = (matrix.T @ (along / length) * (inputs / length)).nan_to_num_(0.0, 0.0, 0.0)
    _power_iteration_(basis, values, seen)
    return result.view(step.shape)


def _power_iteration_(basis: Tensor, values: Tensor, seen: Tensor) -> None:
    """Average in `seen`, the step's SᵀS times the basis. The damping keeps the product at full rank."""
    q, r = torch.linalg.qr(torch.lerp(basis * values, seen.add_(basis, alpha=_DAMPING), _SPECTRUM_MEMORY))
    basis.copy_(q)
    values.copy_(r.diagonal().abs())
