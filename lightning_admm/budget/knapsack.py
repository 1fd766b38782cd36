"""The multiple-choice knapsack: one option for each layer, with the least error in all."""

from collections.abc import Sequence

import numpy as np

_CELLS = 2048


def _frontier(sizes: np.ndarray, errors: np.ndarray, capacity: float) -> np.ndarray:
    """The indices of the points that fit and that no smaller one beats, at most one for each cell of size."""
    inside = np.flatnonzero(sizes <= capacity)
    cells = np.ceil(sizes[inside] * min(1, _CELLS / max(capacity, 1))).astype(np.intp)
    lowest = np.full(_CELLS + 2, np.inf)
    np.minimum.at(lowest, cells, errors[inside])
    gains = lowest < np.concatenate([[np.inf], np.minimum.accumulate(lowest)[:-1]])
    best = gains[cells] & (errors[inside] == lowest[cells])
    return inside[best][np.unique(cells[best], return_index=True)[1]]


def choose(sizes: Sequence[np.ndarray], errors: Sequence[np.ndarray], capacity: float) -> list[int]:
    """An index for each layer, so that the sizes add up to at most the capacity, or else the least they can.

    This is dynamic programming over the frontier of size and error. It is exact while the capacity
    exceeds the smallest total by at most 2,048. Beyond that, near points merge, and keep their exact sizes.
    """
    spare = max(capacity - sum(own.min() for own in sizes), 0)
    total_sizes, total_errors, steps = np.zeros(1), np.zeros(1), []
    for own_sizes, own_errors in zip(sizes, errors, strict=True):
        extra = own_sizes - own_sizes.min()
        useful = _frontier(extra, own_errors, spare)
        total_sizes = np.add.outer(total_sizes, extra[useful]).ravel()
        total_errors = np.add.outer(total_errors, own_errors[useful]).ravel()
        kept = _frontier(total_sizes, total_errors, spare)
        total_sizes, total_errors = total_sizes[kept], total_errors[kept]
        steps.append((kept // len(useful), useful[kept % len(useful)]))
    point, choices = int(total_errors.argmin()), []
    for before, option in reversed(steps):
        choices.append(int(option[point]))
        point = before[point]
    return choices[::-1]
