"""A sparsity's stages: ADMM, whose penalty is a proximal step after the optimizer's, then a fixed mask."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_admm.constraints.tensors import Lazy, indicator, widen
from lightning_admm.core.iteration import dual_update_, shifted, y_update
from lightning_admm.core.targets import Group, Target
from lightning_admm.training.auto.stages import Stage
from lightning_admm.training.method import Answers, Clock, Phase
from lightning_admm.training.residuals import Residuals, measure

_LARGEST_PULL = 0.5
_MEMORY = 0.01


@dataclass(frozen=True)
class Pull:
    """The constants of the stage.

    Attributes:
        first: ρ at the start. ρ is the pull summed over the stage, so it depends on neither the
            loss's scale nor the run's length.
        last: ρ at the end. It grows geometrically.
        iterations: How many ADMM iterations the stage has, at most.
        dual_step: The damping of the λ-update.
        tight_from: The share of the stage after which the budget has its final size.
        curvature: The power of the gradients' mean square that weighs the projection's norm.
    """

    first: float = 40.0
    last: float = 400.0
    iterations: int = 100
    dual_step: float = 0.1
    tight_from: float = 0.7
    curvature: float = 0.5


class Pruning(Stage):
    """ADMM under a shrinking budget. After each step, x ← x + k (y − λ/ρ − x), as AdamW applies decay.

    Between iterations y follows x + λ/ρ under its mask, so only pruned weights are pulled, and y needs
    no memory. The gradients' mean square only ranks weights, and half precision is enough for it.
    """

    phase = Phase.ADMM
    weight_state = ("lam", "pruned", "squares")
    plain_state = ("rho", "iterations")

    def __init__(self, group: Group, pull: Pull) -> None:
        super().__init__(group)
        sparsity = group.constraint.sparsity_part
        assert sparsity is not None
        self.sparsity, self.pull, self.rho, self.iterations = sparsity, pull, pull.first, 0
        self.lam = [torch.zeros_like(widen(x)) for x in group.weights()]
        self.pruned = [torch.zeros_like(x, dtype=torch.bool) for x in group.weights()]
        self.squares = [torch.zeros_like(x, dtype=torch.bfloat16) for x in group.weights()]

    @property
    def is_easing_in(self) -> bool:  # type: ignore[override]
        return self.iterations < self.pull.tight_from * self.pull.iterations

    def observe(self, gradient_scale: float | Tensor) -> None:
        for mean, squares in self.squared_gradients(self.squares, gradient_scale):
            mean.lerp_(squares, _MEMORY)

    def importances(self) -> Sequence[Tensor]:
        """The weights of the norm. They are positive, even where no gradient has arrived."""

        def importance(target: Target, mean: Tensor) -> Tensor:
            whole = target.whole(widen(mean))
            return (whole + (0.01 * whole.mean()).clamp_min(1e-30)).pow_(self.pull.curvature)

        return Lazy(importance, self.targets, self.squares)

    def advance(self, clock: Clock) -> None:
        k, self.before = min(self.rho * clock.pace, _LARGEST_PULL), []
        for x, z, pruned in zip(self.group.weights(), self._shifted(), self.pruned, strict=True):
            x.addcmul_(z, indicator(pruned, z), value=-k)
        due = int(clock.progress * self.pull.iterations)
        if due > self.iterations:
            self.iterations = due
            self._iterate(clock.progress)

    def _iterate(self, progress: float) -> None:
        tightness = 1 - (1 - min(progress / self.pull.tight_from, 1.0)) ** 2

        def prox(zs: Sequence[Tensor], _: float) -> Iterator[Tensor]:
            wholes = self.sparsity.project_all(self.group.wholes(zs), self.importances(), tightness)
            return self.group.parts(wholes)

        xs, sums = self.group.weights(), []
        for i, y in enumerate(y_update(prox, xs, self.lam, self.rho)):
            sums.append(measure(self.sparsity, self.targets[i], xs[i], y, self._y(i)))
            self.pruned[i] = ~y.bool()
        for i, x in enumerate(xs):
            dual_update_(self.lam[i], x, self._y(i), self.pull.dual_step * self.rho)
        self.residuals = Residuals.read(sums, self.rho)
        self.rho = self.pull.first * (self.pull.last / self.pull.first) ** progress

    def _y(self, index: int) -> Tensor:
        z = self._shifted()[index]
        return z.mul_(indicator(~self.pruned[index], z))

    def _shifted(self) -> Sequence[Tensor]:
        return Lazy(lambda x, lam: shifted(x, lam, self.rho), self.group.weights(), self.lam)

    def answer(self) -> Answers:
        return self.group.quantize(self._shifted(), self.importances())

    def close(self) -> None:
        for x, pruned in zip(self.group.weights(), self.pruned, strict=True):
            x.masked_fill_(pruned, 0)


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

    def answer(self) -> Answers:
        return map(lambda x, pruned: x.masked_fill(pruned, 0), self.group.weights(), self.pruned)
