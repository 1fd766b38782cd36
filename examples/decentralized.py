"""Fit a sparse logistic regression on nine nodes that keep their data and talk to their neighbours alone."""

import torch
from sklearn.datasets import load_digits

from lightning_admm import L1
from lightning_admm.decentralized import Problem, TopK, simulate

NODES, ROWS = 9, 160

pixels, digits = (torch.as_tensor(array) for array in load_digits(return_X_y=True))
features, is_even = pixels / 16 - (pixels / 16).mean(0), (digits % 2 == 0).double()
# Sorted by digit, so that no node could learn the task from its own rows.
order = digits[: NODES * ROWS].argsort(stable=True).view(NODES, ROWS)
a, b = features[order], is_even[order]


def gradient(x: torch.Tensor) -> torch.Tensor:
    errors = torch.einsum("nri,ni->nr", a, x).sigmoid() - b
    return torch.einsum("nri,nr->ni", a, errors)


problem = Problem(
    nodes=NODES,
    gradient=gradient,
    smoothness=float(torch.linalg.matrix_norm(a, 2).max()) ** 2 / 4,
    start=torch.zeros(64, dtype=torch.float64),
)
history = simulate(
    problem, graph="grid", compressor=TopK(0.25), term=L1(15.0), iterations=5000, tolerance=1e-2
)

weights = history.x[0]  # Node 0 holds the L1 term, so its zeros are exact.
accuracy = ((features @ weights > 0) == is_even)[NODES * ROWS :].double().mean()
print(f"{history.iterations[-1]} iterations, and {history.bytes_sent[-1] / 1000:.0f} kB from each node")
print(f"{weights.count_nonzero()} of 64 weights are not zero, and held-out accuracy is {accuracy:.1%}")
