"""Find the scale and codes of weights that already lie on a grid, bit for bit.

Every grid forms its weights as `dequantize(codes, scales)`, with integer codes and scales in the
weights' own dtype. That convention lets the packer recover both from the values alone.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_BIT_PATTERNS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_SCREENED_COLUMNS = 16
_CHUNK = 1 << 19
_NEAR_STEPS = 4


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
    parts = []
    for part in rows.split(max(1, _CHUNK // rows.shape[1])):
        if (scales := _row_scales(part, largest_code, odd)) is None:
            return None
        parts.append(scales)
    return torch.cat(parts)


def exact_step(sizes: Tensor, largest_code: int) -> Tensor | None:
    """A scale, shaped `[1, 1]`, of which these positive magnitudes are all multiples, or None.

    The scale is estimated from the closest magnitudes, so the codes may be far too many to try in turn.
    """
    sizes = sizes.unique()
    gaps = sizes.double().diff(prepend=sizes.new_zeros(1, dtype=torch.float64))
    if not sizes[-1].double() <= gaps.min() * largest_code * 1.02 < torch.inf:
        return None
    steps = (gaps / gaps.min()).round()
    near = steps <= _NEAR_STEPS
    estimate = round(float(sizes[0].double() * steps[near].sum() / gaps[near].sum()))
    for code in range(max(1, estimate - 2), estimate + 3):
        for guess in _neighbours((widen(sizes[:1, None]) / code).to(sizes.dtype), exact=code == 1):
            if _reproduces(sizes[None], guess, largest_code, odd=False):
                return guess
    return None


def _row_scales(rows: Tensor, largest_code: int, odd: bool) -> Tensor | None:
    sizes = rows.abs()
    largest, smallest = sizes.amax(1, keepdim=True), sizes.amin(1, keepdim=True)
    if not smallest.all():
        smallest = torch.where(sizes == 0, largest, sizes).amin(1, keepdim=True)
    if not largest.isfinite().all():
        return None
    # A row of one magnitude, or of zeros, is its own scale.
    scales, unsolved = smallest.clone(), torch.nonzero(smallest[:, 0] != largest[:, 0])[:, 0]
    for code in range(1, largest_code + 1, 2 if odd else 1):
        if not len(unsolved):
            break
        least = widen(smallest[unsolved])
        # The margin covers the rounding of half precision.
        if (widen(largest[unsolved]) / least).max() * code > largest_code * 1.02:
            return None
        pending = torch.ones_like(unsolved, dtype=torch.bool)
        screen = sizes[unsolved, :_SCREENED_COLUMNS]
        for guess in _neighbours((least / code).to(rows.dtype), exact=code == 1):
            hopeful = torch.nonzero(pending & _reproduces(screen, guess, largest_code, odd))[:, 0]
            if len(hopeful):
                solved = hopeful[_reproduces(sizes[unsolved[hopeful]], guess[hopeful], largest_code, odd)]
                scales[unsolved[solved]], pending[solved] = guess[solved], False
        unsolved = unsolved[pending]
    return None if len(unsolved) else scales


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
