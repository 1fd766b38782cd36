"""Which weights a run covers, as frozen ones join it."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

from torch import nn

from lightning_admm.core import shards
from lightning_admm.core.patterns import Constraints, plain_name, resolve
from lightning_admm.core.targets import Group
from lightning_admm.errors import ADMMWarning, SetupError


class Coverage:
    """Frozen weights wait, and stay as they are. A weight that was once admitted stays covered.

    Args:
        model: The network.
        constraints: Its constraints.
        may_wait: Whether something is known to unfreeze weights. If all are frozen, all are then covered.
        options: For `resolve`.
    """

    def __init__(
        self, model: nn.Module, constraints: Constraints, *, may_wait: bool = False, **options: Any
    ) -> None:
        shards.reshard(model)
        self._resolve = partial(resolve, model, constraints, **options)
        self.waiting = {plain_name(name): p for name, p in model.named_parameters() if not p.requires_grad}
        self._frozen = dict(self.waiting)
        try:
            self.groups = self._resolve()
        except SetupError:
            if not may_wait:
                raise
            self.groups = self._resolve(frozen=True)  # any other fault comes again
            self.waiting.clear()

    def unfrozen(self) -> list[str]:
        """The parameters that were frozen at first, and are not now."""
        return [name for name, parameter in self._frozen.items() if parameter.requires_grad]

    def unfreeze(self, names: Iterable[str]) -> None:
        """Unfreeze them in a resumed run, which Lightning's finetuning callbacks forget to."""
        for name in self._frozen.keys() & names:
            self._frozen[name].requires_grad_()

    def admit(self, names: Iterable[str]) -> bool:
        """Stop these parameters waiting, and say whether a constraint takes any of them."""
        if not (joined := {name for name in names if self.waiting.pop(name, None) is not None}):
            return False
        with warnings.catch_warnings(action="ignore", category=ADMMWarning):
            every = self._resolve(frozen=True)
        groups = [Group(g.constraint, [t for t in g.targets if t.name not in self.waiting]) for g in every]
        if not any(target.name in joined for group in groups for target in group.targets):
            return False
        self.groups = [group for group in groups if group.targets]
        return True
