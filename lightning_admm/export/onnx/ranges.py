"""The 8-bit grid of each activation, from the values that it takes on the calibration batches."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import onnx_ir as ir
from torch import Tensor

from lightning_admm.errors import SetupError
from lightning_admm.export.onnx.graph import Builder, serialized
from lightning_admm.export.onnx.runtime import runner

Feeds = Callable[[str], Iterable[Sequence[Tensor]]]
"""One pass over the calibration batches as the file's inputs, given a word for its progress."""

_BINS = 2048
_SHRINKS = np.linspace(1, 0.1, 46)


class Histogram(NamedTuple):
    """How often an activation falls in each of equal bins from `low` to `high`, which enclose zero."""

    low: float
    high: float
    counts: np.ndarray

    def grid(self, largest: int) -> tuple[np.float32, np.uint8]:
        """The scale and zero point for codes up to `largest` that lose least by rounding and clipping."""
        centres = self.low + (np.arange(_BINS) + 0.5) * (self.high - self.low) / _BINS
        reach = _SHRINKS[:, None] * max(-self.low, self.high)
        low, high = np.maximum(self.low, -reach), np.minimum(self.high, reach)
        scales = (high - low) / largest
        errors = (centres - centres.clip(low, high)) ** 2 + scales**2 / 12
        best = int(np.argmin(errors @ self.counts))
        scale = np.float32(scales[best, 0] or 1)
        return scale, np.uint8(round(-low[best, 0] / scale))


def histograms(model: ir.Model, values: list[ir.Value], feeds: Feeds) -> dict[ir.Value, Histogram]:
    """One pass finds the extremes, and another counts. Zeros are on every grid, so they do not count."""
    build, outputs = Builder(model.graph), model.graph.outputs
    for index, value in enumerate(values):
        outputs.append(probe := build.node("Identity", value))
        probe.name, probe.type = f"probe/{index}", ir.TensorType(ir.DataType.FLOAT)
    data = serialized(model)
    for _ in values:
        outputs.pop()
    run = runner(data)

    def seen(verb: str) -> Iterator[tuple[int, np.ndarray]]:
        for feed in feeds(verb):
            yield from enumerate(x.numpy() for x in run(feed)[len(outputs) :])

    lows, highs, counts = np.zeros(len(values)), np.zeros(len(values)), np.zeros((len(values), _BINS))
    for index, x in seen("Finding ranges"):
        if not np.isfinite(x).all():
            raise SetupError("An activation is infinite or NaN on a calibration batch. Leave that batch out.")
        lows[index], highs[index] = x.min(initial=lows[index]), x.max(initial=highs[index])
    for index, x in seen("Counting values"):
        counts[index] += np.histogram(x[x != 0], _BINS, (lows[index], highs[index]))[0]
    return dict(zip(values, map(Histogram, lows, highs, counts), strict=True))
