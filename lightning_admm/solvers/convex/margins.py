"""The SVM as a problem for the loop, split at the scores.

x and y are both the vector of scores Xw + b. f is ½ ‖w‖² for the smallest w that gives those scores,
and h is the loss. So the x-update is a ridge regression, and the y-update treats each row alone.
"""

import numpy as np

from lightning_admm.solvers.convex.active_set import ROUNDING, Kinks, polished
from lightning_admm.solvers.convex.admm import Splitting, State
from lightning_admm.solvers.convex.inputs import check_squares
from lightning_admm.solvers.convex.rho import BalancedRho, FixedRho


class Basis:
    """The features along their singular vectors: one factorization for every ρ and every class.

    The scores are `columns @ θ` and ‖w‖² is `penalised @ θ²`. The columns are orthogonal, and the last
    is the intercept's.
    """

    def __init__(self, features: np.ndarray, fit_intercept: bool) -> None:
        check_squares(np.einsum("ij,ij->", features, features, dtype=np.float64), features)
        self._means = features.mean(0, dtype=np.float64) * fit_intercept
        left, values, self._right = np.linalg.svd(features - self._means, full_matrices=False)
        self.columns = np.column_stack([left * values, np.full(len(features), float(fit_intercept))])
        self.squares = np.append(values**2, len(features))
        self.penalised = np.append(np.ones_like(values), 0)

    def ridge(self, scores: np.ndarray, rho: float) -> np.ndarray:
        """The θ that minimises ½ ‖w‖² + ρ/2 ‖Xw + b − scores‖²."""
        return scores @ self.columns / (self.squares + self.penalised / rho)

    def model(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """The w and b of θ."""
        w = theta[:-1] @ self._right
        return w, theta[-1] - self._means @ w


class Margins(Splitting[np.ndarray]):
    """One class against the rest: `signs` are ±1, and `costs` are C times each row's weight."""

    power: int

    def __init__(self, basis: Basis, signs: np.ndarray, costs: np.ndarray) -> None:
        self.basis, self.signs, self.costs = basis, signs, costs

    def start(self) -> State:
        """Scores and multipliers of zero."""
        return State(np.zeros_like(self.signs), np.zeros_like(self.signs)[None])

    def theta(self, state: State, rho: float) -> np.ndarray:
        """The model that the next x-update would fit."""
        return self.basis.ridge(state.y - state.lam[0] / rho, rho)

    def automatic_rho(self) -> FixedRho:
        return BalancedRho(0.3 * float(self.costs.mean()))

    def x_update(self, v: np.ndarray, rho: float) -> np.ndarray:
        self._theta = self.basis.ridge(v[0], rho)
        return (self.basis.columns @ self._theta)[None]

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        return self._value(self._theta, x[0])

    def _value(self, theta: np.ndarray, scores: np.ndarray) -> float:
        return theta[:-1] @ theta[:-1] / 2 + self.costs @ np.maximum(1 - self.signs * scores, 0) ** self.power


class SquaredHinge(Margins):
    """h = Σ cost · max(0, 1 − margin)²."""

    power = 2

    def prox(self, z: np.ndarray, step: float) -> np.ndarray:
        margins, pull = self.signs * z, 2 * step * self.costs
        return self.signs * np.maximum(margins, (margins + pull) / (1 + pull))

    def polish(self, state: State, effort: int) -> State | None:
        """Newton's method, which ends once a full step keeps the same rows inside the margin."""
        columns, theta = self.basis.columns, self._theta
        scores = columns @ theta
        for _ in range(effort):
            inside = self.signs * scores < 1
            weighted = columns[inside].T * (2 * self.costs[inside])
            hessian = weighted @ columns[inside] + np.diag(self.basis.penalised + 1e-100)
            gradient = self.basis.penalised * theta + weighted @ (scores - self.signs)[inside]
            try:
                step = np.linalg.solve(hessian, -gradient)
            except np.linalg.LinAlgError:
                return None
            change, value = columns @ step, self._value(theta, scores)
            if (inside == (self.signs * (scores + change) < 1)).all():
                scores = scores + change
                break
            lengths = (
                t for t in 0.5 ** np.arange(40) if self._value(theta + t * step, scores + t * change) < value
            )
            if not (length := next(lengths, 0)):
                break
            theta, scores = theta + length * step, scores + length * change
        lam = -2 * self.costs * self.signs * np.maximum(1 - self.signs * scores, 0)
        return State(scores, lam[None])


class Hinge(Margins):
    """h = Σ cost · max(0, 1 − margin)."""

    power = 1

    def prox(self, z: np.ndarray, step: float) -> np.ndarray:
        margins = self.signs * z
        return self.signs * np.minimum(np.maximum(margins, 1), margins + step * self.costs)

    def polish(self, state: State, effort: int) -> State | None:
        """Solve the dual for u = −λ, in which w = Xᵀu, and put the free rows exactly on the margin."""
        columns, limits = self.basis.columns, self.signs * self.costs
        kinks = Kinks(np.zeros_like(limits), np.minimum(limits, 0), np.maximum(limits, 0))
        margins = self.signs * state.y
        u = np.where(margins == 1, (-state.lam[0]).clip(kinks.low, kinks.high), limits * (margins < 1))
        # The intercept asks for Σu = 0. A stiff spring around its present value stands in for that.
        stiffness = self.basis.penalised.copy()
        stiffness[-1] = 100 * (self.basis.squares[:-1].sum() / len(u) + 1 / self.costs.mean())
        rest = self._theta * (1 - self.basis.penalised)
        norms = np.sqrt(columns**2 @ stiffness)

        def gradient(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            noise = ROUNDING * (norms * np.linalg.norm(norms * u) + 4)
            return columns @ (rest + stiffness * (u @ columns)) - self.signs, noise

        def block(rows: np.ndarray) -> np.ndarray | None:
            if len(rows) > 2 * columns.shape[1] + 2 * effort:
                return None
            return (columns[rows] * stiffness) @ columns[rows].T

        for _ in range(3):
            if (found := polished(u, kinks, gradient, block, effort)) is None:
                return None
            u = found
            rest[-1] += stiffness[-1] * (u @ columns[:, -1])
        theta, free = rest + self.basis.penalised * (u @ columns), kinks.free(u)
        if free.any():
            theta += np.linalg.lstsq(columns[free], self.signs[free] - columns[free] @ theta)[0]
        return State(columns @ theta, -u[None])
