"""The papers' baselines as callbacks. They take `constraints` and `biases` as `ADMM` does."""

from collections.abc import Sequence

from lightning.pytorch import Trainer

from lightning_admm.callbacks.driver import Driver
from lightning_admm.core.baselines import Projected, Unconstrained
from lightning_admm.core.method import Method
from lightning_admm.core.targets import Group


class ProjectedGradient(Driver):
    """PGD: project the weights after every optimizer step."""

    def methods(self, trainer: Trainer, groups: Sequence[Group]) -> Sequence[Method]:
        return [Projected(groups)]

    def describe(self) -> str:
        return "ProjectedGradient"


class ProjectAfterTraining(Driver):
    """GD+Proj: train without the constraint, and project at the end."""

    def methods(self, trainer: Trainer, groups: Sequence[Group]) -> Sequence[Method]:
        return [Unconstrained(groups)]

    def describe(self) -> str:
        return "ProjectAfterTraining"
