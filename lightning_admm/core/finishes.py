"""The stages that end a recipe. None of them is ADMM: the network trains at feasible weights."""

from collections.abc import Iterator

from torch import Tensor

from lightning_admm.constraints import Constraint, Grid, Joint
from lightning_admm.core.method import Clock, Phase
from lightning_admm.core.residuals import Residuals, measure
from lightning_admm.core.stages import Stage
from lightning_admm.core.targets import Group


def grid_of(constraint: Constraint) -> Grid | None:
    """The grid that the constraint is or holds."""
    grid = constraint.grid if isinstance(constraint, Joint) else constraint
    return grid if isinstance(grid, Grid) else None


class StraightThrough(Stage):
    """The optimizer's steps, taken at feasible weights y, add up in a latent copy that y follows.

    Under `Joint`, the weights that are zero at the start stay zero, and the others may become so.
    """

    phase = Phase.STRAIGHT_THROUGH
    weight_state = ("latent", "y", "masks")
    plain_state = ("scales",)
    pull = 0.5

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.grid, self.latent = grid_of(group.constraint), group.copy_of_weights()
        self.masks = [x != 0 for x in self.latent if isinstance(group.constraint, Joint)]
        self.scales = [
            self.grid.scales(target.whole(target.x), self._mask(i))
            for i, target in enumerate(self.targets)
            if self.grid
        ]
        self.y = list(self._project())
        group.assign(self.y)

    def _mask(self, index: int) -> Tensor | None:
        return self.targets[index].whole(self.masks[index]) if self.masks else None

    def _project(self) -> Iterator[Tensor]:
        """Follow the latent weights. A grid's scales take one least-squares step from their last values."""
        if self.grid is None:
            yield from self.group.project(self.latent)
            return
        for i, target in enumerate(self.targets):
            latent, mask = target.whole(self.latent[i]), self._mask(i)
            codes = self.grid.codes(latent, self.scales[i])
            if mask is not None:
                codes.mul_(mask & (2 * latent.abs() > self.grid.decode(codes, self.scales[i]).abs()))
            self.scales[i] = self.grid.refit(latent, codes).to(target.parameter.dtype)
            yield target.part(self.grid.decode(codes, self.scales[i]))

    def advance(self, clock: Clock) -> None:
        for x, y, latent in zip(self.group.weights(), self.y, self.latent, strict=True):
            latent.add_(x.to(latent.dtype) - y).lerp_(y.to(latent.dtype), min(self.pull * clock.pace, 0.5))
        residuals = Residuals()
        for i, y in enumerate(self._project()):
            if clock.logged:
                residuals += measure(
                    self.group.constraint, self.targets[i], self.latent[i], y, self.y[i], 0.0
                )
            self.y[i] = y
        self.residuals = residuals
        self.group.assign(self.y)

    def answer(self) -> Iterator[Tensor]:
        return iter(self.y)


class FixedCodes(Stage):
    """The codes stand still, and only the scales and the unconstrained parameters train."""

    phase = Phase.FIXED_CODES
    weight_state = ("codes",)
    plain_state = ("scales",)

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        grid = grid_of(group.constraint)
        assert grid is not None
        self.grid, self.codes, self.scales = grid, [], []
        for target, y in zip(self.targets, group.wholes(group.weights()), strict=True):
            self.scales.append(grid.scales(y, y != 0))
            codes = grid.codes(y, self.scales[-1])
            self.codes.append(target.part(codes * (y != 0) if isinstance(group.constraint, Joint) else codes))

    def advance(self, clock: Clock) -> None:
        pairs = zip(self.group.wholes(self.group.weights()), self.group.wholes(self.codes), strict=True)
        self.scales = [self.grid.refit(x, codes) for x, codes in pairs]
        self.group.assign(self.answer())

    def answer(self) -> Iterator[Tensor]:
        return self.group.parts(map(self.grid.decode, self.group.wholes(self.codes), self.scales))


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
