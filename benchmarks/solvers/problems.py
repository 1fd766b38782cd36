"""The lasso problems, and the duality gap that judges every answer."""

from dataclasses import dataclass

import numpy as np
from sklearn.datasets import load_diabetes


@dataclass(frozen=True)
class Shape:
    rows: int
    columns: int
    correlation: float
    """Between neighbouring columns; it decays geometrically with their distance."""
    alpha_share: float
    """alpha, as a share of the least one at which all coefficients are zero."""
    prepared: bool = True
    """Centred beforehand and stored by columns, which spares the peers a copy. Otherwise by rows."""


SHAPES = {
    "diabetes": Shape(442, 10, 0, 0.05),
    "tall": Shape(50_000, 200, 0, 0.01),
    "wide": Shape(500, 5_000, 0, 0.05),
    "correlated": Shape(5_000, 500, 0.99, 0.001),
    "large": Shape(200_000, 500, 0.9, 0.01),
    "large-raw": Shape(200_000, 500, 0.9, 0.01, prepared=False),
}


class Problem:
    """`used` true coefficients, and noise with a third of the signal's standard deviation."""

    def __init__(self, name: str, seed: int, used: int = 50) -> None:
        shape = SHAPES[name]
        X, y = load_diabetes(return_X_y=True) if name == "diabetes" else _synthetic(shape, seed, used)
        if shape.prepared:
            X -= X.mean(0)
            y -= y.mean()
        self.X, self.y = np.asarray(X, order="F" if shape.prepared else "C"), y
        self.fit_intercept = not shape.prepared
        self.alpha = shape.alpha_share * np.abs((y - y.mean()) @ X).max() / len(y)

    def gap(self, coefficients: np.ndarray) -> float:
        """The duality gap, as a share of the objective at zero."""
        b, weight = self.y - self.y.mean(), self.alpha * len(self.y)
        errors = b - self.X @ coefficients
        errors -= errors.mean()
        dual = errors * min(1, weight / np.abs(errors @ self.X).max())
        primal = errors @ errors / 2 + weight * np.abs(coefficients).sum()
        return (primal - dual @ (b - dual / 2)) / (b @ b / 2)


def _synthetic(shape: Shape, seed: int, used: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    columns = random.standard_normal((shape.columns, shape.rows))
    for j in range(1, shape.columns):
        columns[j] = shape.correlation * columns[j - 1] + (1 - shape.correlation**2) ** 0.5 * columns[j]
    signal = random.standard_normal(used) @ columns[random.choice(shape.columns, used, replace=False)]
    return columns.T, signal + signal.std() / 3 * random.standard_normal(shape.rows)
