"""The papers' baselines as callbacks. They take `constraints`, `biases` and `input_axes` as `ADMM` does."""

from collections.abc import Mapping

from lightning.pytorch import Trainer

from lightning_admm.constraints import Constraint
from lightning_admm.core.layouts import InputAxes
from lightning_admm.errors import SetupError
from lightning_admm.integration.base import ConstraintCallback
from lightning_admm.training.algorithms import Algorithm, single
from lightning_admm.training.baselines import Projected, Unconstrained


class _Baseline(ConstraintCallback):
    def __init__(
        self,
        constraints: Constraint | Mapping[str, Constraint | None],
        *,
        biases: bool = False,
        input_axes: InputAxes | None = None,
    ) -> None:
        super().__init__(constraints, biases=biases, input_axes=input_axes)
        for rule in filter(None, self.constraints.values()):
            if type(rule).cost is not Constraint.cost:
                raise SetupError(
                    f"{type(self).__name__} would ignore {rule}, which is a term of the objective and no set "
                    "to project onto. Use ADMM with a numeric rho."
                )


class ProjectedGradient(_Baseline):
    """PGD: project the weights after every optimizer step.

    `constraints`, `biases` and `input_axes` are those of `ADMM`.
    """

    def algorithm(self, trainer: Trainer) -> Algorithm:
        return single("ProjectedGradient", Projected)


class ProjectAfterTraining(_Baseline):
    """GD+Proj: train without the constraint, and project at the end.

    `constraints`, `biases` and `input_axes` are those of `ADMM`.
    """

    def algorithm(self, trainer: Trainer) -> Algorithm:
        return single("ProjectAfterTraining", Unconstrained)
