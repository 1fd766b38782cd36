"""One shard's term ½ ‖Ax − b‖², held by the smaller of AᵀA and AAᵀ. b has a column for each target."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

_BLOCK_ROWS = 2048
_CHOLESKYS = 12
"""An eigendecomposition costs at least as much as this many Cholesky factorizations."""


@dataclass(frozen=True)
class Rows:
    """Rows of the user's data, which are never changed, and are converted a block at a time."""

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None
    columns: np.ndarray | None = None
    """If given, only these of the features count, and `blocks` and `centred` gather them."""

    @property
    def width(self) -> int:
        """The number of features that count."""
        return self.features.shape[1] if self.columns is None else len(self.columns)

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, rows: slice) -> "Rows":
        weights = None if self.weights is None else self.weights[rows]
        return Rows(self.features[rows], self.targets[rows], weights, self.columns)

    def on(self, columns: np.ndarray) -> "Rows":
        """These columns. Long ones that are stored whole cost less to gather again than to keep."""
        part = Rows(self.features, self.targets, self.weights, columns)
        return part if self.features.flags.f_contiguous and len(self) > _BLOCK_ROWS else part._gathered()

    def _gathered(self) -> "Rows":
        if self.columns is None:
            return self
        whole = self.features
        part = whole.take(self.columns, 1) if whole.flags.c_contiguous else whole[:, self.columns]
        return Rows(part, self.targets, self.weights)

    def blocks(self) -> Iterator["Rows"]:
        """Runs of rows that are small enough to copy."""
        return (self[start : start + _BLOCK_ROWS]._gathered() for start in range(0, len(self), _BLOCK_ROWS))

    def weight(self) -> float:
        """The sum of the weights."""
        return len(self) if self.weights is None else self.weights.sum()

    def sums(self) -> np.ndarray:
        """The weighted sums of the features and then of the targets."""
        sums = np.zeros(self.width + self.targets.shape[1])
        for block in self.blocks():
            weights = np.ones(len(block)) if block.weights is None else block.weights
            sums += np.concatenate([weights @ block.features, weights @ block.targets])
        return sums

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum of the features times these coefficients."""
        if self.columns is None:
            return self.features @ coefficients
        total = np.zeros(len(self))
        for index in coefficients.nonzero()[0]:
            total = blas.daxpy(self.features[:, self.columns[index]], total, a=coefficients[index])
        return total

    def correlate(self, values: np.ndarray) -> np.ndarray:
        """The product of each feature with these values, of which there is one for each row."""
        if self.features.dtype == np.float64 and self.features.flags.forc:
            return values @ self.features
        parts = np.split(values, range(_BLOCK_ROWS, len(self), _BLOCK_ROWS))
        pairs = zip(parts, self.blocks(), strict=True)
        return np.sum([part @ block.features.astype(np.float64) for part, block in pairs], axis=0)

    def centred(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and b: the rows less the means, times the roots of their weights."""
        width = self.width
        a, b = self._gathered().features, self.targets - means[width:]
        # BLAS reads the rows in place, unless they must be centred, converted or gathered.
        if np.count_nonzero(means) or a.dtype != np.float64 or a.itemsize not in a.strides:
            a = a - means[:width]
        if self.weights is None:
            return a, b
        roots = np.sqrt(self.weights)[:, None]
        return a * roots, b * roots


class Shard(ABC):
    """The term, and the factorization that its x-updates use."""

    gram: np.ndarray
    correlations: np.ndarray
    """Aᵀb."""
    energies: np.ndarray
    """‖b‖²."""
    _spectrum: tuple[np.ndarray, np.ndarray] | None = None
    _cholesky: tuple[float, np.ndarray] | None = None
    _choleskys = 0

    def factor_for(self, rho: float) -> bool:
        """Factor for this ρ alone, which is cheaper and blind to the columns' scales. False if singular."""
        shifted = self.gram.copy()
        shifted.ravel()[:: len(shifted) + 1] += rho
        factor, failed = lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
        self._cholesky, self._choleskys = None if failed else (rho, factor), self._choleskys + 1
        return not failed

    def _solve(self, right: np.ndarray, rho: float) -> np.ndarray:
        """(gram + ρI)⁻¹ right. If ρ keeps changing, one eigendecomposition serves all that follow."""
        if self._spectrum is None and self._choleskys < _CHOLESKYS and (self._cholesky or [0])[0] != rho:
            self.factor_for(rho)
        if self._cholesky is not None and self._cholesky[0] == rho:
            factor = self._cholesky[1]
            return blas.dtrsv(factor, blas.dtrsv(factor, right, lower=True), lower=True, trans=True)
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
    def x_update(self, v: np.ndarray, target: int, rho: float) -> np.ndarray:
        """(AᵀA + ρI)⁻¹ (Aᵀb + ρv)."""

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
    """Keeps AᵀA, and no rows. `known` is AᵀA on the first columns, if that is at hand."""

    def __init__(self, rows: Rows, means: np.ndarray, known: np.ndarray | None = None) -> None:
        width, targets = rows.width, rows.targets.shape[1]
        self.gram, self.correlations = np.zeros((width, width)), np.zeros((width, targets))
        self.energies, old = np.zeros(targets), 0 if known is None else len(known)
        for block in rows.blocks():
            a, b = block.centred(means)
            new = a[:, old:]
            self.gram[old:, old:] += new.T @ new
            if old:
                self.gram[:old, old:] += a[:, :old].T @ new
            self.correlations += a.T @ b
            self.energies += np.vecdot(b.T, b.T)
        if old:
            self.gram[:old, :old], self.gram[old:, :old] = known, self.gram[:old, old:].T

    def scale_columns(self, factors: np.ndarray) -> None:
        super().scale_columns(factors)
        self.gram *= factors[:, None] * factors

    def squared_norms(self) -> np.ndarray:
        return self.gram.diagonal()

    def x_update(self, v: np.ndarray, target: int, rho: float) -> np.ndarray:
        return self._solve(self.correlations[:, target] + rho * v, rho)

    def gradient(self, y: np.ndarray, target: int) -> np.ndarray:
        return self.gram.dot(y) - self.correlations[:, target]

    def loss(self, y: np.ndarray, target: int) -> float:
        return max(
            0.0, (y.dot(self.gram.dot(y)) + self.energies[target]) / 2 - y.dot(self.correlations[:, target])
        )

    def block(self, columns: np.ndarray) -> np.ndarray:
        return self.gram.take(columns, 0).take(columns, 1)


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

    def x_update(self, v: np.ndarray, target: int, rho: float) -> np.ndarray:
        return v + self._solve(self.b[:, target] - self.a @ v, rho) @ self.a

    def gradient(self, y: np.ndarray, target: int) -> np.ndarray:
        return (self.a @ y - self.b[:, target]) @ self.a

    def loss(self, y: np.ndarray, target: int) -> float:
        errors = self.a @ y - self.b[:, target]
        return errors @ errors / 2

    def block(self, columns: np.ndarray) -> np.ndarray:
        part = self.a[:, columns]
        return part.T @ part
