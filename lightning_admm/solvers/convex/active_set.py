"""Polishing: from a point near the optimum, an active-set method reaches it in a few linear solves.

ADMM soon knows roughly which entries are zero or at a bound, and may then need thousands of
iterations for the last digits. This solves min ½ uᵀQu − qᵀu + Σ wⱼ |uⱼ| over low ≤ u ≤ high instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

_ROUNDS = 5
_DAMPING = 1e-14
ROUNDING = 1e-15
"""A slope is taken for zero below this share of the terms that were summed to get it."""


class Kinks(NamedTuple):
    """The weights w and the bounds, entry by entry. Zero lies within the bounds."""

    weights: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def unbounded(cls, weights: np.ndarray) -> "Kinks":
        """The weighted L1 norm alone."""
        return cls(weights, np.full_like(weights, -np.inf), np.full_like(weights, np.inf))

    def free(self, u: np.ndarray) -> np.ndarray:
        """The entries at which the objective is smooth."""
        return ((u != 0) | (self.weights == 0)) & (self.low < u) & (u < self.high)

    def slopes(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The subgradient of least norm, which is zero at the optimum."""
        upward = np.where(u < self.high, gradient + np.where(u < 0, -self.weights, self.weights), 0)
        downward = np.where(u > self.low, gradient + np.where(u > 0, self.weights, -self.weights), 0)
        return np.minimum(upward, 0) + np.maximum(downward, 0)


def shrunk(z: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """The soft threshold, which is the proximal map of the L1 norm."""
    return z - np.minimum(np.maximum(z, -threshold), threshold)


def without_dust(u: np.ndarray, size: float) -> np.ndarray:
    """Zero the entries that sit on the threshold itself, which rounding may have lifted off it."""
    return np.where(np.abs(u) > 100 * ROUNDING * size, u, 0)


def exchanged(
    u: np.ndarray,
    weights: np.ndarray,
    linear: np.ndarray,
    gradient: Callable[[np.ndarray], np.ndarray],
    block: Callable[[np.ndarray], np.ndarray | None],
    agree: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """The optimum without bounds, by block pivoting from the signs of u. None once that stops gaining.

    Each round solves for the entries that have a sign, drops all that lose theirs, and adds all that want
    to move. That takes far fewer solves than `polished`, but it can cycle, and Q must be definite on them.
    `linear` is q, `gradient` gives Qu − q alone, and the other arguments are those of `polished`.
    """
    signs, fewest = np.sign(u), len(u) + 1
    while True:
        u, entries = np.zeros(len(u)), signs.nonzero()[0]
        if len(entries):
            if (matrix := block(entries)) is None:
                return None
            _, solved, failed = lapack.dposv(matrix.T, (linear - weights * signs)[entries], 1, 1)
            u[entries] = np.nan if failed else solved
        wanted = np.sign(shrunk((u := agree(u)) - gradient(u), weights))
        changes = int(np.count_nonzero(wanted != signs))  # NaN changes every sign.
        if not changes:
            return u
        if changes >= min(fewest, len(u)):
            return None
        signs, fewest = wanted * (wanted != -signs), changes


def polished(
    u: np.ndarray,
    kinks: Kinks,
    gradient: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    block: Callable[[np.ndarray], np.ndarray | None],
    pivots: int,
    agree: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray | None:
    """The optimum, or None if it is too far from u.

    Each round solves the problem on the free entries and those that most want to move.

    Args:
        u: The start, within the bounds.
        kinks: The part of the objective that is not quadratic.
        gradient: Gives Qu − q, and the size of its rounding errors.
        block: Gives Q on these entries, or None if that costs too much.
        pivots: The most linear solves in a round.
        agree: Makes a vector the same in all processes.
    """
    u = u.copy()
    for _ in range(_ROUNDS):
        slope, noise = gradient(u)
        urge = np.abs(kinks.slopes(u, slope)) - noise
        if urge.max() <= 0:
            return u
        chosen = kinks.free(u)
        chosen[np.argsort(np.where(chosen, np.inf, -urge), kind="stable")[:pivots]] = True
        entries = np.flatnonzero(chosen)
        if (matrix := block(entries)) is None:
            return None
        part = Kinks(*(values[entries] for values in kinks))
        u[entries] = agree(_pivot(u[entries], part, slope[entries], noise[entries] / 2, matrix, pivots))
        if np.isnan(u).any():
            return None
    return u


def _pivot(
    u: np.ndarray, kinks: Kinks, gradient: np.ndarray, noise: np.ndarray, matrix: np.ndarray, pivots: int
) -> np.ndarray:
    """Take Newton steps on the free entries, each as far as the first kink. NaN if the pivots run out."""
    # Where the free block is singular, the damping makes the step run along its null space to a kink.
    damped = matrix + np.diag(_DAMPING * matrix.diagonal() + 1e-100)
    blocked = True
    for _ in range(pivots):
        slopes, free = kinks.slopes(u, gradient), kinks.free(u)
        urge = np.abs(slopes) - noise
        if urge.max() <= 0:
            return u
        if not blocked or not (urge[free] > 0).any():
            free[urge.argmax()] = True
        try:
            step = np.linalg.solve(damped[free][:, free], -slopes[free])
        except np.linalg.LinAlgError:
            break
        if step @ slopes[free] > 0:  # Rounding made the block indefinite.
            step = -step
        start, side = u[free], np.where(u == 0, -slopes, u)[free]
        walls = np.where(step > 0, kinks.high[free], kinks.low[free])
        walls[(side * step < 0) & (kinks.weights[free] > 0)] = 0
        room = np.divide(walls - start, step, out=np.full_like(step, np.inf), where=step != 0)
        length = min(1.0, room.min())
        u[free], blocked = np.where(room <= length, walls, start + length * step), length < 1
        gradient = gradient + (u[free] - start) @ matrix[free]
    return np.full_like(u, np.nan)
