"""The exact integer minimum of a convex quadratic, by the enumeration of Schnorr and Euchner."""

import math
from itertools import count

import numpy as np
from numpy.typing import NDArray

from lightning_admm.errors import SetupError


def reduced_basis(factor: NDArray) -> NDArray:
    """A unimodular U that makes the columns of factor · U short and nearly orthogonal (LLL)."""
    size = len(factor)
    basis, k = np.eye(size), 1
    while k < size:
        r = np.linalg.qr(factor @ basis[:, : k + 1]).R
        for j in reversed(range(k)):
            multiple = round(float(r[j, k] / r[j, j]))
            r[:, k] -= multiple * r[:, j]
            basis[:, k] -= multiple * basis[:, j]
        if r[k - 1, k] ** 2 + r[k, k] ** 2 < 0.99 * r[k - 1, k - 1] ** 2:
            basis[:, [k - 1, k]] = basis[:, [k, k - 1]]
            k = max(k - 1, 1)
        else:
            k += 1
    return basis


def closest_integers(q: NDArray, centre: NDArray, most_nodes: int = 2_000_000) -> NDArray:
    """The integer vector n that minimises (n − centre)ᵀ Q (n − centre)."""
    factor = np.linalg.cholesky(q).T
    basis = reduced_basis(factor)
    r, target = np.linalg.qr(factor @ basis).R, np.linalg.solve(basis, centre)
    point, best, least, nodes = np.zeros_like(target), np.zeros_like(target), math.inf, count()

    def descend(i: int, cost: float) -> None:
        """Try the values of entry i from the nearest outwards, with the later entries fixed."""
        nonlocal best, least
        if i < 0:
            best, least = point.copy(), cost
            return
        ideal = target[i] - r[i, i + 1 :] @ (point - target)[i + 1 :] / r[i, i]
        value = round(ideal)
        side = 1 if ideal >= value else -1
        for jump in count(1):
            if next(nodes) > most_nodes:
                raise SetupError(f"The enumeration passed {most_nodes:,} nodes. Use admm() on this problem.")
            total = cost + (r[i, i] * (value - ideal)) ** 2
            if total >= least * (1 - 1e-12):
                return
            point[i] = value
            descend(i - 1, total)
            value, side = value + side * jump, -side

    descend(len(target) - 1, 0.0)
    return basis @ best
