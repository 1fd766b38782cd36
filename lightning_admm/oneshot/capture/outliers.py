"""Clip the few samples whose inputs are so large that a least-squares fit would serve them alone."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_admm.core.patterns import listing
from lightning_admm.core.targets import Target
from lightning_admm.errors import warn
from lightning_admm.oneshot.capture.batches import Calls, Slot

Energies = Callable[[int], Mapping[Target, float]]
"""Runs a batch, and gives the sum of the squares of each layer's inputs."""

_FEWEST_SAMPLES = 16
_FAR = 1000
"""An outlier's mean square is over so many times the median."""
_DOMINANCE = 4
"""Outliers count if their squares add up to so many times those of all other samples."""
_FEW = 0.02
"""A larger share of the samples may be the data itself, as speech is between silences."""


class _Samples(NamedTuple):
    """The samples of one input in one batch: their mean squares, their largest magnitudes and their size."""

    squares: Tensor
    peaks: Tensor
    size: int

    @classmethod
    def of(cls, x: Tensor) -> "_Samples":
        """Those that are finite and not zero. A short first axis is joined to the next, such as time."""
        while x.ndim > 2 and len(x) < _FEWEST_SAMPLES:
            x = x.flatten(0, 1)
        rows = torch.atleast_1d(x).unsqueeze(-1).flatten(1).double()
        squares = rows.square().mean(1)
        counted = squares.isfinite() & (squares > 0)
        return cls(squares[counted], rows.abs().amax(1)[counted], rows.shape[1])


class _Outliers(NamedTuple):
    """The largest magnitude in each batch that has outliers, and the largest in any other sample."""

    peaks: dict[int, float]
    limit: float
    are_few: bool


def _outliers(batches: Mapping[int, _Samples]) -> _Outliers | None:
    squares = torch.cat([own.squares for own in batches.values()])
    if not len(squares):
        return None
    energies = torch.cat([own.squares * own.size for own in batches.values()])
    is_far = squares > _FAR * squares.median()
    if energies[is_far].sum() <= _DOMINANCE * energies[~is_far].sum():
        return None
    limit = float(torch.cat([own.peaks for own in batches.values()])[~is_far].max())
    largest = {index: float(own.peaks.max()) for index, own in batches.items() if len(own.peaks)}
    found = {index: peak for index, peak in largest.items() if peak > limit}
    are_few = int(is_far.sum()) <= max(_FEW * len(squares), 1)
    return _Outliers(found, limit, are_few) if found and (are_few or 2 * len(found) <= len(batches)) else None


def clip_outliers(calls: Calls, energies: Energies) -> None:
    """Warn of outliers among the batches' inputs, and clip them if they are few.

    Those that reach no layer at their size do not count, as when they are masked or the model takes logs.
    """
    samples: dict[Slot, dict[int, _Samples]] = {}
    for index in range(len(calls)):
        for slot, x in calls.floats(index).items():
            samples.setdefault(slot, {})[index] = _Samples.of(x)
    for slot, batches in samples.items():
        if (found := _outliers(batches)) and _reach_a_layer(found, slot, calls, energies):
            calls.limits |= {(index, slot): found.limit for index in found.peaks if found.are_few}
            outcome = (
                "They were clipped to that size, or the layers would have been fitted to them alone."
                if found.are_few
                else "The layers are fitted to those samples alone, and the report's errors hide the others'."
            )
            warn(
                f"Batch {listing(map(str, found.peaks))} holds inputs of up to "
                f"{max(found.peaks.values()):.3g}, and the other samples reach only {found.limit:.3g}. "
                f"{outcome} Remove the outliers, or normalize all batches alike."
            )


def _reach_a_layer(found: _Outliers, slot: Slot, calls: Calls, energies: Energies) -> bool:
    """Whether clipping the worst batch shrinks some layer's inputs, or keeps them from overflowing."""
    worst = max(found.peaks, key=found.peaks.__getitem__)
    before = energies(worst)
    calls.limits[worst, slot] = found.limit
    after = energies(worst)
    del calls.limits[worst, slot]
    return not all(before.get(t, 0) <= _DOMINANCE * own for t, own in after.items() if math.isfinite(own))
