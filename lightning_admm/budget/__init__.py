"""Where constraints meet the size of the file."""

from collections.abc import Sequence

from torch import nn

from lightning_admm.core.method import Method
from lightning_admm.core.recipes import recipe_for
from lightning_admm.core.stages import Staged
from lightning_admm.core.targets import Group


def bind(model: nn.Module, groups: Sequence[Group]) -> Sequence[Group]:
    """The groups, with their constraints told what they need to know of the model."""
    return groups


def auto_method(group: Group) -> Method:
    """The tuning-free method for a group."""
    return Staged(group, recipe_for(group.constraint))
