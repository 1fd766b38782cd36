"""The stages that end a recipe. Neither is ADMM: the network trains at feasible weights."""

from collections.abc import Iterator

from torch import Tensor

from lightning_admm.constraints import Grid, Joint
from lightning_admm.constraints.tensors import indicator, widen
from lightning_admm.core.targets import Group
from lightning_admm.training.auto import learned_scales, stride
from lightning_admm.training.auto.stages import Stage
from lightning_admm.training.method import Clock, Phase
from lightning_admm.training.residuals import Residuals, measure

_LARGEST_PULL = 0.5
_PASSES = 6  # with more epochs scales learn more slowly, as they would only make a network overconfident


def _fading_pull(rate: float, clock: Clock) -> float:
    """The share of the way that one step covers, for a rate over the stage that fades to its end."""
    return min(rate * clock.pace * stride.cosine(clock.progress), _LARGEST_PULL)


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
        before, k, sums = self.before or list(self.answer()), _fading_pull(self.pull, clock), []
        for x, y, latent in zip(self.group.weights(), before, self.latent, strict=True):
            latent.add_(widen(x) - y).lerp_(widen(y), k)
        for i, (target, y) in enumerate(zip(self.targets, self.follow(clock), strict=True)):
            if clock.logged:
                sums.append(measure(self.group.constraint, target, self.latent[i], y, before[i]))
            target.x.copy_(y)
        self.residuals = Residuals.read(sums, rho=0.0)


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
        constraint = self.group.constraint
        grid = constraint.grid if isinstance(constraint, Joint) else constraint
        assert isinstance(grid, Grid)
        self.grid, self.pruned = grid, [x == 0 for x in self.latent if isinstance(constraint, Joint)]
        self.scales = [widen(grid.scales(t.whole(t.x), self._kept(i))) for i, t in enumerate(self.targets)]
        self.moments = [learned_scales.first_moments(scales) for scales in self.scales]
        self.guesses = list(self.scales)

    def observe(self, gradient_scale: float | Tensor) -> None:
        for i, target in enumerate(self.targets):
            if self.grid.scale is not None and (gradient := target.gradient()) is not None:
                terms = target.whole((gradient * self.before[i]).div_(gradient_scale))
                self._slopes[i] = learned_scales.slopes(self.grid, terms)

    def follow(self, clock: Clock) -> Iterator[Tensor]:
        k = _fading_pull(self.drift, clock)
        rate = self.rate * stride.rate(clock) * stride.novelty(clock, _PASSES)
        for i, target in enumerate(self.targets):
            latent = target.whole(self.latent[i])
            moved = self.moved[i].to(latent.dtype) if self.moved else latent.new_zeros(())
            if i in self._slopes:
                factors = learned_scales.factors(self.moments[i], self._slopes.pop(i), moved * rate)
                latent, self.scales[i] = self.grid.scaled(latent, factors), self.scales[i] * factors
                self.latent[i] = target.part(latent)
            self.guesses[i] = self.scales[i]
            codes = self._codes(i, latent)
            if self.grid.scale is not None:
                way = learned_scales.downhill(
                    self.moments[i], self.grid.refit(latent, codes) - self.scales[i]
                )
                self.scales[i] = self.scales[i].addcmul(way, moved, value=k)
            yield self._decoded(i, codes)

    def answer(self) -> Iterator[Tensor]:
        for i, target in enumerate(self.targets):
            yield self._decoded(i, self._codes(i, target.whole(self.latent[i])))

    def _kept(self, index: int) -> Tensor | None:
        return ~self.targets[index].whole(self.pruned[index]) if self.pruned else None

    def _codes(self, index: int, latent: Tensor) -> Tensor:
        """The codes at the guesses, which are the scales as they were before their latest drift."""
        codes, kept = self.grid.codes(latent, self.guesses[index]), self._kept(index)
        if kept is None:
            return codes
        return codes.mul_(kept & (2 * latent.abs() > self.grid.decode(codes, self.guesses[index]).abs()))

    def _decoded(self, index: int, codes: Tensor) -> Tensor:
        target = self.targets[index]
        return target.part(self.grid.decode(codes, self.scales[index].to(target.parameter.dtype)))


class FixedMask(Stage):
    """The weights that are zero at the start stay zero, and the rest train."""

    phase = Phase.FIXED_MASK
    weight_state = ("pruned",)

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.pruned = [x == 0 for x in group.weights()]

    def advance(self, clock: Clock) -> None:
        for x, pruned in zip(self.group.weights(), self.pruned, strict=True):
            x.mul_(indicator(~pruned, x))

    def answer(self) -> Iterator[Tensor]:
        return map(lambda x, pruned: x.masked_fill(pruned, 0), self.group.weights(), self.pruned)
