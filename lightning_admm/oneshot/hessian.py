"""What a layer's calibration rows say: the H and the W of min tr((Y − W) H (Y − W)ᵀ)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_admm.constraints.tensors import widen
from lightning_admm.oneshot.capture.calibration import Rows
from lightning_admm.oneshot.products import add_lower_gram_, chained, cholesky_solve
from lightning_admm.oneshot.sinks import quieted

DAMPING = 0.01
"""The share of its mean diagonal that is added to H."""

SHRINKAGE = 0.1
"""The share of its own diagonal that is added to H, when there are as many rows as features."""

_OUTPUTS_FOR_ERROR = 256


@dataclass(frozen=True)
class LayerProblem:
    """One layer's problem, for each group of outputs that has inputs of its own.

    Attributes:
        best: `[groups, outputs, features]`: the weights W that would be best without a constraint.
        sizes: `[groups, 1, features]`: the roots of H's diagonal.
        correlations: `[groups, features, features]`: H, scaled to a unit diagonal.
        spread: `[groups, 1, 1]`: the geometric mean of the eigenvalues of that. It is 1 for independent
            inputs, and falls as one weight can better make up for the error of another.
    """

    best: Tensor
    sizes: Tensor
    correlations: Tensor
    spread: Tensor

    def error(self, weights: Tensor) -> float:
        """tr((Y − W) H (Y − W)ᵀ) at these weights Y."""
        gap = (weights - self.best) * self.sizes
        return float(((gap @ self.correlations) * gap).sum())

    def relative_error(self, weights: Tensor) -> float:
        """The root of `error` over that of Y = 0, on evenly spaced outputs, which is enough for a report."""
        some = slice(None, None, math.ceil(weights.shape[1] / _OUTPUTS_FOR_ERROR))
        part = replace(self, best=self.best[:, some])
        signal = part.error(0 * part.best)
        return math.sqrt(max(part.error(weights[:, some]), 0) / signal) if signal > 0 else 0.0


class Hessian:
    """Sums over the rows X that reach a layer, and the rows X₀ that reach it in the dense network."""

    def __init__(self, weight: Tensor, inputs: Iterable[Rows]) -> None:
        self.weight = widen(weight)
        groups, _, features = weight.shape
        self.counts = self.weight.new_zeros(groups, 1, 1)
        self.gram = self.weight.new_zeros(groups, features, features)
        self.drift = torch.zeros_like(self.weight, memory_format=torch.contiguous_format)
        for rows, lost, part in inputs:
            self._add(rows, lost, part)

    def _add(self, rows: Tensor, lost: Tensor | None, part: slice) -> None:
        """Add XᵀX, and W₀ (X₀ − X)ᵀ X given `lost` = X₀ − X, to this part of the groups."""
        lost = None if lost is None else lost.to(self.gram.device)
        rows, lost = quieted(self.weight[part], rows.to(self.gram), lost)
        self.counts[part] += rows.shape[1]
        add_lower_gram_(self.gram[part], rows)
        if lost is not None:
            self.drift[part] += chained(self.weight[part], lost, rows)

    def diagonal(self) -> Tensor:
        """The mean square of each input, as `[groups, 1, features]`."""
        return self.gram.diagonal(dim1=1, dim2=2)[:, None] / self.counts.clamp_min(1)

    def problem(self, damping: float = DAMPING) -> LayerProblem:
        """The least-squares fit to the dense outputs, trusted as far as the rows outnumber the features."""
        counts, squares = self.counts.clamp_min(1), self.diagonal()
        scarcity = squares.shape[2] / counts
        level = squares.mean(2, keepdim=True)
        level = torch.where(level > 0, level, level.mean())
        sizes = (squares * (1 + SHRINKAGE * scarcity.clamp_max(1)) + damping * level).sqrt()
        lower = self.gram.tril(-1).div_(counts * sizes).div_(sizes.mT)
        correlations = lower + lower.mT
        del lower
        correlations.diagonal(dim1=1, dim2=2).fill_(1)
        root = torch.linalg.cholesky(correlations)
        spread = root.diagonal(dim1=1, dim2=2).log().mean(1).mul(2).exp().view(-1, 1, 1)
        best = self.weight.contiguous()
        if self.drift.any():
            step = cholesky_solve((self.drift / (counts * sizes)).mT, root).mT / sizes
            best = best + step / (1 + scarcity)
        return LayerProblem(best, sizes, correlations, spread)
