"""What every way of training under a constraint has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from lightning_admm.core import shards
from lightning_admm.core.targets import Group, Target
from lightning_admm.training.residuals import Residuals


class Phase(IntEnum):
    """What training is doing. The logs show these numbers."""

    PRETRAINING = 0
    ADMM = 1
    STRAIGHT_THROUGH = 2
    FIXED_MASK = 3
    PROJECTED_GRADIENT = 4
    UNCONSTRAINED = 5


@dataclass(frozen=True)
class Clock:
    """Where the run stands after a batch.

    Attributes:
        progress: The share of the constrained run that is done. It stays 0 if the length is unknown.
        pace: The share that the latest optimizer step covered.
        stepped: Whether an optimizer stepped in this batch.
        epoch_ended: Whether this was an epoch's last batch.
        run_ended: Whether this was the run's last batch.
        logged: Whether the metrics will be logged now, so that they are worth measuring.
        passes: How many times the constrained run goes through the data.
    """

    progress: float = 0.0
    pace: float = 0.0
    stepped: bool = True
    epoch_ended: bool = False
    run_ended: bool = False
    logged: bool = False
    passes: float = 1.0


class Method(ABC):
    """Steers the live weights x of some groups between optimizer steps, and knows a feasible answer.

    A subclass lists its state by attribute name. `weight_state` names lists with one tensor per
    target, sharded as the weights are. `plain_state` names values that are equal on all ranks.
    """

    phase: Phase
    weight_state: tuple[str, ...] = ()
    plain_state: tuple[str, ...] = ()
    rho: float = 0.0

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.targets = [target for group in groups for target in group.targets]
        self.residuals = Residuals()

    @property
    def is_easing_in(self) -> bool:
        """Whether training still has more weights than the answer, whose scores thus say little."""
        return False

    def observe(self, gradient_scale: float | Tensor) -> None:  # noqa: B027
        """Look at the gradients, which carry this factor, before an optimizer step."""

    @abstractmethod
    def advance(self, clock: Clock) -> None:
        """Act on the weights that the latest batch left."""

    @abstractmethod
    def answer(self) -> Iterator[Tensor]:
        """Feasible weights for each target, in its own dtype. This changes no state."""

    def by_group(self, values: Sequence[Tensor]) -> Iterator[tuple[Group, Sequence[Tensor]]]:
        """Split one value per target among the groups."""
        first = 0
        for group in self.groups:
            yield group, values[first : first + len(group.targets)]
            first += len(group.targets)

    def carried(self) -> Iterator[tuple[Target, Tensor]]:
        """Every tensor of the weight state, with its target."""
        for key in self.weight_state:
            yield from zip(self.targets, getattr(self, key), strict=False)

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors on the CPU, sharded as the weights are, and plain values."""
        state: dict[str, Any] = {
            key: {
                t.name: shards.spread(v, t.parameter).cpu()
                for t, v in zip(self.targets, getattr(self, key), strict=False)
            }
            for key in self.weight_state
        }
        state |= {key: tree_map_only(Tensor, Tensor.cpu, getattr(self, key)) for key in self.plain_state}
        return state | {"residuals": list(astuple(self.residuals))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over a state that `state_dict` gave, on any number of ranks."""
        for key in self.weight_state:
            for target, value in zip(self.targets, getattr(self, key), strict=False):
                value.copy_(shards.scatter(state[key][target.name], target.parameter))
        device: torch.device = self.targets[0].parameter.device
        for key in self.plain_state:
            setattr(self, key, tree_map_only(Tensor, lambda value: value.to(device, copy=True), state[key]))
        self.residuals = Residuals(*state["residuals"])


Starter = Callable[[Sequence[Group]], Sequence[Method]]
