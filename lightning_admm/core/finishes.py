"""The stages that end a recipe. Neither is ADMM: the network trains at feasible weights."""

from collections.abc import Iterator

from torch import Tensor

from lightning_admm.constraints import Grid, Joint
from lightning_admm.constraints.exact import widen
from lightning_admm.core.method import Clock, Phase
from lightning_admm.core.residuals import Residuals, measure
from lightning_admm.core.stages import Stage
from lightning_admm.core.stride import cosine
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

    def follow(self) -> Iterator[Tensor]:
        """The new y after a step."""
        return self.answer()

    def answer(self) -> Iterator[Tensor]:
        return self.group.project(self.latent)

    def advance(self, clock: Clock) -> None:
        before, self.residuals = self.before or list(self.answer()), Residuals()
        k = min(self.pull * clock.pace * cosine(clock.progress), _LARGEST_PULL)
        for x, y, latent in zip(self.group.weights(), before, self.latent, strict=True):
            latent.add_(widen(x) - y).lerp_(widen(y), k)
        for target, y, latent, previous in zip(self.targets, self.follow(), self.latent, before, strict=True):
            if clock.logged:
                self.residuals += measure(self.group.constraint, target, latent, y, previous, 0.0)
            target.x.copy_(y)


class GridStraightThrough(StraightThrough):
    """On a grid, the scales take one least-squares step from their last values, in place of a search.

    Under `Joint`, the weights that are zero at the start stay zero, and the others may become so.
    """

    weight_state = ("latent", "pruned")
    plain_state = ("guesses", "scales")

    def prepare(self) -> None:
        constraint = self.group.constraint
        grid = constraint.grid if isinstance(constraint, Joint) else constraint
        assert isinstance(grid, Grid)
        self.grid, self.pruned = grid, [x == 0 for x in self.latent if isinstance(constraint, Joint)]
        self.scales = [grid.scales(t.whole(t.x), self._kept(i)) for i, t in enumerate(self.targets)]
        self.guesses = list(self.scales)

    def _kept(self, index: int) -> Tensor | None:
        return ~self.targets[index].whole(self.pruned[index]) if self.pruned else None

    def _codes(self, index: int, latent: Tensor) -> Tensor:
        codes, kept = self.grid.codes(latent, self.guesses[index]), self._kept(index)
        if kept is None:
            return codes
        return codes.mul_(kept & (2 * latent.abs() > self.grid.decode(codes, self.guesses[index]).abs()))

    def follow(self) -> Iterator[Tensor]:
        self.guesses = list(self.scales)
        for i, target in enumerate(self.targets):
            latent = target.whole(self.latent[i])
            codes = self._codes(i, latent)
            self.scales[i] = self.grid.refit(latent, codes).to(target.parameter.dtype)
            yield target.part(self.grid.decode(codes, self.scales[i]))

    def answer(self) -> Iterator[Tensor]:
        for i, target in enumerate(self.targets):
            yield target.part(self.grid.decode(self._codes(i, target.whole(self.latent[i])), self.scales[i]))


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
