"""The lasso and ridge as problems for the loop: ½ ‖Ay − b‖² + h(y), split by rows."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from lightning_admm.solvers.convex.active_set import (
    ROUNDING,
    Kinks,
    exchanged,
    polished,
    shrunk,
    without_dust,
)
from lightning_admm.solvers.convex.admm import Splitting, State
from lightning_admm.solvers.convex.design import Design
from lightning_admm.solvers.convex.rho import BalancedRho, FixedRho

_PATIENCE = 20
"""From this many iterations on, the lasso's polishing also tries the method that is slow and sure."""
_LOOSEST = 1e-6
"""The largest gap, as a share of the objective, that rounding excuses without a warning on wide data."""


class LeastSquares(Splitting[np.ndarray]):
    """One target of a design. y is `scales` times the coefficients, and h(y) = Σ wⱼ |yⱼ| + ½ cⱼ yⱼ²."""

    alpha: float

    def __init__(self, design: Design, target: int, weights: np.ndarray, curvatures: np.ndarray) -> None:
        self.design, self.target, self.weights, self.curvatures = design, target, weights, curvatures
        self.workers, self.terms = design.workers, design.terms

    @property
    def width(self) -> int:
        """The number of the user's columns."""
        return self.design.width

    def state_at(self, y: np.ndarray) -> State:
        """The state that is a fixed point if y is the optimum: λᵢ = −∇fᵢ(y)."""
        return State(y, -np.array([shard.gradient(y, self.target) for shard in self.design.shards]))

    def start(self, coefficients: np.ndarray | None) -> State:
        """A warm start from these coefficients, or zeros."""
        design = self.design
        if coefficients is not None:
            return self.state_at(coefficients * design.scales * design.varies)
        return State(np.zeros(design.width), np.zeros((len(design.shards), design.width)))

    def model(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients, in the units of the user's columns, and the intercept."""
        coefficients = np.where(self.design.varies, y / self.design.scales, 0.0)
        return coefficients, self.design.intercept(coefficients, self.target)

    def x_update(self, v: np.ndarray, rho: float) -> np.ndarray:
        return np.array(
            [shard.x_update(v[i], self.target, rho) for i, shard in enumerate(self.design.shards)]
        )

    def polish(self, state: State, effort: int) -> State | None:
        def block(columns: np.ndarray) -> np.ndarray | None:
            return None if (gram := blocks(columns)) is None else gram + np.diag(self.curvatures[columns])

        blocks, start = self._blocks(effort), self.workers.first(state.y * self.design.varies)
        y = polished(
            start, Kinks.unbounded(self.weights), self._smooth_gradient, block, effort, self.workers.first
        )
        return None if y is None else self.state_at(y)

    @abstractmethod
    def gap_and_objective(self, y: np.ndarray) -> tuple[float, float]:
        """How far the objective on all the data can be above its minimum, and that objective."""

    def shortfall(self, state: State, residuals: tuple[float, float]) -> str:
        text = super().shortfall(state, residuals)
        return f"{_describe(*self.gap_and_objective(state.y))} and {text}" if self.alpha else text

    def doubt(self, state: State, tol: float) -> str | None:
        """Wide data has flat directions, along which a gradient of rounding's size can hide a real gain."""
        if not self.alpha or self.design.count > self.width:
            return None
        gap, objective = self.gap_and_objective(state.y)
        if gap <= max(tol, _LOOSEST) * objective:
            return None
        return (
            f"Rounding errors stopped ADMM with {_describe(gap, objective)}, where tol={tol:g}. "
            "Give the columns similar norms, or raise alpha."
        )

    def _smooth_gradient(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of all but the L1 norm, and the size of its rounding errors."""
        pull = self.curvatures * y
        return self.design.gradient(y, self.target) + pull, self._noise(y) + 4 * ROUNDING * np.abs(pull)

    def _noise(self, y: np.ndarray) -> float:
        return 4 * ROUNDING * (math.fsum(np.abs(y)) + math.sqrt(self.design.energies[self.target]))

    def _blocks(self, effort: int) -> Callable[[np.ndarray], np.ndarray | None]:
        """Gives blocks of AᵀA, while their memory and their traffic stay in proportion to `effort`."""
        design = self.design
        allowance = 4 * effort * design.width if self.workers.processes > 1 else math.inf

        def block(columns: np.ndarray) -> np.ndarray | None:
            nonlocal allowance
            allowance -= len(columns) ** 2
            is_dear = allowance < 0 or len(columns) ** 2 > 100 * effort * design.width
            return None if is_dear else design.block(columns)

        return block


class LassoProblem(LeastSquares):
    """h = n α ‖·‖₁, as scikit-learn divides the squared error by the number of rows n.

    It stops on the duality gap. Small residuals prove nothing where the weights w span many decades.
    """

    first_polish = 3

    def __init__(self, design: Design, target: int, alpha: float) -> None:
        design.scale(unit_norms=True)
        self.alpha, self.strength = alpha, alpha * design.weight
        super().__init__(design, target, self.strength / design.scales, np.zeros(design.width))
        self._correlations = design.correlations(target)
        self._measured: tuple[np.ndarray, np.ndarray, list[float]] | None = None

    def automatic_rho(self) -> FixedRho:
        """Columns of unit norm suit a ρ of 1 when all coefficients are zero, and less as α falls."""
        share = self.strength / max(float(np.abs(self._correlations * self.design.scales).max()), 1e-300)
        return BalancedRho(math.sqrt(min(max(share, 1e-4), 1)) / self.terms)

    def prox(self, z: np.ndarray, step: float) -> np.ndarray:
        return shrunk(z, step * self.weights)

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        cost = self.weights.dot(np.abs(y)) / self.workers.processes
        return (self.design.loss(y, self.target) + cost) / self.design.weight

    def model(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        return super().model(without_dust(y, math.sqrt(self.design.energies[self.target])))

    def polish(self, state: State, effort: int) -> State | None:
        design, agree = self.design, self.workers.first
        y = exchanged(
            agree(state.y * design.varies),
            self.weights,
            self._correlations,
            lambda y: design.gradient(y, self.target),
            self._blocks(effort),
            agree,
        )
        if y is not None:
            return self.state_at(y)
        return super().polish(state, effort) if effort >= _PATIENCE else None

    def is_solved(self, state: State, residual: float, tol: float) -> bool:
        """The gap is at most `tol` of the objective, or only rounding keeps it above."""
        if not self.strength:  # Least squares has no gap that closes.
            return residual <= tol
        gap, objective, gradient = self._gap(state.y)
        if gap <= tol * objective:
            return True
        slopes = Kinks.unbounded(self.weights).slopes(state.y, gradient)
        return bool(np.abs(slopes).max() <= self._noise(state.y))

    def gap_and_objective(self, y: np.ndarray) -> tuple[float, float]:
        return self._gap(y)[:2]

    def _gap(self, y: np.ndarray, outside: float = 0.0) -> tuple[float, float, np.ndarray]:
        """The duality gap at the residual scaled to be dual feasible, the objective, and the gradient.

        `outside` is the largest gradient, in the user's units, of the columns that the design leaves out.
        """
        design = self.design
        if self._measured is None or self._measured[0] is not y:
            gradient, share = design.gradient(y, self.target), 1 / self.workers.processes
            parts = [
                design.loss(y, self.target),
                share * self.weights.dot(np.abs(y)),
                share * y.dot(gradient),
            ]
            largest = float(np.abs(gradient * design.scales).max())
            self._measured = y, gradient, [*self.workers.total(parts).tolist(), largest]
        _, gradient, (loss, cost, slope, largest) = self._measured
        shrink = self.strength / largest if (largest := max(largest, outside)) > self.strength else 1.0
        gap = (1 - shrink) ** 2 * loss + cost + shrink * slope
        return max(0.0, gap) / design.weight, (loss + cost) / design.weight, gradient


class RidgeProblem(LeastSquares):
    """h = α/2 ‖·‖², which makes half of scikit-learn's objective.

    On one shard, ρ = α and a relaxation of 2 reach the optimum in one iteration, whatever the data.
    """

    def __init__(self, design: Design, target: int, alpha: float) -> None:
        # In AAᵀ, unlike AᵀA, the largest columns drown the digits of the others.
        drowns = design.count < design.width and design.squares.max() > 1e4 * max(
            alpha, np.median(design.squares)
        )
        self.alpha, self.is_direct = alpha, design.terms == 1 and alpha > 0 and not drowns
        if self.is_direct:
            design.scale(unit_norms=False)
            self.is_direct = design.shards[0].factor_for(alpha)
        if self.is_direct:
            self.relaxation = 2.0
        else:
            design.scale(unit_norms=True)
        super().__init__(design, target, np.zeros(design.width), alpha / design.scales**2)

    def automatic_rho(self) -> FixedRho:
        return FixedRho(self.alpha) if self.is_direct else BalancedRho(0.3 / self.terms)

    def prox(self, z: np.ndarray, step: float) -> np.ndarray:
        return z / (1 + step * self.curvatures)

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        return 2 * self.design.loss(y, self.target) + self.curvatures.dot(y * y) / self.workers.processes

    def is_solved(self, state: State, residual: float, tol: float) -> bool:
        """The residuals are small, and so is the gap, unless only rounding keeps it up."""
        if residual > tol or not self.alpha:
            return residual <= tol
        gap, objective = self.gap_and_objective(state.y)
        if gap <= tol * objective:
            return True
        norms = np.sqrt(self.design.squares) / self.design.scales
        return bool((np.abs(self._slopes(state.y)) <= norms * self._noise(norms * state.y)).all())

    def gap_and_objective(self, y: np.ndarray) -> tuple[float, float]:
        slopes = self._slopes(y)
        share = slopes.dot(slopes / self.curvatures) / self.workers.processes
        gap, objective = self.workers.total([share, self.objective(y, y)]).tolist()
        return gap, objective

    def _slopes(self, y: np.ndarray) -> np.ndarray:
        return self.design.gradient(y, self.target) + self.curvatures * y

    def doubt(self, state: State, tol: float) -> str | None:
        """The direct solution lies in the span of the rows, so it has not strayed along a flat direction."""
        return None if self.is_direct else super().doubt(state, tol)

    def polish(self, state: State, effort: int) -> State | None:
        return None if self.is_direct else super().polish(state, effort)


def _describe(gap: float, objective: float) -> str:
    return f"a duality gap of {gap:.3g} ({gap / max(objective, 1e-300):.1e} of the objective)"
