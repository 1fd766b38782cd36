"""Where the recipes start on a trained network: at the layer-wise ADMM solution for the run's first batches.

A plain projection can destroy what the network knows, and a short run at a low learning rate cannot learn
it again.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from lightning_admm.budget.bound import BoundBudget
from lightning_admm.constraints.tensors import widen
from lightning_admm.core import shards
from lightning_admm.core.targets import Group
from lightning_admm.training.auto.budgeted import Budgeted
from lightning_admm.training.baselines import Unconstrained
from lightning_admm.training.calibration import compress_on
from lightning_admm.training.method import Clock, Method, Phase
from lightning_admm.training.statistics import MOST_BYTES, RecentBatches

_BATCHES = 16
WAITING = f"the weights wait for a one-shot start on up to {_BATCHES} batches, and train only after it"
_SIGNIFICANT = 6.0
_RETURN = 1.5
_LARGEST_RETURN = 0.5
_ROWS, _COLUMNS = 256, 4096


def structure(weights: Tensor) -> float:
    """By how many standard deviations the rows are more correlated than rows with random signs would be."""
    rows = weights.reshape(len(weights), -1)
    rows = widen((rows if rows.shape[0] <= rows.shape[1] else rows.T)[:_ROWS, :_COLUMNS].cpu())
    rows = rows / rows.abs().max()
    ratios = ((rows @ rows.T).square() / (rows.square() @ rows.square().T)).fill_diagonal_(math.nan)
    pairs = int(ratios.isfinite().sum()) / 2
    return (float(ratios.nansum()) / 2 - pairs) / math.sqrt(2 * pairs) if pairs else 0.0


def _can_match_outputs(group: Group) -> bool:
    """Under a fixed scale, one shot would waste the signs on a size that a normalization takes out anyway."""
    grid = group.constraint.grid_part
    return grid is None or grid.scale is not None


def has_much_to_lose(groups: Sequence[Group]) -> bool:
    """Whether a projection would move weights that are no longer random."""

    def is_at_risk(group: Group) -> bool:
        matrices = (target.whole(target.x) for target in group.targets if len(target.shape) > 1)
        return any(structure(weights) > _SIGNIFICANT for weights in matrices) and not all(group.feasibility())

    return any(map(is_at_risk, filter(_can_match_outputs, groups)))


def way_back(reach: float, distance: float) -> float:
    """The share of the way from the one-shot weights back to the dense ones at which pruning starts.

    Gradual pruning finds a better mask than one shot, but only if the optimizer can carry the weights so far.
    """
    return min(_RETURN * reach / distance, _LARGEST_RETURN) if distance else 0.0


def _length(parts: Iterable[Tensor]) -> float:
    return math.hypot(*(float(torch.linalg.vector_norm(widen(part))) for part in parts))


def _may_prune(group: Group) -> bool:
    return bool(group.constraint.sparsity_part) or isinstance(group.constraint, BoundBudget)


class Calibrating(Unconstrained):
    """Holds the dense weights still, while the batches for one shot gather. A resumed run gathers them anew.

    One shot would freeze the noise of the first steps into the weights, where small steps cannot undo it.

    Attributes:
        is_due: Whether it is time for `hand_over`.
    """

    phase, is_easing_in = Phase.CALIBRATING, True

    def __init__(self, groups: Sequence[Group], batches: RecentBatches) -> None:
        super().__init__(groups)
        self.batches, batches.first = batches, []
        self.is_due, self._elapsed, self._progress = False, 0.0, 0.0
        self._budgets = {g: Budgeted(g) for g in groups if isinstance(g.constraint, BoundBudget)}
        self._dense = {target: target.x.to("cpu", copy=True) for target in self.targets}
        self._paths = {t: widen(self._dense[t]) * 0 for g in groups if _may_prune(g) for t in g.targets}

    def observe(self, gradient_scale: float | Tensor) -> None:
        for budget in self._budgets.values():
            budget.observe(gradient_scale)

    def advance(self, clock: Clock) -> None:
        first, self._progress = self.batches.first or [], clock.progress
        self._elapsed += clock.pace
        for target, dense in self._dense.items():
            if target in self._paths:
                self._paths[target] += target.x.cpu() - dense
            target.x.copy_(dense)
        is_full = not 0 < len(first) < _BATCHES or sum(batch.size for batch in first) >= MOST_BYTES
        is_due = clock.epoch_ended or clock.run_ended or (clock.stepped and is_full)
        self.is_due = any(shards.from_every_rank(is_due))

    def hand_over(self, start: Callable[[Sequence[Group]], Sequence[Method]], progress: bool) -> list[Method]:
        """Compress in one shot, and give the methods that go on from there."""
        first, self.batches.first, budgets = self.batches.first or [], None, self._budgets
        suited = filter(_can_match_outputs, self.groups)
        sets = [own for g in suited for own in (budgets[g].choose() if g in budgets else [g])]
        # How far the rest of the run carries the weights, if its steps add up as random ones do.
        rest = math.sqrt((1 - self._progress) / self._elapsed) if self._elapsed > 0 else 0.0
        dense, sparse = self._dense, [group for group in sets if group.constraint.sparsity_part]
        reaches = {g: rest * _length(self._paths.pop(target) for target in g.targets) for g in sparse}
        if sets:
            compress_on(self.batches.model, first, sets, progress=progress)
        for group, reach in reaches.items():
            share = way_back(reach, _length(target.x.cpu() - dense[target] for target in group.targets))
            for target in group.targets:
                target.x.lerp_(dense[target].to(target.x.device), share)
        methods = [
            budgets[g].follow_plan(self._progress) if g in budgets else start([g])[0] for g in self.groups
        ]
        for method in methods:
            method.recall(dense)
        return methods
