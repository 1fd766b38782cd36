"""The lasso and ridge as problems for the loop: ½ ‖Ay − b‖² + h(y), split by rows."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_admm.constraints.base import Constraint
from lightning_admm.constraints.convex import L1, SquaredNorm
from lightning_admm.solvers.convex.active_set import ROUNDING, Kinks, polished, without_dust
from lightning_admm.solvers.convex.admm import Splitting, State
from lightning_admm.solvers.convex.design import Design
from lightning_admm.solvers.convex.rho import BalancedRho, FixedRho


class LeastSquares(Splitting):
    """One target of a design, under a penalty on the coefficients y / scales."""

    unit = 1.0
    """What turns this objective into scikit-learn's."""

    def __init__(self, design: Design, target: int, penalty: Constraint) -> None:
        self.design, self.target, self.penalty = design, target, penalty
        self.workers, self.terms = design.workers, design.terms
        self._scales = torch.from_numpy(design.scales)
        self._metric = [self._scales.square()]
        self._rho = math.nan

    def state_at(self, y: np.ndarray) -> State:
        """The state that is a fixed point if y is the optimum: λᵢ = −∇fᵢ(y)."""
        lam = np.array([-shard.gradient(y, self.target) for shard in self.design.shards])
        return State(torch.from_numpy(y), torch.from_numpy(lam))

    def start(self, coefficients: np.ndarray | None) -> State:
        """A warm start from these coefficients, or zeros."""
        if coefficients is not None:
            return self.state_at(coefficients * self.design.scales * self.design.varies)
        lam = torch.zeros(len(self.design.shards), self.design.width, dtype=torch.float64)
        return State(torch.zeros_like(lam[0]), lam)

    def coefficients(self, y: Tensor) -> np.ndarray:
        """The answer in the units of the user's columns."""
        return np.where(self.design.varies, y.numpy() / self.design.scales, 0)

    def x_update(self, v: Tensor, rho: float) -> Tensor:
        shards = self.design.shards
        if rho != self._rho:
            self._rho, self._at_zero = rho, np.array([shard.ridge(self.target, rho) for shard in shards])
        pulls = [shard.pull(row, rho) for shard, row in zip(shards, v.numpy(), strict=True)]
        return torch.from_numpy(self._at_zero + pulls)

    def prox(self, zs: Sequence[Tensor], step: float) -> Iterator[Tensor]:
        yield next(self.penalty.prox([zs[0] / self._scales], step, self._metric)).mul_(self._scales)

    def objective(self, x: Tensor, y: Tensor) -> float:
        cost = float(self.penalty.cost(y / self._scales)) / self.workers.processes
        return self.unit * (self.design.loss(y.numpy(), self.target) + cost)

    @abstractmethod
    def _split_penalty(self) -> tuple[np.ndarray, np.ndarray]:
        """The w and c of h(y) = Σ wⱼ |yⱼ| + ½ cⱼ yⱼ²."""

    def polish(self, state: State, effort: int) -> State | None:
        design, (weights, curvatures) = self.design, self._split_penalty()
        # The blocks may hold a few vectors for each iteration, which bounds the traffic and the memory.
        allowance = 4 * effort * design.width

        def gradient(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            noise = ROUNDING * (math.fsum(np.abs(y)) + math.sqrt(design.energies[self.target]))
            slope = design.gradient(y, self.target) + curvatures * y
            return slope, 4 * (noise + ROUNDING * np.abs(curvatures * y))

        def block(columns: np.ndarray) -> np.ndarray | None:
            nonlocal allowance
            if self.terms > 1:
                allowance -= len(columns) ** 2
            if allowance < 0 or len(columns) ** 2 > 100 * effort * design.width:
                return None
            return design.block(columns) + np.diag(curvatures[columns])

        start = self.workers.first(state.y.numpy() * design.varies)
        y = polished(start, Kinks.unbounded(weights), gradient, block, effort, self.workers.first)
        return None if y is None else self.state_at(y)


class LassoProblem(LeastSquares):
    """h = n α ‖·‖₁, as scikit-learn divides the squared error by the number of rows n."""

    def __init__(self, design: Design, target: int, alpha: float) -> None:
        design.scale(unit_norms=True)
        self.strength, self.unit = alpha * design.weight, 1 / design.weight
        super().__init__(design, target, L1(self.strength))

    def automatic_rho(self) -> FixedRho:
        """Columns of unit norm suit a ρ of 1 when all coefficients are zero, and less as α falls."""
        design = self.design
        share = self.strength / max(np.abs(design.correlations(self.target) * design.scales).max(), 1e-300)
        return BalancedRho(math.sqrt(min(max(share, 1e-4), 1)) / self.terms)

    def _split_penalty(self) -> tuple[np.ndarray, np.ndarray]:
        return self.strength / self.design.scales, np.zeros(self.design.width)

    def coefficients(self, y: Tensor) -> np.ndarray:
        size = math.sqrt(self.design.energies[self.target])
        return super().coefficients(torch.from_numpy(without_dust(y.numpy(), size)))

    def dual_gap(self, y: np.ndarray) -> float:
        """How far the objective can be above its minimum, by the residual scaled to be dual feasible."""
        design = self.design
        gradient, loss = design.gradient(y, self.target), self.workers.total([design.loss(y, self.target)])[0]
        largest = np.abs(gradient * design.scales).max()
        shrink = self.strength / largest if largest > self.strength else 1.0
        cost = self.strength * np.abs(y / design.scales).sum()
        gap = (1 - shrink) ** 2 * loss + cost + shrink * y @ gradient
        return max(0.0, self.unit * float(gap))


class RidgeProblem(LeastSquares):
    """h = α/2 ‖·‖², which makes half of scikit-learn's objective.

    On one shard, ρ = α and a relaxation of 2 reach the optimum in one iteration, whatever the data.
    """

    unit = 2.0

    def __init__(self, design: Design, target: int, alpha: float) -> None:
        self.alpha, self.is_direct = alpha, design.terms == 1 and alpha > 0
        if self.is_direct:
            design.scale(unit_norms=False)
            self.is_direct = design.shards[0].factor_for(alpha)
        if self.is_direct:
            self.relaxation = 2.0
        else:
            design.scale(unit_norms=True)
        super().__init__(design, target, SquaredNorm(alpha / 2))

    def automatic_rho(self) -> FixedRho:
        return FixedRho(self.alpha) if self.is_direct else BalancedRho(0.3 / self.terms)

    def _split_penalty(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.design.width), self.alpha / self.design.scales**2

    def polish(self, state: State, effort: int) -> State | None:
        return None if self.is_direct else super().polish(state, effort)
