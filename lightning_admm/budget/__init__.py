"""Where constraints meet the size of the file."""

from collections.abc import Sequence

from torch import nn

from lightning_admm.budget.bound import BoundBudget
from lightning_admm.budget.sizes import slots_and_rest
from lightning_admm.constraints import ByteBudget
from lightning_admm.core.targets import Group
from lightning_admm.errors import SetupError


def bind(model: nn.Module, groups: Sequence[Group], *, settled: bool = False) -> Sequence[Group]:
    """The groups, with their constraints told what they need to know of the model.

    `settled` says that the tensors outside the groups will keep their values.
    """
    budgets = [group.constraint for group in groups if isinstance(group.constraint, ByteBudget)]
    if not budgets:
        return groups
    if len({budget.max_bytes for budget in budgets}) > 1:
        raise SetupError(
            f"There are {' and '.join(map(repr, budgets))}, but a budget limits the whole file. "
            "Give the same one to all the layers that are to share it."
        )
    others = [group for group in groups if group.constraint not in budgets]
    targets = [target for group in groups if group.constraint in budgets for target in group.targets]
    slots, rest = slots_and_rest(model, targets, others, settled=settled)
    return [*others, Group(BoundBudget(budgets[0].max_bytes, targets, slots, rest), targets)]
