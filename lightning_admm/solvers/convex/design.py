"""A regression's data as the solver sees it: split into shards, centred, and with scaled columns."""

import itertools

import numpy as np

from lightning_admm.errors import SetupError
from lightning_admm.solvers.convex.inputs import check_squares
from lightning_admm.solvers.convex.shards import Rows, TallShard, WideShard
from lightning_admm.solvers.convex.workers import Workers


class Design:
    """The shards of this process, and what all processes know of the whole.

    Centring by the means of all rows takes the intercept out of the problem, so it is not penalised.
    The solver's variable is `scales` times the coefficients.
    """

    def __init__(self, rows: Rows, n_shards: int, fit_intercept: bool, workers: Workers) -> None:
        self.workers, self.width = workers, rows.features.shape[1]
        n_shards = min(n_shards, len(rows))
        self.weight, count, terms = workers.total([rows.weight(), len(rows), n_shards])
        self.count, self.terms = int(count), int(terms)
        if not self.weight:
            raise SetupError("Every sample weight is zero. Give at least one row a positive weight.")
        with np.errstate(over="ignore", invalid="ignore"):
            sums = (
                workers.total(rows.sums()) if fit_intercept else np.zeros(self.width + rows.targets.shape[1])
            )
            self.means = sums / self.weight
            edges = [len(rows) * index // n_shards for index in range(n_shards + 1)]
            parts = [rows[start:stop] for start, stop in itertools.pairwise(edges)]
            self.shards = [(TallShard if len(p) >= self.width else WideShard)(p, self.means) for p in parts]
            squares = workers.total(sum(np.append(s.squared_norms(), s.energies) for s in self.shards))
        check_squares(squares, rows.features)
        self.squares, self.energies = squares[: self.width], squares[self.width :]
        # Centring leaves a constant column with the rounding error of its mean, which must not be fitted.
        rounding = self.count * np.finfo(np.float64).eps * self.means[: self.width]
        self.varies = self.squares > self.weight * rounding**2
        self.scales = np.ones(self.width)
        self._scaled = False

    def scale(self, *, unit_norms: bool) -> None:
        """Give the columns unit norms or their own. The factorizations stay if nothing changes."""
        scales = np.sqrt(np.where(self.varies & unit_norms, self.squares, 1))
        if not self._scaled or (scales != self.scales).any():
            for shard in self.shards:
                shard.scale_columns(self.varies * self.scales / scales)
            self.scales, self._scaled = scales, True

    def correlations(self, target: int) -> np.ndarray:
        """Aᵀb over all rows."""
        return self.workers.total(sum(shard.correlations[:, target] for shard in self.shards))

    def gradient(self, y: np.ndarray, target: int) -> np.ndarray:
        """Aᵀ(Ay − b) over all rows."""
        return self.workers.total(sum(shard.gradient(y, target) for shard in self.shards))

    def loss(self, y: np.ndarray, target: int) -> float:
        """½ ‖Ay − b‖² over this process's rows."""
        return sum(shard.loss(y, target) for shard in self.shards)

    def block(self, columns: np.ndarray) -> np.ndarray:
        """AᵀA on these columns over all rows, in messages no longer than a row."""
        block = np.sum([shard.block(columns) for shard in self.shards], axis=0)
        if self.workers.processes == 1:
            return block
        messages = np.split(block.ravel(), range(self.width, block.size, self.width))
        return np.concatenate([self.workers.total(message) for message in messages]).reshape(block.shape)

    def intercept(self, coefficients: np.ndarray, target: int) -> float:
        """The best intercept for these coefficients."""
        return self.means[self.width + target] - self.means[: self.width] @ coefficients
