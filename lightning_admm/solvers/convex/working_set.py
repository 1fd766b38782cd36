"""The lasso on many columns, of which few are in use.

ADMM solves the problem on a working set of the columns. One pass over the data then gives the gradient of
all the others, and those that most want to move take the place of those that stayed at zero. The fit ends
when the duality gap over all columns is small enough.
"""

import numpy as np

from lightning_admm.solvers.convex.admm import SolverOptions, State
from lightning_admm.solvers.convex.design import Data, Design
from lightning_admm.solvers.convex.inputs import check_squares
from lightning_admm.solvers.convex.least_squares import LassoProblem
from lightning_admm.solvers.convex.shards import Rows

_LEAST_WIDTH = 128
_FIRST_SIZE = 48
_NEARLY = 0.85
"""A column is a candidate from this share of the gradient at which it would leave zero."""
_PASS = 20
"""A pass over the data costs about as much as this many rows of AᵀA."""


def wants_working_sets(data: Data, fits: int) -> bool:
    """Whether they are likely to be faster. Several fits to tall data do better to share its AᵀA."""
    width = data.rows.width
    return width >= _LEAST_WIDTH and (fits == 1 or not _is_tall(data))


def _is_tall(data: Data) -> bool:
    return bool(data.workers.total([len(data.rows)])[0] >= data.rows.width)


class WorkingSetLasso(LassoProblem):
    """Takes all columns once it needs three quarters of them, or once the AᵀA of tall data looks cheaper."""

    first_polish = 6

    def __init__(self, data: Data, target: int, alpha: float, start: np.ndarray | None) -> None:
        self.data, self.target = data, target
        self.alpha, self.strength = alpha, alpha * data.workers.total([data.rows.weight()])[0]
        self._spent, self._whole_cost = 0, self.width**2 if _is_tall(data) else np.inf
        self._passed: tuple[np.ndarray, np.ndarray] | None = None
        start = np.zeros(self.width) if start is None else start.astype(np.float64)
        support = start.nonzero()[0]
        self._choose(support, self._pulls(support, data.rows.on(support), start[support]), [])

    @property
    def width(self) -> int:
        return self.data.rows.width

    def start(self, coefficients: np.ndarray | None) -> State:
        return super().start(None if coefficients is None else coefficients[self.columns])

    def model(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        coefficients = np.zeros(self.width)
        coefficients[self.columns], intercept = super().model(y)
        return coefficients, intercept

    def correct(self, state: State, settings: SolverOptions) -> State | None:
        pulls = self._pulls_at(state.y)
        gap, objective, _ = self._gap(state.y, pulls.max())
        if gap <= settings.tol * objective or pulls.max() <= self.strength:
            return None
        coefficients, _ = self.model(state.y)
        kept = coefficients[self.columns].nonzero()[0]
        self._choose(self.columns[kept], pulls, self.design.corners(kept))
        return self.start(coefficients)

    def gap_and_objective(self, y: np.ndarray) -> tuple[float, float]:
        return self._gap(y, self._pulls_at(y).max())[:2]

    def _choose(self, support: np.ndarray, pulls: np.ndarray, known: list[np.ndarray | None]) -> None:
        """Keep the support, and add the columns with the largest gradients: at most as many again."""
        data, candidates = self.data, int(np.count_nonzero(pulls > _NEARLY * self.strength))
        added = min(candidates + 1, max(len(support), _FIRST_SIZE))
        self._spent += added * (added + 2 * len(support)) + _PASS * self.width
        # Where most columns still want to move, many rounds lie ahead.
        patience = 0.1 if known and candidates > self.width / 2 else 1.0
        if self._spent > patience * self._whole_cost or len(support) + added > 0.75 * self.width:
            self.columns, design = np.arange(self.width), data.design
        else:
            ranks = -pulls
            ranks[support] = np.inf
            self.columns = np.append(support, np.sort(np.argpartition(ranks, added)[:added]))
            self._part = data.rows.on(self.columns)
            design = Design(self._part, data.n_shards, data.fit_intercept, data.workers, known)
        super().__init__(design, self.target, self.alpha)

    def _pulls_at(self, y: np.ndarray) -> np.ndarray:
        if len(self.columns) == self.width:
            return np.zeros(self.width)
        if self._passed is None or self._passed[0] is not y:
            self._passed = y, self._pulls(self.columns, self._part, super().model(y)[0])
        return self._passed[1]

    def _pulls(self, columns: np.ndarray, part: Rows, coefficients: np.ndarray) -> np.ndarray:
        """|Aᵀ(Aw − b)| outside these columns, and zero on them. Centring the errors spares centring A."""
        rows, workers = self.data.rows, self.data.workers
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        with np.errstate(over="ignore", invalid="ignore"):
            errors = part.combine(coefficients) - rows.targets[:, self.target]
            if self.data.fit_intercept:
                total, weight = workers.total([weights @ errors, rows.weight()])
                errors -= total / (weight or 1)
            pulls = np.abs(workers.total(rows.correlate(weights * errors)))
        check_squares(pulls, rows.features)
        pulls[columns] = 0
        return pulls
