"""Recognise weights on an `Int` grid, with the signed codes and zero points that a runtime takes.

The search tries the runs that a plain grid has, whole rows, and runs of 16 to 256 that are a power of two.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lightning_admm.constraints import Int
from lightning_admm.constraints.quantized import GridForm, QuantizedTensor
from lightning_admm.constraints.tensors import Layout
from lightning_admm.storage.elements import FLOATS
from lightning_admm.storage.views import layouts_for, swapped_shape

WIDTHS = range(2, 9)

_USUAL_GROUPS = (256, 128, 64, 32, 16)
_SAMPLED_OUTPUTS = 4
_SAMPLE = 64
_PARTS = 7


def confirmed(tensor: Tensor, known: GridForm | None) -> GridForm | None:
    """The known grid with steps of the tensor's dtype, if it still gives that tensor on the CPU."""
    if known is None or known[0].unswap(known[1].codes.to("meta")).shape != tensor.shape:
        return None
    layout, grid = known[0], replace(known[1], codes=known[1].codes.cpu(), steps=known[1].steps.to(tensor))
    grid = grid if grid.zero_points is None else replace(grid, zero_points=grid.zero_points.cpu())
    return (layout, grid) if torch.equal(grid.dequantize(), layout.swap(tensor)) else None


def find_integers(
    tensor: Tensor, known: GridForm | None, hint: GridForm | None, widths: Sequence[int] = WIDTHS
) -> GridForm | None:
    """An `Int` grid that gives this tensor on the CPU bit for bit, or None.

    Args:
        tensor: The weights as they are stored.
        known: The grid that they were last given. If it is an `Int` grid and still fits, it is the answer.
        hint: What `find_grid` found. Its runs are tried, and those of the usual lengths.
        widths: The bits to choose from. A search takes the fewest, and no zero points if those will do.
    """
    if tensor.dtype not in FLOATS or not tensor.numel():
        return None
    if known and known[1].bits and (found := confirmed(tensor, known)):
        return found
    if not _has_short_mantissas(tensor):
        return None
    for layout, scale in dict.fromkeys(_groupings(tensor, hint)):
        if grid := _fitted(layout.swap(tensor.detach()), scale, widths):
            return layout, grid
    return None


def _has_short_mantissas(tensor: Tensor) -> bool:
    """Whether a sample has the at most 16 significant bits of a code times a step."""
    sample = tensor.detach().flatten()[:: tensor.numel() // _SAMPLE | 1].double()
    return not (torch.frexp(sample).mantissa * 2**16).frac().any()


def _groupings(tensor: Tensor, hint: GridForm | None) -> Iterator[tuple[Layout, int | str]]:
    """The runs to try. In half precision the hint's may be too short, or fit by chance."""
    is_doubtful = hint is not None and hint[1].group is not None and tensor.element_size() == 2
    if hint and not is_doubtful:
        yield hint[0], max(hint[1].group, 2) if hint[1].group else "tensor"
    layouts = layouts_for(tensor.shape)[: None if is_doubtful else 2] if tensor.ndim > 1 else []
    widths = {layout: math.prod(swapped_shape(tensor.shape, layout)[1:]) for layout in layouts}
    runs = [
        (at, group) for at, width in widths.items() for group in (width, *_USUAL_GROUPS) if group <= width
    ]
    if hint and is_doubtful:
        runs += [(hint[0], parts * (hint[1].group or 1)) for parts in range(1, _PARTS + 1)]
    yield from sorted((run for run in runs if run[1] > 1), key=lambda run: -run[1])


def _fitted(weights: Tensor, scale: int | str, widths: Sequence[int]) -> QuantizedTensor | None:
    """The weights, with their outputs first, on the narrowest grid that has these runs."""
    sample = weights[:: max(1, len(weights) // _SAMPLED_OUTPUTS)] if weights.ndim > 1 else weights
    for symmetric in (True, False):
        widest = Int(WIDTHS[-1], scale=scale, symmetric=symmetric)
        if widest.exact_rows(widest.rows(sample)) is None:
            continue
        if (steps := widest.exact_rows(widest.rows(weights))) is not None:
            return _narrowest(widest.codes(weights, steps), steps, widest, widths)
    return None


def _narrowest(codes: Tensor, steps: Tensor, widest: Int, widths: Sequence[int]) -> QuantizedTensor | None:
    runs = widest.rows(codes)
    below, above = runs.amin(1).neg_().relu_(), runs.amax(1).relu_()
    reach, span = max(int(below.max()), int(above.max()) + 1), int((below + above).max())
    assert widest.scale is not None
    for bits in widths:
        if span < 2**bits:
            return Int(bits, scale=widest.scale, symmetric=reach <= 2 ** (bits - 1)).quantized(codes, steps)
    return None
