"""The stages that end a recipe. Neither is ADMM: the network trains at feasible weights."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_admm.constraints import Grid, Joint
from lightning_admm.constraints.exact import widen
from lightning_admm.core import learned_scales, stride
from lightning_admm.core.method import Clock, Phase
from lightning_admm.core.residuals import Residuals, measure
from lightning_admm.core.stages import Stage
from lightning_admm.core.targets import Group

_LARGEST_PULL = 0.5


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
        group.assign(self.answer())

    def prepare(self) -> None:
        """Set up what `answer` needs beside the latent weights."""

    def follow(self, clock: Clock) -> Iterator[Tensor]:
        """The new y after a step."""
        return self.answer()

    def answer(self) -> Iterator[Tensor]:
        return self.group.project(self.latent)

    def advance(self, clock: Clock) -> None:
        before, self.residuals = self.before or list(self.answer()), Residuals()
        k = min(self.pull * clock.pace * stride.cosine(clock.progress), _LARGEST_PULL)
        for x, y, latent in zip(self.group.weights(), before, self.latent, strict=True):
            latent.add_(widen(x) - y).lerp_(widen(y), k)
        for i, (target, y) in enumerate(zip(self.targets, self.follow(clock), strict=True)):
            if clock.logged:
                self.residuals += measure(self.group.constraint, target, self.latent[i], y, before[i], 0.0)
            target.x.copy_(y)


class GridStraightThrough(StraightThrough):
    """On a grid, the scales start from the projection's and are then learned, at this `rate`.

    Under `Joint`, the weights that are zero at the start stay zero, and the others may become so.
    """

    weight_state = ("latent", "pruned")
    plain_state = ("scales", "moments", "floors")

    def __init__(self, group: Group, pull: float = 1.0, rate: float = 0.2) -> None:
        self.rate, self._slopes = rate, dict[int, Tensor]()
        super().__init__(group, pull)

    def prepare(self) -> None:
        constraint = self.group.constraint
        grid = constraint.grid if isinstance(constraint, Joint) else constraint
        assert isinstance(grid, Grid)
        self.grid, self.pruned = grid, [x == 0 for x in self.latent if isinstance(constraint, Joint)]
        self.scales = [widen(grid.scales(t.whole(t.x), self._kept(i))) for i, t in enumerate(self.targets)]
        self.moments = [learned_scales.first_moments(scales) for scales in self.scales]
        self.floors = [learned_scales.floors(grid, scales) for scales in self.scales]

    def observe(self, gradient_scale: float | Tensor) -> None:
        for i, target in enumerate(self.targets):
            if self.grid.scale is not None and (gradient := target.gradient()) is not None:
                terms = target.whole((gradient * self.before[i]).div_(gradient_scale))
                self._slopes[i] = learned_scales.slopes(self.grid, terms)

    def follow(self, clock: Clock) -> Iterator[Tensor]:
        for i, target in enumerate(self.targets):
            latent = target.whole(self.latent[i])
            if i in self._slopes:
                rate = self.moved[i].to(latent.dtype) * (self.rate * stride.rate(clock))
                factors = learned_scales.factors(self.moments[i], self._slopes.pop(i), rate)
                latent = self.grid.scaled(latent, factors)
                self.latent[i] = target.part(latent)
                least = self.floors[i] * learned_scales.sizes(self.grid, latent)
                self.scales[i] = torch.maximum(self.scales[i] * factors, least)
            yield self._rounded(i, latent)

    def answer(self) -> Iterator[Tensor]:
        return (self._rounded(i, target.whole(self.latent[i])) for i, target in enumerate(self.targets))

    def _kept(self, index: int) -> Tensor | None:
        return ~self.targets[index].whole(self.pruned[index]) if self.pruned else None

    def _rounded(self, index: int, latent: Tensor) -> Tensor:
        target, kept = self.targets[index], self._kept(index)
        y = self.grid.round(latent, self.scales[index].to(target.parameter.dtype))
        return target.part(y if kept is None else y.masked_fill_(~kept | (2 * latent.abs() <= y.abs()), 0))


class FixedMask(Stage):
    """The weights that are zero at the start stay zero, and the rest train."""

    phase = Phase.FIXED_MASK
    weight_state = ("pruned",)

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.pruned = [x == 0 for x in group.weights()]

    def advance(self, clock: Clock) -> None:
        for x, pruned in zip(self.group.weights(), self.pruned, strict=True):
            x.masked_fill_(pruned, 0)

    def answer(self) -> Iterator[Tensor]:
        return map(lambda x, pruned: x.masked_fill(pruned, 0), self.group.weights(), self.pruned)
