"""Quantization-aware training with the straight-through estimator. This stage is no ADMM.

A grid's scales are learned from the loss, by Adam on their logarithms. Scales that are only fitted to
the latent weights grow as those drift outwards, whatever the loss wants.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_admm.constraints import Grid
from lightning_admm.constraints.tensors import widen
from lightning_admm.core.targets import Group
from lightning_admm.training.auto.preconditioning import cosine, novelty, rate_at
from lightning_admm.training.auto.stages import Stage
from lightning_admm.training.method import Answers, Clock, Phase
from lightning_admm.training.residuals import Residuals, measure

_LARGEST_PULL = 0.5
_MOMENTUM = 0.1
_MEMORY = 0.01
_CHANCE = 0.1
_PASSES = 6  # with more epochs scales learn more slowly, as they would only make a network overconfident


def _fading_pull(rate: float, clock: Clock) -> float:
    """The share of the way that one step covers, for a rate over the stage that fades to its end."""
    return min(rate * clock.pace * cosine(clock.progress), _LARGEST_PULL)


class StraightThrough(Stage):
    """The optimizer's steps, taken at feasible weights y, add up in a latent copy that y follows.

    Args:
        group: The weights.
        pull: How far the latent weights are drawn towards y, as a rate over the stage that fades.
    """

    phase = Phase.STRAIGHT_THROUGH
    weight_state: tuple[str, ...] = ("latent",)

    def __init__(self, group: Group, pull: float = 1.0) -> None:
        super().__init__(group)
        self.pull, self.latent = pull, group.copy_of_weights()
        self.prepare()
        for target, y in zip(self.targets, self._ys(), strict=True):
            target.x.copy_(y)

    def prepare(self) -> None:
        """Set up what `answer` needs beside the latent weights."""

    def follow(self, clock: Clock) -> Iterator[Tensor]:
        """The new y after a step."""
        return self._ys()

    def _ys(self) -> Iterator[Tensor]:
        return (target.stored(y) for target, y in zip(self.targets, self.answer(), strict=True))

    def answer(self) -> Answers:
        return self.group.quantize(self.latent)

    def advance(self, clock: Clock) -> None:
        before, k, sums = self.before or list(self._ys()), _fading_pull(self.pull, clock), []
        for x, y, latent in zip(self.group.weights(), before, self.latent, strict=True):
            latent.add_(widen(x) - y).lerp_(widen(y), k)
        for i, (target, y) in enumerate(zip(self.targets, self.follow(clock), strict=True)):
            if clock.logged:
                sums.append(measure(self.group.constraint, target, self.latent[i], y, before[i]))
            target.x.copy_(y)
        self.residuals = Residuals.read(sums, rho=0.0) if sums else Residuals()


class GridStraightThrough(StraightThrough):
    """On a grid, the scales start from the projection's and are then learned.

    Under `Joint`, the weights that are zero at the start stay zero, and the others may become so.

    Args:
        group: The weights.
        pull: As for `StraightThrough`.
        rate: Adam's learning rate for the scales' logarithms, times the root of the stage's steps.
        drift: How far the scales are drawn to those that fit the latent weights, as a rate like `pull`.
            It acts only downhill, and lets them grow from a random start or from zero.
    """

    weight_state = ("latent", "pruned")
    plain_state = ("scales", "guesses", "moments")

    def __init__(self, group: Group, pull: float = 1.0, rate: float = 0.4, drift: float = 4.0) -> None:
        self.rate, self.drift, self._slopes = rate, drift, dict[int, Tensor]()
        super().__init__(group, pull)

    def prepare(self) -> None:
        grid, is_sparse = self.group.constraint.grid_part, self.group.constraint.sparsity_part is not None
        assert grid is not None
        self.grid, self.pruned = grid, [x == 0 for x in self.latent if is_sparse]
        self.scales = [widen(grid.scales(t.whole(t.x), self._kept(i))) for i, t in enumerate(self.targets)]
        self.moments = [first_moments(scales) for scales in self.scales]
        self.guesses = list(self.scales)

    def observe(self, gradient_scale: float | Tensor) -> None:
        for i, target in enumerate(self.targets):
            if self.grid.scale is not None and (gradient := target.gradient()) is not None:
                terms = target.whole((gradient * self.before[i]).div_(gradient_scale))
                self._slopes[i] = scale_slopes(self.grid, terms)

    def follow(self, clock: Clock) -> Iterator[Tensor]:
        k = _fading_pull(self.drift, clock)
        rate = self.rate * rate_at(clock) * novelty(clock, _PASSES)
        for i, target in enumerate(self.targets):
            latent = target.whole(self.latent[i])
            moved = self.moved[i].to(latent.dtype) if self.moved else latent.new_zeros(())
            if i in self._slopes:
                factors = scale_factors(self.moments[i], self._slopes.pop(i), moved * rate)
                latent, self.scales[i] = self.grid.scaled(latent, factors), self.scales[i] * factors
                self.latent[i] = target.part(latent)
            self.guesses[i] = self.scales[i]
            codes = self._codes(i, latent)
            if self.grid.scale is not None:
                way = downhill(self.moments[i], self.grid.refit(latent, codes) - self.scales[i])
                self.scales[i] = self.scales[i].addcmul(way, moved, value=k)
            yield target.part(self.grid.decode(codes, self.scales[i].to(target.parameter.dtype)))

    def answer(self) -> Answers:
        for i, target in enumerate(self.targets):
            codes = self._codes(i, target.whole(self.latent[i]))
            yield self.grid.quantized(codes, self.scales[i].to(target.parameter.dtype))

    def _kept(self, index: int) -> Tensor | None:
        return ~self.targets[index].whole(self.pruned[index]) if self.pruned else None

    def _codes(self, index: int, latent: Tensor) -> Tensor:
        """The codes at the guesses, which are the scales as they were before their latest drift."""
        codes, kept = self.grid.codes(latent, self.guesses[index]), self._kept(index)
        if kept is None:
            return codes
        return codes.mul_(kept & (2 * latent.abs() > self.grid.decode(codes, self.guesses[index]).abs()))


def scale_slopes(grid: Grid, terms: Tensor) -> Tensor:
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


def scale_factors(moments: Sequence[Tensor], seen: Tensor, rate: Tensor) -> Tensor:
    """What one step multiplies the scales by, given their `scale_slopes`. This updates the moments."""
    mean, square, weight = moments
    mean.lerp_(seen[0], _MOMENTUM)
    square.lerp_(seen[1], _MEMORY)
    weight.mul_(1 - _MEMORY).add_(_MEMORY)
    return (mean * (weight / square).sqrt()).nan_to_num_(0.0, 0.0, 0.0).mul_(-rate).exp_()


def downhill(moments: Sequence[Tensor], changes: Tensor) -> Tensor:
    """These changes of the scales, but for those that the mean slope says would raise the loss."""
    return changes.masked_fill(changes.sign() * moments[0] > 0, 0)
