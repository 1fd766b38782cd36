"""Best-subset regression on the diabetes data with the general solver, beside brute force and the lasso."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from sklearn.datasets import load_diabetes
from torch import Tensor

from lightning_admm import Sparse
from lightning_admm.solvers import Lasso, minimize

data = load_diabetes()  # Its columns are centred and of equal norm, so that their coefficients compare.
A, b = torch.tensor(data.data), torch.tensor(data.target - data.target.mean())


def f(x: Tensor) -> Tensor:
    return (A @ x - b).square().sum() / 2


def prox(v: Tensor, step: float) -> Tensor:
    """Optional: without it, autograd and L-BFGS do the x-update."""
    return torch.linalg.solve(A.T @ A + torch.eye(10) / step, A.T @ b + v / step)


def explained(columns: Sequence[int]) -> float:
    return 1 - np.linalg.lstsq(data.data[:, columns], b.numpy())[1][0] / float(b @ b)


path = Lasso().fit_path(A, b, np.geomspace(2, 0.02, 25))
print("    R² of least squares on the k columns chosen by\nk   ADMM    brute force  lasso   ADMM's columns")
for k in (2, 3, 4, 5):
    chosen = minimize(f, Sparse(count=k), torch.zeros_like(A[0]), prox=prox).y.nonzero().flatten().tolist()
    best = max(map(explained, itertools.combinations(range(10), k)))
    lasso = max(
        explained(np.flatnonzero(m.coef_).tolist()) for m in path if 0 < np.count_nonzero(m.coef_) <= k
    )
    names = " ".join(data.feature_names[column] for column in chosen)
    print(f"{k}   {explained(chosen):.4f}  {best:.4f}       {lasso:.4f}  {names}")
