"""What the stages of the tuning-free recipes share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from lightning_admm.core.targets import Group, Target
from lightning_admm.training.auto.preconditioning import Preconditioner, first_marks, precondition_
from lightning_admm.training.method import Answers, Clock, Method


class Stage(Method):
    """A method for one group and one stretch of the run, whose clock runs from 0 to 1 within it.

    A stage starts from the live weights, and `close` leaves there the next stage's start.

    Attributes:
        before: During `advance`, the weights as they were before the optimizer's step.
        moved: During `advance`, whether that step changed each target.
        pruned: For each target, the entries that are on their way to zero. Empty without sparsity.
    """

    def __init__(self, group: Group) -> None:
        super().__init__([group])
        self.group = group
        self.before: Sequence[Tensor] = []
        self.moved: Sequence[Tensor] = []
        self.pruned: list[Tensor] = []

    def close(self) -> None:
        """Hand over to the next stage."""

    def project(self, weights: Sequence[Tensor]) -> Answers:
        masked = [z.masked_fill(pruned, 0) for z, pruned in zip(weights, self.pruned, strict=False)]
        return self.group.quantize(masked or weights)


StageMaker = Callable[[Group], Stage]


@dataclass(frozen=True)
class Recipe:
    """Stages, each with the share of the run at which it ends, and the rule for the steps."""

    stages: Sequence[tuple[float, StageMaker]]
    steps: Preconditioner = field(default_factory=Preconditioner)


class Staged(Method):
    """Runs a recipe's stages one after another."""

    plain_state = ("marks",)

    def __init__(self, group: Group, recipe: Recipe) -> None:
        super().__init__([group])
        self.recipe = recipe
        self.marks = first_marks(group)
        self._enter(0)

    def _enter(self, index: int) -> None:
        self.__dict__.pop("stage", None)  # frees the old stage's tensors before the new one allocates
        self.index, self.stage = index, self.recipe.stages[index][1](self.groups[0])
        self._mirror()

    def _mirror(self) -> None:
        self.phase, self.rho, self.residuals = self.stage.phase, self.stage.rho, self.stage.residuals
        self.is_easing_in = self.stage.is_easing_in

    def observe(self, gradient_scale: float | Tensor) -> None:
        self.stage.before = self.stage.before or [target.x.clone() for target in self.targets]
        self.stage.observe(gradient_scale)

    def advance(self, clock: Clock) -> None:
        if clock.stepped:
            self._move(clock)
        self.stage.before = []
        ends = [end for end, _ in self.recipe.stages[:-1]]
        while clock.stepped and self.index < len(ends) and clock.progress >= ends[self.index]:
            self.stage.close()
            self._enter(self.index + 1)

    def _move(self, clock: Clock) -> None:
        stage, stages = self.stage, self.recipe.stages
        stage.moved = moved = list[Tensor]()
        for i, before in enumerate(stage.before):
            pruned = stage.pruned[i] if stage.pruned else None
            moved.append(
                precondition_(self.recipe.steps, self.targets[i], before, pruned, self.marks[i], clock)
            )
        start, end = stages[self.index - 1][0] if self.index else 0.0, stages[self.index][0]
        progress = min((clock.progress - start) / (end - start), 1.0)
        stage.advance(Clock(progress, clock.pace / (end - start), logged=clock.logged, passes=clock.passes))
        self._mirror()

    def answer(self) -> Answers:
        return self.stage.answer()

    def project(self, weights: Sequence[Tensor]) -> Answers:
        return self.stage.project(weights)

    def carried(self) -> Iterator[tuple[Target, Tensor]]:
        return self.stage.carried()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"index": self.index, "stage": self.stage.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._enter(state["index"])
        self.stage.load_state_dict(state["stage"])
        self._mirror()
