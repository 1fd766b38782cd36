"""See a tensor the way the constraints saw it: outputs first.

A block is a tensor with three axes: its first two, and all the others as one. A vector is one row.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_admm.constraints.tensors import Layout
from lightning_admm.storage.bits import require

BlockShape = tuple[int, int, int]


def block_shape(shape: Sequence[int]) -> BlockShape:
    """The shape of a tensor as a block."""
    return (shape[0], shape[1], math.prod(shape[2:])) if len(shape) > 1 else (1, math.prod(shape), 1)


def layouts_for(shape: Sequence[int]) -> list[Layout]:
    """The layouts that a tensor of this shape may have, the likeliest first."""
    if len(shape) < 2:
        return [Layout()]
    divisors = [1]
    if len(shape) > 2:
        small = [groups for groups in range(1, math.isqrt(shape[0]) + 1) if shape[0] % groups == 0]
        divisors = sorted({*small, *(shape[0] // groups for groups in small)})
    return [Layout(), *(Layout(transposed=True, groups=groups) for groups in divisors)]


def layout_number(layout: Layout) -> int:
    """A layout as the file names it: 0 if plain, or else its groups."""
    return layout.groups if layout.transposed else 0


def numbered_layout(number: int, shape: Sequence[int]) -> Layout:
    """The inverse of `layout_number`, for a block of this shape."""
    require(number == 0 or (number > 0 and shape[0] % number == 0), "a layout does not fit its shape")
    return Layout(transposed=True, groups=number) if number else Layout()


def swapped_shape(shape: Sequence[int], layout: Layout) -> BlockShape:
    """The outputs, inputs and kernel size of a block."""
    first, second, kernel = shape
    if layout.transposed:
        return second * layout.groups, first // layout.groups, kernel
    return first, second, kernel


def sample_outputs(block: Tensor, layout: Layout, entries: int, max_inputs: int) -> Tensor:
    """Evenly spaced outputs of `layout.swap(block)` with about this many entries, copying no others."""
    outputs, inputs, kernel = swapped_shape(block.shape, layout)
    count = min(outputs, max(4, entries // (min(inputs, max_inputs) * kernel)))
    chosen = torch.arange(count, device=block.device) * outputs // count
    if not layout.transposed:
        return block[:, :max_inputs][chosen]
    grouped = block.unflatten(0, (layout.groups, -1))[:, :max_inputs]
    return grouped[chosen // block.shape[1], :, chosen % block.shape[1]]
