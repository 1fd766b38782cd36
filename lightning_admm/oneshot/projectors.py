"""Projections for many nearby points in a row, faster than starting each from nothing."""

import torch
from torch import Tensor

from lightning_admm.constraints import Constraint, Grid, NofM, Sparse, Sparsity
from lightning_admm.constraints.base import Weights, overrides
from lightning_admm.constraints.grids import DECODING
from lightning_admm.constraints.sparsity import saliency

_SAMPLE = 1 << 15


def rough_mask(sparsity: Sparsity, scores: Tensor) -> Tensor | None:
    """Ones and zeros that keep about the right number of a large tensor, if there is a shortcut."""
    if scores.numel() <= 2 * _SAMPLE:
        return None
    if type(sparsity) is Sparse:
        picks = torch.randint(scores.numel(), (_SAMPLE,), generator=torch.Generator().manual_seed(0))
        dropped = _SAMPLE - sparsity.budget(scores.numel()) * _SAMPLE // scores.numel()
        if not 0 < dropped < 0.98 * _SAMPLE:
            return None
        sample = scores[torch.unravel_index(picks.to(scores.device), scores.shape)]
        return scores.gt_(sample.topk(dropped, largest=False, sorted=False).values.max())
    if type(sparsity) is NofM and (sparsity.n, sparsity.m) == (2, 4) and scores.shape[1] % 4 == 0:
        runs = scores.unflatten(1, (-1, 4))
        a, b, c, d = runs.movedim(2, 0).contiguous()
        third = torch.minimum(a.maximum(b).minimum(c.maximum(d)), a.minimum(b).maximum(c.minimum(d)))
        return runs.gt_(third.unsqueeze(2)).flatten(1, 2)
    return None


class Projector:
    """A constraint's proximal map in a weighted norm. A grid's scales move one least-squares step a call."""

    def __init__(self, constraint: Constraint, start: Tensor, importance: Tensor | None) -> None:
        self.constraint, self.importance, self.rough = constraint, importance, True
        self.sparsity, self.grid = constraint.sparsity_part, constraint.grid_part
        if self.grid and self.sparsity:
            mask = self._mask(saliency(start, importance)).to(start.dtype)
            self.scales = self.grid.scales(start * mask, mask if importance is None else mask * importance)
        elif self.grid:
            fit = self.grid.rough_scales if start.numel() > 2 * _SAMPLE else self.grid.scales
            self.scales = fit(start, importance)

    def _mask(self, scores: Tensor) -> Tensor:
        assert self.sparsity is not None
        mask = rough_mask(self.sparsity, scores) if self.rough else None
        return next(self.sparsity.masks([scores])) if mask is None else mask

    def __call__(self, z: Tensor, step: float) -> Tensor:
        grid, importance = self.grid, self.importance
        if grid is None:
            if self.sparsity:
                return z * self._mask(saliency(z, importance))
            return next(self.constraint.prox([z], step, [importance]))
        self.codes = grid.codes(z, self.scales)
        if self.sparsity:
            errors = saliency(z - grid.decode(self.codes, self.scales), importance)
            gains = (saliency(z, importance) - errors).relu_()
            self.codes.mul_(gains.sign()).mul_(self._mask(gains))
        scales = grid.refit(z, self.codes, importance)
        scales = torch.where(scales > 0, scales, self.scales * bool(self.sparsity))
        self.scales = grid.representable(scales, scales.dtype)
        return grid.decode(self.codes, self.scales)

    def in_dtype(self, y: Tensor, dtype: torch.dtype) -> Weights:
        """The latest result y, feasible in this dtype and free of negative zeros."""
        if self.grid:
            finish = self.grid.decode if overrides(self.grid, Grid, *DECODING) else self.grid.quantized
            return finish(self.codes, self.scales.to(dtype))
        if self.sparsity:
            return y.to(dtype) + 0.0
        return next(self.constraint.project_all([y.to(dtype)], [self.importance])) + 0.0
