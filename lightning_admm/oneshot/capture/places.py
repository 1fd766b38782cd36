"""Find where in its parameter a view of a weight lies, or a view of a copy of one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

Locator = Callable[[np.ndarray], np.ndarray]
"""From offsets in some memory to those of the same entries in the parameter's."""


@dataclass(frozen=True, eq=False)
class Place:
    """The part of a parameter that one matrix is.

    Attributes:
        axes: The parameter's axes along which the matrix's inputs lie. All others count outputs.
        outputs: The narrowest range of the parameter's outputs that holds the matrix's.
        columns: The parameter's input for each of the matrix's, or None if they are the same.
        width: How many inputs the parameter has.
    """

    axes: tuple[int, ...]
    outputs: range
    columns: np.ndarray | None
    width: int


def offsets(sizes: Sequence[int], strides: Sequence[int]) -> np.ndarray:
    """The offset of each entry of a view with these axes."""
    found = np.zeros(1, np.int64)
    for size, stride in zip(sizes, strides, strict=True):
        found = (found[:, None] + stride * np.arange(size)).ravel()
    return found


def _indices(at: np.ndarray, shape: Sequence[int], strides: Sequence[int]) -> list[np.ndarray]:
    return [at // max(stride, 1) % size for size, stride in zip(shape, strides, strict=True)]


def through_copy(locate: Locator, source: Tensor, copy: Tensor, picks: Tensor | None = None) -> Locator:
    """The locator of a copy that has the source's entries in their order, or its `picks` along axis 0."""
    shape, strides, start = source.shape, source.stride(), source.storage_offset()
    own_shape, own_strides = copy.shape, copy.stride()
    rows = None if picks is None else picks.cpu().numpy().ravel() % shape[0]

    def located(at: np.ndarray) -> np.ndarray:
        flat = np.ravel_multi_index(_indices(at, own_shape, own_strides), own_shape)
        first, *rest = np.unravel_index(flat, shape if rows is None else (len(rows), *shape[1:]))
        indices = [first if rows is None else rows[first], *rest]
        return locate(np.array(strides) @ np.stack(indices) + int(start))

    return located


def place_of(parameter: Tensor, outputs: np.ndarray, inputs: np.ndarray) -> Place | None:
    """The place of a matrix whose first column and first row lie at these offsets in the parameter."""
    shape = parameter.shape
    down, across = (_indices(at, shape, parameter.stride()) for at in (outputs, inputs))
    axes = [axis for axis, index in enumerate(across) if np.ptp(index)]
    axes = axes or [axis for axis, size in enumerate(shape) if size == 1][-1:]
    others = [axis for axis in range(len(shape)) if axis not in axes]
    if not axes or not others or any(np.ptp(down[axis]) for axis in axes):
        return None
    rows = np.ravel_multi_index([down[axis] for axis in others], [shape[axis] for axis in others])
    columns = np.ravel_multi_index([across[axis] for axis in axes], [shape[axis] for axis in axes])
    width = math.prod(shape[axis] for axis in axes)
    is_whole = np.array_equal(columns, np.arange(width))
    return Place(tuple(axes), range(rows.min(), rows.max() + 1), None if is_whole else columns, width)
