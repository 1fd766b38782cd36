"""What the stages of the tuning-free recipes share."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_admm.core.targets import Group
from lightning_admm.training.auto.flat import Flat
from lightning_admm.training.auto.preconditioning import Steps
from lightning_admm.training.method import Answers, Method


class Stage(Method):
    """A method for one group and one stretch of the run, whose clock runs from 0 to 1 within it.

    A stage starts from the live weights, and `close` leaves there the next stage's start.

    Attributes:
        steps: For each bundle of targets, the optimizer's step that `advance` is to precondition.
        pruned: For each target, the entries that are on their way to zero. Empty without sparsity.
    """

    def __init__(self, group: Group, steps: Sequence[Steps]) -> None:
        super().__init__([group])
        self.group, self.steps = group, steps
        self.pruned: list[Tensor] = []

    def by_target(self, by_bundle: Iterable[Iterable[Any]]) -> list[Any]:
        """Values for the targets of each bundle, in the group's order."""
        pairs = zip(self.steps, by_bundle, strict=True)
        values = {t: v for steps, own in pairs for t, v in zip(steps.bundle.targets, own, strict=True)}
        return [values[target] for target in self.targets]

    def new_state(self, dtype: torch.dtype | None = None) -> tuple[list[Flat], list[Tensor]]:
        """Zeros for each weight: by bundle, and as views by target."""
        flats = [Flat(steps.bundle, dtype) for steps in self.steps]
        torch._foreach_zero_([flat.data for flat in flats])
        return flats, self.by_target(flat.parts for flat in flats)

    def zeros_now(self) -> list[Flat]:
        """Note the weights that are zero as `pruned`."""
        flats, self.pruned = self.new_state(torch.bool)
        for flat, steps in zip(flats, self.steps, strict=True):
            torch.eq(steps.scratch().fill(steps.bundle.weights()).data, 0, out=flat.data)
        return flats

    def begin(self) -> None:
        """Put the weights to train at into the model."""

    def close(self) -> None:
        """Hand over to the next stage."""

    def project(self, weights: Sequence[Tensor]) -> Answers:
        masked = [z.masked_fill(pruned, 0) for z, pruned in zip(weights, self.pruned, strict=False)]
        return self.group.quantize(masked or weights)
