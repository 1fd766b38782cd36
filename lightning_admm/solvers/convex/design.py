"""A regression's data as the solver sees it: split into shards, centred, and with scaled columns."""

import itertools
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from lightning_admm.errors import SetupError
from lightning_admm.solvers.convex.inputs import check_squares
from lightning_admm.solvers.convex.shards import Rows, TallShard, WideShard
from lightning_admm.solvers.convex.workers import Workers


class Design:
    """The shards of this process, and what all processes know of the whole.

    Centring by the means of all rows takes the intercept out of the problem, so it is not penalised.
    The solver's variable is `scales` times the coefficients. `known` is from `corners`.
    """

    scales: np.ndarray

    def __init__(
        self,
        rows: Rows,
        n_shards: int,
        fit_intercept: bool,
        workers: Workers,
        known: Sequence[np.ndarray | None] = (),
    ) -> None:
        self.workers, self.width = workers, rows.width
        n_shards = min(n_shards, len(rows))
        self.weight, count, terms = workers.total([rows.weight(), len(rows), n_shards]).tolist()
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
            self.shards = [
                TallShard(part, self.means, corner)
                if len(part) >= self.width
                else WideShard(part, self.means)
                for part, corner in itertools.zip_longest(parts, known)
            ]
            squares = self._total(np.concatenate([s.squared_norms(), s.energies]) for s in self.shards)
        check_squares(squares, rows.features)
        self.squares, self.energies = squares[: self.width], squares[self.width :]
        # Centring leaves a constant column with the rounding error of its mean, which must not be fitted.
        rounding = self.count * sys.float_info.epsilon * self.means[: self.width]
        self.varies = self.squares > self.weight * rounding**2
        self._unit_norms: bool | None = None

    def scale(self, *, unit_norms: bool) -> None:
        """Give the columns unit norms or their own. The factorizations stay if nothing changes."""
        if unit_norms != self._unit_norms:
            scales = np.sqrt(np.where(self.varies, self.squares, 1.0)) if unit_norms else np.ones(self.width)
            factors = (self.varies if self._unit_norms is None else self.varies * self.scales) / scales
            for shard in self.shards:
                shard.scale_columns(factors)
            self.scales, self._unit_norms = scales, unit_norms

    def _total(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        return self.workers.total(reduce(np.add, parts))

    def correlations(self, target: int) -> np.ndarray:
        """Aᵀb over all rows."""
        return self._total([shard.correlations[:, target] for shard in self.shards])

    def gradient(self, y: np.ndarray, target: int) -> np.ndarray:
        """Aᵀ(Ay − b) over all rows."""
        return self._total([shard.gradient(y, target) for shard in self.shards])

    def loss(self, y: np.ndarray, target: int) -> float:
        """½ ‖Ay − b‖² over this process's rows."""
        return sum(shard.loss(y, target) for shard in self.shards)

    def block(self, columns: np.ndarray) -> np.ndarray:
        """AᵀA on these columns over all rows, in messages no longer than a row."""
        block = reduce(np.add, (shard.block(columns) for shard in self.shards))
        if self.workers.processes == 1:
            return block
        messages = np.split(block.ravel(), range(self.width, block.size, self.width))
        return np.concatenate([self.workers.total(message) for message in messages]).reshape(block.shape)

    def corners(self, columns: np.ndarray) -> list[np.ndarray | None]:
        """Each tall shard's AᵀA on these columns, in the user's units, for a design that starts with them."""
        factors = np.outer(self.scales[columns], self.scales[columns])
        return [s.block(columns) * factors if isinstance(s, TallShard) else None for s in self.shards]

    def intercept(self, coefficients: np.ndarray, target: int) -> float:
        """The best intercept for these coefficients."""
        return self.means[self.width + target] - self.means[: self.width] @ coefficients


@dataclass
class Data:
    """This process's rows and how to treat them. All fits to them share one design, made on demand."""

    rows: Rows
    n_shards: int
    fit_intercept: bool
    workers: Workers

    @cached_property
    def design(self) -> Design:
        """The design of all columns."""
        return Design(self.rows, self.n_shards, self.fit_intercept, self.workers)
