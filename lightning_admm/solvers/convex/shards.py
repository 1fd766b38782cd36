"""One shard's term ½ ‖Ax − b‖², held by the smaller of AᵀA and AAᵀ. b has a column for each target."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

_BLOCK_ROWS = 2048


@dataclass(frozen=True)
class Rows:
    """Rows of the user's data, which are never changed, and are converted a block at a time."""

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, rows: slice) -> "Rows":
        return Rows(
            self.features[rows], self.targets[rows], None if self.weights is None else self.weights[rows]
        )

    def blocks(self) -> Iterator["Rows"]:
        """Runs of rows that are small enough to copy."""
        return (self[start : start + _BLOCK_ROWS] for start in range(0, len(self), _BLOCK_ROWS))

    def weight(self) -> float:
        """The sum of the weights."""
        return len(self) if self.weights is None else self.weights.sum()

    def sums(self) -> np.ndarray:
        """The weighted sums of the features and then of the targets."""
        sums = np.zeros(self.features.shape[1] + self.targets.shape[1])
        for block in self.blocks():
            weights = np.ones(len(block)) if block.weights is None else block.weights
            sums += np.append(weights @ block.features, weights @ block.targets)
        return sums

    def centred(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and b: the rows less the means, times the roots of their weights."""
        width = self.features.shape[1]
        a, b = self.features, self.targets - means[width:]
        # BLAS reads the rows in place, unless they must be centred, converted or gathered.
        if means.any() or a.dtype != np.float64 or a.itemsize not in a.strides:
            a = a - means[:width]
        if self.weights is None:
            return a, b
        roots = np.sqrt(self.weights)[:, None]
        return a * roots, b * roots


class Shard(ABC):
    """The term, and the one factorization that all its x-updates use."""

    gram: np.ndarray
    correlations: np.ndarray
    """Aᵀb."""
    energies: np.ndarray
    """‖b‖²."""
    _spectrum: tuple[np.ndarray, np.ndarray] | None = None
    _cholesky: tuple[float, np.ndarray] | None = None

    def factor_for(self, rho: float) -> bool:
        """Factor for this ρ alone, which is cheaper and blind to the columns' scales. False if singular."""
        factor, failed = lapack.dpotrf(self.gram + rho * np.eye(len(self.gram)), clean=False)
        self._cholesky = None if failed else (rho, factor)
        return not failed

    def _solve(self, right: np.ndarray, rho: float) -> np.ndarray:
        """(gram + ρI)⁻¹ right. One eigendecomposition serves every ρ."""
        if self._cholesky is not None and self._cholesky[0] == rho:
            return lapack.dpotrs(self._cholesky[1], right)[0]
        if self._spectrum is None:
            values, vectors = np.linalg.eigh(self.gram)
            self._spectrum = values.clip(0), vectors
        values, vectors = self._spectrum
        return vectors @ (right @ vectors / (values + rho))

    def scale_columns(self, factors: np.ndarray) -> None:
        """Multiply the columns of A."""
        self.correlations = self.correlations * factors[:, None]
        self._spectrum = self._cholesky = None

    @abstractmethod
    def squared_norms(self) -> np.ndarray:
        """The diagonal of AᵀA."""

    @abstractmethod
    def ridge(self, target: int, rho: float) -> np.ndarray:
        """(AᵀA + ρI)⁻¹ Aᵀb, the x-update at v = 0."""

    @abstractmethod
    def pull(self, v: np.ndarray, rho: float) -> np.ndarray:
        """ρ (AᵀA + ρI)⁻¹ v, which v adds to the x-update."""

    @abstractmethod
    def gradient(self, y: np.ndarray, target: int) -> np.ndarray:
        """Aᵀ(Ay − b)."""

    @abstractmethod
    def loss(self, y: np.ndarray, target: int) -> float:
        """½ ‖Ay − b‖²."""

    @abstractmethod
    def block(self, columns: np.ndarray) -> np.ndarray:
        """AᵀA on these columns."""


class TallShard(Shard):
    """Keeps AᵀA, and no rows."""

    def __init__(self, rows: Rows, means: np.ndarray) -> None:
        width, targets = rows.features.shape[1], rows.targets.shape[1]
        self.gram, self.correlations = np.zeros((width, width)), np.zeros((width, targets))
        self.energies = np.zeros(targets)
        for block in rows.blocks():
            a, b = block.centred(means)
            self.gram += a.T @ a
            self.correlations += a.T @ b
            self.energies += (b * b).sum(0)

    def scale_columns(self, factors: np.ndarray) -> None:
        super().scale_columns(factors)
        self.gram *= np.outer(factors, factors)

    def squared_norms(self) -> np.ndarray:
        return self.gram.diagonal()

    def ridge(self, target: int, rho: float) -> np.ndarray:
        return self._solve(self.correlations[:, target], rho)

    def pull(self, v: np.ndarray, rho: float) -> np.ndarray:
        return self._solve(rho * v, rho)

    def gradient(self, y: np.ndarray, target: int) -> np.ndarray:
        return self.gram @ y - self.correlations[:, target]

    def loss(self, y: np.ndarray, target: int) -> float:
        return max(0.0, y @ (self.gram @ y / 2 - self.correlations[:, target]) + self.energies[target] / 2)

    def block(self, columns: np.ndarray) -> np.ndarray:
        return self.gram[columns][:, columns]


class WideShard(Shard):
    """Keeps A and AAᵀ, and solves by the matrix inversion lemma."""

    def __init__(self, rows: Rows, means: np.ndarray) -> None:
        self.a, self.b = rows.centred(means)
        self.correlations, self.energies = self.a.T @ self.b, (self.b * self.b).sum(0)

    def scale_columns(self, factors: np.ndarray) -> None:
        super().scale_columns(factors)
        self.a = self.a * factors
        self.gram = self.a @ self.a.T

    def squared_norms(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.a, self.a)

    def ridge(self, target: int, rho: float) -> np.ndarray:
        return self._solve(self.b[:, target], rho) @ self.a

    def pull(self, v: np.ndarray, rho: float) -> np.ndarray:
        return v - self._solve(self.a @ v, rho) @ self.a

    def gradient(self, y: np.ndarray, target: int) -> np.ndarray:
        return (self.a @ y - self.b[:, target]) @ self.a

    def loss(self, y: np.ndarray, target: int) -> float:
        errors = self.a @ y - self.b[:, target]
        return errors @ errors / 2

    def block(self, columns: np.ndarray) -> np.ndarray:
        part = self.a[:, columns]
        return part.T @ part
