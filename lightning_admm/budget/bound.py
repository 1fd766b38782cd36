"""A byte budget that knows its model: the set of all weights whose file fits."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_admm.budget.knapsack import choose
from lightning_admm.budget.menus import Menu, menu_for
from lightning_admm.budget.options import AS_IT_IS, Option, smallest_option
from lightning_admm.budget.sizes import Slot
from lightning_admm.constraints import ByteBudget
from lightning_admm.constraints.base import Importances, or_nones
from lightning_admm.core.targets import Target
from lightning_admm.errors import SetupError

_ATTEMPTS = 8


def pick(menus: Sequence[Menu], capacity: float) -> list[int]:
    """The best line of each menu, within the capacity."""
    return choose([menu.sizes for menu in menus], [menu.errors for menu in menus], capacity)


class BoundBudget(ByteBudget):
    """Projects by choosing an option for each target, and checks the result with the file's own encoder.

    Attributes:
        slots: Each target's place in the file.
        allowance: The bytes that are left for the targets.
    """

    def __init__(self, max_bytes: int, targets: Sequence[Target], slots: Sequence[Slot], rest: int) -> None:
        super().__init__(max_bytes)
        self.targets, self.slots = targets, slots
        self.allowance = self.max_bytes - rest
        self._last_resort, least = [], rest
        for target, slot in zip(targets, self.slots, strict=True):
            option = smallest_option(target.shape.numel())
            constraint = option.constraint()
            assert constraint is not None
            size = slot.most(constraint, target.shape, target.shape.numel())
            self._last_resort.append(option if size < slot.dense else AS_IT_IS)
            least += size
        if self.max_bytes < least:
            raise SetupError(
                f"A file of {self.max_bytes:,} bytes is out of reach: the smallest budget that this model can "
                f"meet is {least} bytes. Of those, {rest:,} go to the header and to the tensors that the budget "
                "does not cover. Raise max_bytes, or cover more tensors, as with a pattern for the biases."
            )

    def __repr__(self) -> str:
        return repr(ByteBudget(self.max_bytes))

    def measure(self, index: int, weight: Tensor) -> int:
        """The bytes that a target takes with these weights, given in the constraint's view."""
        return self.slots[index].measure(self.targets[index].layout.swap(weight))

    def menus(
        self, zs: Sequence[Tensor], importances: Importances | None, sizes: Sequence[int] | None = None
    ) -> list[Menu]:
        """Each target's options. Left as it is, a target takes its entry of `sizes`, or else its dense size."""
        sizes = sizes or [slot.dense for slot in self.slots]
        return list(map(menu_for, zs, or_nones(importances, len(zs)), self.slots, sizes))

    def project_all(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Tensor]:
        weights = or_nones(importances, len(zs))
        for index, option in enumerate(self._plan(zs, weights)):
            yield self._project(index, option, zs[index], weights[index])

    def _project(self, index: int, option: Option, z: Tensor, importance: Tensor | None) -> Tensor:
        if (constraint := option.constraint()) is None:
            return z.clone()
        return next(constraint.project_all([z.to(self.slots[index].dtype)], [importance])).to(z.dtype)

    def _plan(self, zs: Sequence[Tensor], weights: Importances) -> list[Option]:
        """The options' sizes are estimates, so each plan is measured, and corrects the next."""
        sizes = [self.measure(index, z) for index, z in enumerate(zs)]
        if sum(sizes) <= self.allowance or not all(torch.isfinite(z).all() for z in zs):
            return [AS_IT_IS] * len(zs)
        menus = self.menus(zs, weights, sizes)
        for attempt in range(_ATTEMPTS):
            choices = pick(menus, self.allowance * (1 - 0.002 * (2**attempt - 1)))
            plan = [menu.options[choice] for menu, choice in zip(menus, choices, strict=True)]
            sizes = [
                self.measure(i, self._project(i, option, zs[i], weights[i])) for i, option in enumerate(plan)
            ]
            if sum(sizes) <= self.allowance:
                return plan
            for menu, choice, size in zip(menus, choices, sizes, strict=True):
                menu.correct(choice, size)
        return self._last_resort
