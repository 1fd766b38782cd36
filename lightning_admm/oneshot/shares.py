"""Give each layer a set of its own, so that one-shot compression can take the layers one at a time."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lightning_admm.budget.bound import BoundBudget, allocate
from lightning_admm.budget.sensitivity import marginal_sensitivities
from lightning_admm.constraints import Ball, Channels, Constraint, Grid, Joint, NofM, Sparse
from lightning_admm.constraints.sparsity import saliency
from lightning_admm.constraints.tensors import Lazy, widen
from lightning_admm.core.targets import Group, Target
from lightning_admm.oneshot.curvature import Curvature

_TOLERATED_DRIFT = 0.002


def _sparsity_of(constraint: Constraint) -> Constraint:
    return constraint.sparsity if isinstance(constraint, Joint) else constraint


def needs_curvature(group: Group) -> bool:
    """Whether the group's layers compete for one budget."""
    sparsity = _sparsity_of(group.constraint)
    is_global = isinstance(sparsity, Sparse) and sparsity.scope == "global" and len(group.targets) > 1
    return is_global or isinstance(group.constraint, BoundBudget)


class Shares:
    """For a set that holds each tensor by itself, or of which nothing is known."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.sets: dict[Target, Constraint | None] = dict.fromkeys(group.targets, group.constraint)

    def set_for(self, target: Target) -> Constraint | None:
        """The set of the target whose turn it is. None leaves it as it is."""
        return self.sets[target]

    def importances(self) -> Sequence[Tensor] | None:
        """The norm in which the group is projected at the end."""
        return None

    def is_sure(self) -> bool:
        """Whether the layers' own sets add up to the group's for certain."""
        return type(_sparsity_of(self.group.constraint)) in (Sparse, NofM, Channels) or isinstance(
            self.group.constraint, Grid
        )


class _BallShares(Shares):
    """Each layer keeps its share of the norm."""

    def __init__(self, group: Group, ball: Ball) -> None:
        super().__init__(group)
        norms = [float(torch.linalg.vector_norm(widen(x))) for x in group.weights()]
        total = sum(norm**2 for norm in norms) ** 0.5
        for target, norm in zip(group.targets, norms, strict=True):
            self.sets[target] = Ball(ball.radius * norm / total) if norm else ball


class _SparseShares(Shares):
    """Each layer keeps as many weights as it has among those that matter most."""

    def __init__(self, group: Group, sparse: Sparse, curvatures: Mapping[Target, Curvature]) -> None:
        super().__init__(group)

        def costs(target: Target) -> Tensor:
            curvature = curvatures[target]
            return marginal_sensitivities(
                saliency(target.whole(target.x), curvature.importance()), curvature.spread
            )

        for target, mask in zip(group.targets, sparse.masks(Lazy(costs, group.targets)), strict=True):
            own, whole = Sparse(count=int(mask.count_nonzero())), group.constraint
            self.sets[target] = Joint(own, whole.grid) if isinstance(whole, Joint) else own


class _ByteShares(Shares):
    """The layers that are still to come make up for what the earlier ones took more or less than planned."""

    def __init__(self, group: Group, budget: BoundBudget, curvatures: Mapping[Target, Curvature]) -> None:
        super().__init__(group)
        self.budget, self.curvatures = budget, curvatures
        wholes = group.wholes(group.weights())
        sizes = [budget.measure(index, whole) for index, whole in enumerate(wholes)]
        self.candidates = dict(
            zip(group.targets, budget.candidates(wholes, self.importances(), sizes), strict=True)
        )
        self.left, self.choices = float(budget.allowance), dict[Target, int]()
        self.latest: Target | None = None

    def importances(self) -> Sequence[Tensor]:
        return Lazy(lambda target: self.curvatures[target].importance(), self.group.targets)

    def set_for(self, target: Target) -> Constraint | None:
        if done := self.latest:
            self.left -= self.budget.measure(self.group.targets.index(done), done.whole(done.x))
        planned = (
            sum(self.candidates[t].sizes[self.choices[t]] for t in self.candidates) if self.choices else 0
        )
        drift = _TOLERATED_DRIFT * self.left
        if not 0 <= self.left - planned <= 3 * drift or not self.choices:
            self.choices = dict(
                zip(self.candidates, allocate(list(self.candidates.values()), self.left - drift), strict=True)
            )
        self.latest = target
        return self.candidates.pop(target).options[self.choices[target]].constraint()

    def is_sure(self) -> bool:
        return False


def shares_of(group: Group, curvatures: Mapping[Target, Curvature]) -> Shares:
    """How the group's layers divide its constraint."""
    constraint, sparsity = group.constraint, _sparsity_of(group.constraint)
    if isinstance(constraint, BoundBudget):
        return _ByteShares(group, constraint, curvatures)
    if isinstance(sparsity, Sparse) and needs_curvature(group):
        return _SparseShares(group, sparsity, curvatures)
    return _BallShares(group, constraint) if isinstance(constraint, Ball) else Shares(group)
