"""What the stages of the tuning-free recipes share."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from torch import Tensor

from lightning_admm.core.method import Clock, Method
from lightning_admm.core.targets import Group, Target


class Stage(Method):
    """A method for one group and one stretch of the run, whose clock runs from 0 to 1 within it.

    A stage starts from the live weights, and `close` leaves there the next stage's start.
    """

    def __init__(self, group: Group) -> None:
        super().__init__([group])
        self.group = group

    def close(self) -> None:
        """Hand over to the next stage."""


class StageMaker(Protocol):
    """Starts a stage."""

    def __call__(self, group: Group, /) -> Stage: ...


Recipe = Sequence[tuple[float, StageMaker]]
"""Stages, each with the share of the run at which it ends."""


class Staged(Method):
    """Runs a recipe's stages one after another."""

    def __init__(self, group: Group, recipe: Recipe) -> None:
        super().__init__([group])
        self.recipe = recipe
        self._enter(0)

    def _enter(self, index: int) -> None:
        self.__dict__.pop("stage", None)  # frees the old stage's tensors before the new one allocates
        self.index, self.stage = index, self.recipe[index][1](self.groups[0])
        self._mirror()

    def _mirror(self) -> None:
        self.phase, self.rho, self.residuals = self.stage.phase, self.stage.rho, self.stage.residuals

    def observe(self, gradient_scale: float | Tensor) -> None:
        self.stage.observe(gradient_scale)

    def advance(self, clock: Clock) -> None:
        if not clock.stepped:
            return
        start, end = self.recipe[self.index - 1][0] if self.index else 0.0, self.recipe[self.index][0]
        progress = min((clock.progress - start) / (end - start), 1.0)
        self.stage.advance(Clock(progress, clock.pace / (end - start), logged=clock.logged))
        self._mirror()
        while self.index + 1 < len(self.recipe) and clock.progress >= self.recipe[self.index][0]:
            self.stage.close()
            self._enter(self.index + 1)

    def answer(self) -> Iterator[Tensor]:
        return self.stage.answer()

    def carried(self) -> Iterator[tuple[Target, Tensor]]:
        return self.stage.carried()

    def state_dict(self) -> dict[str, Any]:
        return {"index": self.index, "stage": self.stage.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._enter(state["index"])
        self.stage.load_state_dict(state["stage"])
        self._mirror()
