"""A sparsity's stages: ADMM, whose penalty is a proximal step after the optimizer's, then a fixed mask."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_admm.constraints.tensors import Lazy, indicator
from lightning_admm.core.iteration import shifted
from lightning_admm.core.targets import Group, Target
from lightning_admm.training.auto import masks
from lightning_admm.training.auto.flat import Flat
from lightning_admm.training.auto.preconditioning import Steps
from lightning_admm.training.auto.stages import Stage
from lightning_admm.training.method import Answers, Clock, Phase, finite_squares_
from lightning_admm.training.residuals import Residuals, measure_flat

_LARGEST_PULL = 0.5
_MEMORY = 0.01
_FLOOR = 0.01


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


def _floor(total: Tensor, count: int) -> Tensor:
    """What keeps the weights of the norm positive, even where no gradient has arrived."""
    return total.mul_(_FLOOR / count).clamp_min_(1e-30)


class Pruning(Stage):
    """ADMM under a shrinking budget. After each step, x ← x + k (y − λ/ρ − x), as AdamW applies decay.

    Between iterations y follows x + λ/ρ under its mask, so only pruned weights are pulled, and y needs
    no memory. The gradients' mean square only ranks weights, and half precision is enough for it.
    """

    phase = Phase.ADMM
    weight_state = ("lam", "pruned", "squares")
    plain_state = ("rho", "iterations")

    def __init__(self, group: Group, steps: Sequence[Steps], pull: Pull) -> None:
        super().__init__(group, steps)
        sparsity = group.constraint.sparsity_part
        assert sparsity is not None
        self.sparsity, self.pull, self.rho, self.iterations = sparsity, pull, pull.first, 0
        self._lams, self.lam = self.new_state()
        self._masks, self.pruned = self.new_state(torch.bool)
        self._squares, self.squares = self.new_state(torch.bfloat16)
        self._unread: tuple[list[Tensor], float] | None = None

    @property
    def is_easing_in(self) -> bool:  # type: ignore[override]
        return self.iterations < self.pull.tight_from * self.pull.iterations

    def estimates(self) -> list[Tensor]:
        return [flat.data for flat in self._lams + self._squares]

    def observe(self, gradient_scale: float | Tensor) -> None:
        for steps, mean in zip(self.steps, self._squares, strict=True):
            gradients = steps.scratch().fill_with_gradients().data
            mean.data.lerp_(finite_squares_(gradients, gradient_scale, mean.data.dtype), _MEMORY)

    def advance(self, clock: Clock) -> None:
        k, due = min(self.rho * clock.pace, _LARGEST_PULL), int(clock.progress * self.pull.iterations)
        zs = []
        for steps, lam, pruned in zip(self.steps, self._lams, self._masks, strict=True):
            steps.mask_(free := indicator(~pruned.data, lam.data))
            torch._foreach_add_(
                xs := steps.bundle.weights(), steps.back.parts
            )  # undoes the kept weights' step
            steps.add_to(xs, free)
            z = self._shifted(steps.back, lam)
            z.data.addcmul_(z.data, free, value=-1)
            torch._foreach_add_(xs, z.parts, alpha=-k)
            zs += [self._shifted(Flat(steps.bundle, memory=free), lam)] if due > self.iterations else []
        if zs:
            self.iterations = due
            self._iterate(zs, clock.progress)
        if clock.logged:
            self._read()

    def _shifted(self, out: Flat, lam: Flat) -> Flat:
        """X + λ/ρ."""
        out.fill(out.bundle.weights()).data.add_(lam.data, alpha=1 / self.rho)
        return out

    def _scores(self, steps: Steps, z: Flat, squares: Flat) -> Flat:
        """What it costs to prune each entry of z, in scratch space."""
        scores, bundle = steps.scratch(), steps.bundle
        scores.data.copy_(squares.data)
        for block, (_, outputs, inputs) in zip(scores.blocks, bundle.shapes, strict=True):
            block.add_(_floor(bundle.targets[0].total(block.sum(1, keepdim=True)), outputs * inputs))
        scores.data.pow_(self.pull.curvature).mul_(z.data).mul_(z.data)
        return scores

    def _keep(self, zs: Sequence[Flat], tightness: float, *, exact: bool = False) -> list[Flat]:
        """The y-update's masks as ones and zeros, in scratch space."""
        scores = list(map(self._scores, self.steps, zs, self._squares))
        if exact or not masks.keep_(self.sparsity, scores, tightness):
            parts = self.by_target(flat.parts for flat in scores)
            found = self.sparsity.masks(self.group.wholes(parts), tightness)
            for part, mask in zip(parts, list(self.group.parts(found)), strict=True):
                part.copy_(mask)
        return scores

    def _iterate(self, zs: Sequence[Flat], progress: float) -> None:
        """Y is z = x + λ/ρ under the new mask, and then λ ← λ + τρ (x − y)."""
        tightness, sums = 1 - (1 - min(progress / self.pull.tight_from, 1.0)) ** 2, []
        for steps, z, keep, lam, pruned in zip(
            self.steps, zs, self._keep(zs, tightness), self._lams, self._masks, strict=True
        ):
            changed = pruned.data.clone()
            changed.bitwise_xor_(pruned.data.copy_(keep.data).logical_not_())
            gap = torch.addcmul(z.data, z.data, keep.data, value=-1, out=keep.data).sub_(
                lam.data, alpha=1 / self.rho
            )
            lam.data.add_(gap, alpha=self.pull.dual_step * self.rho)
            primal, moved = torch.linalg.vector_norm(gap), gap.copy_(changed.view(torch.uint8)).mul_(z.data)
            size = torch.stack(torch._foreach_norm(steps.bundle.weights())).to(gap.dtype)
            sums.append(measure_flat(steps.bundle.targets, primal, moved, size, changed))
        self._unread = sums, self.rho
        self.rho = self.pull.first * (self.pull.last / self.pull.first) ** progress

    def _read(self) -> None:
        if self._unread:
            self.residuals, self._unread = Residuals.read(*self._unread), None

    def answer(self) -> Answers:
        def importance(target: Target, squares: Tensor) -> Tensor:
            whole = target.whole(squares.to(self.lam[0].dtype))
            return (whole + _floor(whole.sum(), whole.numel())).pow_(self.pull.curvature)

        zs = Lazy(lambda x, lam: shifted(x, lam, self.rho), self.group.weights(), self.lam)
        return self.group.quantize(zs, Lazy(importance, self.targets, self.squares))

    def close(self) -> None:
        zs = [self._shifted(Flat(lam.bundle), lam) for lam in self._lams]
        for keep in self._keep(zs, 1.0, exact=True):
            torch._foreach_mul_(keep.bundle.weights(), keep.parts)


class FixedMask(Stage):
    """The weights that are zero at the start stay zero, and the rest train."""

    phase = Phase.FIXED_MASK
    weight_state = ("pruned",)

    def __init__(self, group: Group, steps: Sequence[Steps]) -> None:
        super().__init__(group, steps)
        self._masks = self.zeros_now()

    def advance(self, clock: Clock) -> None:
        for steps, pruned in zip(self.steps, self._masks, strict=True):
            torch._foreach_add_(xs := steps.bundle.weights(), steps.back.parts)
            steps.mask_(free := indicator(~pruned.data, steps.back.data))
            steps.add_to(xs, free)

    def answer(self) -> Answers:
        return map(lambda x, pruned: x.masked_fill(pruned, 0), self.group.weights(), self.pruned)
