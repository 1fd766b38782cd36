"""Find the scale and codes of weights that already lie on a grid, bit for bit.

Every grid forms its weights as `dequantize(codes, scales)`, with integer codes and scales in the
weights' own dtype. That convention lets the packer recover both from the values alone.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_BIT_PATTERNS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_SCREENED_COLUMNS = 16


def widen(values: Tensor) -> Tensor:
    """The values in at least single precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def dequantize(codes: Tensor, scales: Tensor) -> Tensor:
    """The product of codes and scales, rounded once to the scales' dtype, with no negative zero."""
    return (codes * widen(scales)).add_(0.0).to(scales.dtype)


def codes_at(rows: Tensor, scales: Tensor, *, odd: bool) -> Tensor:
    """The nearest integer codes at these scales. With `odd`, a nonzero entry gets an odd code."""
    units = widen(rows) / widen(scales).masked_fill(scales == 0, 1)
    if odd:
        return units.abs().div_(2).floor_().mul_(2).add_(1).mul_(units.sign())
    return units.round_()


def exact_scales(rows: Tensor, largest_code: int, *, odd: bool) -> Tensor | None:
    """One scale per row, as a column, at which `codes_at` reproduces the rows; None if a row has none.

    A row's smallest nonzero magnitude is some code times its scale, so the codes are tried in turn.
    """
    if len(rows) > 1 and exact_scales(rows[len(rows) // 2, None, :256], largest_code, odd=odd) is None:
        return None
    sizes = rows.abs()
    smallest = sizes.masked_fill(sizes == 0, torch.inf).amin(1, keepdim=True)
    scales = torch.zeros_like(smallest)
    unsolved = torch.nonzero((sizes != 0).any(1))[:, 0]
    spread = widen(sizes.amax(1, keepdim=True)) / widen(smallest)
    for code in range(1, largest_code + 1, 2 if odd else 1):
        # Written so that NaN counts as too wide. The margin covers the rounding of half precision.
        if not (spread[unsolved] * code <= largest_code * 1.02).all():
            return None
        for guess in _neighbours((widen(smallest) / code).to(rows.dtype), exact=code == 1):
            hopeful = unsolved[_reproduces(rows[unsolved, :_SCREENED_COLUMNS], guess[unsolved], largest_code, odd)]
            solved = hopeful[_reproduces(rows[hopeful], guess[hopeful], largest_code, odd)]
            scales[solved] = guess[solved]
            unsolved = unsolved[scales[unsolved, 0] == 0]
            if not len(unsolved):
                return scales
    return None


def _neighbours(values: Tensor, *, exact: bool) -> Iterable[Tensor]:
    """The positive values, then the floating-point numbers on either side of them."""
    yield values
    if not exact:
        patterns = values.view(_BIT_PATTERNS[values.element_size()])
        yield (patterns + 1).view(values.dtype)
        yield (patterns - 1).view(values.dtype)


def _reproduces(rows: Tensor, scales: Tensor, largest_code: int, odd: bool) -> Tensor:
    codes = codes_at(rows, scales, odd=odd)
    return ((dequantize(codes, scales) == rows) & (codes.abs() <= largest_code)).all(1)
