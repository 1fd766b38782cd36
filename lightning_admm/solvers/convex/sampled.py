"""The lasso on very tall data, where forming AᵀA would cost more than all the rest.

AᵀA comes from a sample of the rows. Whenever ADMM has solved that model, one pass over all rows makes
the model's gradient exact at y, and ADMM goes on with the same factorization. So the fixed point is that
of all rows, and each pass gains about a digit. If few columns are in play, polishing solves for those on
all rows, and two passes are enough.
"""

import math

import numpy as np

from lightning_admm.solvers.convex.active_set import ROUNDING, Kinks, polished
from lightning_admm.solvers.convex.admm import SolverOptions, State
from lightning_admm.solvers.convex.design import Design
from lightning_admm.solvers.convex.inputs import check_squares
from lightning_admm.solvers.convex.least_squares import LassoProblem
from lightning_admm.solvers.convex.shards import Rows
from lightning_admm.solvers.convex.workers import Workers

_ROWS_PER_COLUMN = 40
_LEAST_STRIDE = 5
_CACHED_ENTRIES = 1 << 16


def sampled_lasso(rows: Rows, alpha: float, fit_intercept: bool, min_width: int = 350) -> LassoProblem | None:
    """The problem in this form, if likely to be faster. Below `min_width`, the passes cost as much as AᵀA."""
    width = rows.features.shape[1]
    stride = len(rows) // (_ROWS_PER_COLUMN * width)
    if width < min_width or stride < _LEAST_STRIDE or rows.weights is not None or rows.targets.shape[1] > 1:
        return None
    sample = Design(rows[::stride], 1, fit_intercept, Workers())
    return SampledLasso(rows, sample, alpha, fit_intercept) if sample.varies.all() else None


class SampledLasso(LassoProblem):
    """Falls back on the AᵀA of all rows if a pass fails to cut the error to a third."""

    def __init__(self, rows: Rows, sample: Design, alpha: float, fit_intercept: bool) -> None:
        super().__init__(sample, 0, alpha)
        self.rows, self.fit_intercept = rows, fit_intercept
        if fit_intercept:
            with np.errstate(over="ignore", invalid="ignore"):
                sample.means = rows.sums() / len(rows)
        self.is_sampled = True
        self._anchor: np.ndarray | None = None
        self._change = math.inf

    def is_solved(self, state: State, residual: float, tol: float) -> bool:
        """A model is solved more closely than `tol`, which leaves room for its own error."""
        return super().is_solved(state, residual, tol / 10 if self.is_sampled else tol)

    def correct(self, state: State, settings: SolverOptions) -> State | None:
        if not self.is_sampled:
            return None
        y = state.y
        if self._anchor is not None:
            if self._is_anchored_at(y) and super().is_solved(state, math.inf, settings.tol):
                return None
            change = float(np.linalg.norm(y - self._anchor))
            if change >= self._change / 3:
                (coefficients, _), self.is_sampled = self.model(y), False
                super().__init__(Design(self.rows, 1, self.fit_intercept, self.workers), 0, self.alpha)
                return self.start(coefficients)
            if self._change == math.inf and settings.polish:
                y = self._polished_on_all_rows(y)
            self._change = change
        self._anchor_at(y)
        is_done = (
            y is state.y and self._change < math.inf and super().is_solved(state, math.inf, settings.tol)
        )
        return None if is_done else self.state_at(y)

    def gap_and_objective(self, y: np.ndarray) -> tuple[float, float]:
        if self.is_sampled and not self._is_anchored_at(y):
            self._anchor_at(y)
        return super().gap_and_objective(y)

    def _is_anchored_at(self, y: np.ndarray) -> bool:
        """Whether the model is exact at y, up to rounding."""
        return self._anchor is not None and bool(
            np.linalg.norm(y - self._anchor) <= 1e-12 * np.linalg.norm(y)
        )

    def _polished_on_all_rows(self, y: np.ndarray) -> np.ndarray:
        """The optimum over the columns that are in use or nearly so, if those are at most half."""
        design, weights = self.design, self.weights
        columns = np.flatnonzero(np.abs(design.gradient(y, 0)) >= 0.9 * weights)
        if not 0 < len(columns) <= design.width / 2:
            return y
        gram, correlations = np.zeros((len(columns),) * 2), np.zeros(len(columns))
        for block in self.rows.blocks():
            a = np.asarray(block.features[:, columns], np.float64)
            a -= design.means[columns]
            gram += a.T @ a
            correlations += (block.targets[:, 0] - design.means[-1]) @ a
        share, scales = design.count / len(self.rows), design.scales[columns]
        gram, correlations = share * gram / np.outer(scales, scales), share * correlations / scales
        noise = np.full(len(columns), 4 * ROUNDING * np.abs(y).sum())
        found = polished(
            y[columns],
            Kinks.unbounded(weights[columns]),
            lambda u: (gram @ u - correlations, noise),
            lambda entries: gram[entries][:, entries],
            pivots=len(columns) + 10,
        )
        if found is not None:
            y = np.zeros_like(y)
            y[columns] = found
        return y

    def _anchor_at(self, y: np.ndarray) -> None:
        """Give the model the value and the gradient that all rows have at y."""
        design, shard = self.design, self.design.shards[0]
        gradient, squares = self._pass(y / design.scales)
        share = design.count / len(self.rows)
        curved, gradient = shard.gram @ y, share * gradient / design.scales
        shard.correlations = (curved - gradient)[:, None]
        shard.energies = np.array([share * squares + y @ (curved - 2 * gradient)])
        self._anchor, self._correlations, self._measured = y, design.correlations(0), None

    def _pass(self, coefficients: np.ndarray) -> tuple[np.ndarray, float]:
        """Aᵀ(Aw − b) and ‖Aw − b‖². A block is small enough to stay in the cache for its second product."""
        features = self.rows.features
        gradient = np.zeros_like(coefficients)
        size = max(_CACHED_ENTRIES // len(gradient), 1) if features.flags.c_contiguous else 4096
        with np.errstate(over="ignore", invalid="ignore"):
            errors = self.design.intercept(coefficients, 0) - self.rows.targets[:, 0]
            for start in range(0, len(features), size):
                block = np.asarray(features[start : start + size], np.float64)
                part = errors[start : start + size]
                part += block @ coefficients
                gradient += part @ block
            squares = errors @ errors
        check_squares(np.append(gradient, squares), features)
        return gradient - self.design.means[:-1] * errors.sum(), float(squares)
