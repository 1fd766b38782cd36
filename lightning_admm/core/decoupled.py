"""The ADMM stage of the recipes, whose penalty is a proximal step after the optimizer's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_admm.constraints import Joint, Sparsity
from lightning_admm.constraints.exact import widen
from lightning_admm.constraints.lazy import Lazy
from lightning_admm.core import shards
from lightning_admm.core.iteration import dual_update_, shifted, y_update
from lightning_admm.core.method import Clock, Phase
from lightning_admm.core.residuals import Residuals, measure
from lightning_admm.core.stages import Stage
from lightning_admm.core.targets import Group, Target

_LARGEST_PULL = 0.5


@dataclass(frozen=True)
class Pull:
    """The constants of a decoupled stage.

    Attributes:
        first: ρ at the start. ρ is the pull summed over the stage, so it depends on neither the
            loss's scale nor the run's length.
        last: ρ at the end. It grows geometrically.
        iterations: How many ADMM iterations the stage has, at most.
        dual_step: The damping of the λ-update.
    """

    first: float
    last: float
    iterations: int
    dual_step: float = 0.1


class Decoupled(Stage):
    """After each optimizer step, x ← x + k (y − λ/ρ − x), as AdamW applies weight decay."""

    phase = Phase.ADMM
    weight_state: tuple[str, ...] = ("y", "lam")
    plain_state: tuple[str, ...] = ("rho", "iterations")

    def __init__(self, group: Group, pull: Pull) -> None:
        super().__init__(group)
        self.pull, self.rho, self.iterations = pull, pull.first, 0
        self.y = list(self.prox(Lazy(widen, group.weights()), 0.0))
        self.lam = [torch.zeros_like(y) for y in self.y]

    def prox(self, zs: Sequence[Tensor], progress: float) -> Iterator[Tensor]:
        """The projection at this point of the stage."""
        return self.group.prox(zs, 1.0)

    def share(self, y: Tensor, k: float) -> float | Tensor:
        """The part of the way that each weight is pulled."""
        return k

    def advance(self, clock: Clock) -> None:
        k = min(self.rho * clock.pace, _LARGEST_PULL)
        for x, y, lam in zip(self.group.weights(), self.y, self.lam, strict=True):
            x.copy_(widen(x).lerp_(y.sub(lam, alpha=1 / self.rho), self.share(y, k)))
        due = int(clock.progress * self.pull.iterations)
        if due > self.iterations:
            self.iterations = due
            self._iterate(clock.progress)

    def _iterate(self, progress: float) -> None:
        xs, self.residuals = self.group.weights(), Residuals()
        for i, y in enumerate(y_update(lambda zs, _: self.prox(zs, progress), xs, self.lam, self.rho)):
            self.residuals += measure(self.group.constraint, self.targets[i], xs[i], y, self.y[i], self.rho)
            self.y[i] = y
        for x, y, lam in zip(xs, self.y, self.lam, strict=True):
            dual_update_(lam, x, y, self.pull.dual_step * self.rho)
        self.rho = self.pull.first * (self.pull.last / self.pull.first) ** progress

    def shifted(self) -> Sequence[Tensor]:
        """The points x + λ/ρ."""
        return Lazy(lambda x, lam: shifted(x, lam, self.rho), self.group.weights(), self.lam)

    def answer(self) -> Iterator[Tensor]:
        return self.group.project(self.shifted())

    def close(self) -> None:
        self.group.assign(self.shifted())


class Pruning(Decoupled):
    """Decoupled ADMM under a shrinking budget, in a norm weighted by the gradients' root mean square."""

    weight_state = (*Decoupled.weight_state, "gradient_squares")
    kept_share = 0.1
    tight_from = 0.7
    memory = 0.01

    def __init__(self, group: Group, pull: Pull) -> None:
        sparsity = group.constraint.sparsity if isinstance(group.constraint, Joint) else group.constraint
        assert isinstance(sparsity, Sparsity)
        self.sparsity = sparsity
        self.gradient_squares = [torch.zeros_like(widen(x)) for x in group.weights()]
        super().__init__(group, pull)

    def observe(self, gradient_scale: float | Tensor) -> None:
        for target, mean in zip(self.targets, self.gradient_squares, strict=True):
            if target.parameter.grad is not None:
                squares = (widen(shards.local(target.parameter.grad).to_dense()) / gradient_scale).square_()
                mean.lerp_(squares.nan_to_num_(0.0, 0.0), self.memory)

    def importances(self) -> Sequence[Tensor]:
        """The weights of the norm. They are positive, even where no gradient has arrived."""

        def importance(target: Target, mean: Tensor) -> Tensor:
            whole = target.whole(mean)
            return (whole + (0.01 * whole.mean()).clamp_min(1e-30)).sqrt_()

        return Lazy(importance, self.targets, self.gradient_squares)

    def prox(self, zs: Sequence[Tensor], progress: float) -> Iterator[Tensor]:
        tightness = min(progress / self.tight_from, 1.0)
        return self.group.parts(
            self.sparsity.project_all(self.group.wholes(zs), self.importances(), tightness)
        )

    def share(self, y: Tensor, k: float) -> float | Tensor:
        return (y == 0).to(y.dtype).mul_(k * (1 - self.kept_share)).add_(k * self.kept_share)

    def answer(self) -> Iterator[Tensor]:
        return self.group.project(self.shifted(), self.importances())

    def close(self) -> None:
        self.group.assign(
            torch.where(y != 0, x, 0) for x, y in zip(self.group.weights(), self.y, strict=True)
        )
