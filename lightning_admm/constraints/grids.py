"""Sets whose weights are a scale times an integer code."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from lightning_admm.constraints.base import Constraint, Importances, Weights, each_entry, or_nones, overrides
from lightning_admm.constraints.exact import exact_scales
from lightning_admm.constraints.quantized import QuantizedTensor
from lightning_admm.constraints.scales import alternated_scales, searched_scales, swept_scales
from lightning_admm.constraints.tensors import (
    dequantize,
    from_runs,
    in_units,
    least_squares_scales,
    to_runs,
    widen,
)
from lightning_admm.errors import SetupError, check_number

EXACT_SWEEP_LIMIT = 1 << 16
"""`Uniform` finds the exact best scale while a tensor's entries times its positive levels stay below this."""
DECODING = ("round", "decode", "rows")
"""A grid with its own version of one of these methods need not be what `QuantizedTensor` describes."""


class Grid(Constraint):
    """Weights s·c, with integer codes c and one scale s ≥ 0 for each group of weights.

    Ties go to the larger value.

    Args:
        scale: Which weights share a fitted scale: an output `"channel"`, the whole `"tensor"`, or a
            run of that many weights in a channel, of which the last may be shorter. None fixes s = 1.
    """

    unit: float = 1.0
    largest_code: int = 1
    has_zero_points: bool = False
    """Whether each run has its own range of codes. `nearest_codes` then takes runs along the last axis."""

    def __init__(self, scale: int | str | None = "channel") -> None:
        if scale not in ("channel", "tensor", None) and not (type(scale) is int and scale >= 2):
            raise SetupError(
                f"scale is {scale!r}. Set it to 'channel', 'tensor', a group size from 2 up, or None."
            )
        self.scale = scale

    @property
    def grid_part(self) -> "Grid":
        return self

    @property
    def level_count(self) -> int:
        """How many values the weights of one run can take, if the scale is fitted."""
        return self.largest_code + 1

    @abstractmethod
    def nearest_codes(self, units: Tensor) -> Tensor:
        """The code nearest to each entry, for a scale of 1."""

    def round_units_(self, units: Tensor) -> Tensor:
        """`nearest_codes` in place. The library's own grids allocate nothing for it."""
        if type(self).nearest_codes in _WITH_OUT:
            return self.nearest_codes(units, out=units)  # type: ignore[call-arg]
        return units.copy_(self.nearest_codes(units))

    def fit_rows(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        """The scale that brings each row nearest to the grid, as a column."""
        return searched_scales(rows, weights, self.nearest_codes, self.largest_code)

    def guess_rows(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        """A quicker `fit_rows`, for a caller that goes on to refit the scales."""
        if self.largest_code > 3:
            return self.fit_rows(rows, weights)
        return alternated_scales(rows, weights, self.nearest_codes, 1.2 if self.largest_code == 1 else 0.65)

    def exact_rows(self, rows: Tensor) -> Tensor | None:
        """The scales of rows that seem to lie on the grid already, or None."""
        return exact_scales(rows, self.largest_code, odd=True)

    def representable(self, scales: Tensor, dtype: torch.dtype) -> Tensor:
        """The nearest scales that weights of this dtype may have."""
        return scales.to(dtype)

    def scales(self, z: Tensor, importance: Tensor | None = None) -> Tensor:
        """The best scale of each group, as a column in z's dtype. A point of the grid keeps its own."""
        return self._scales(z, importance, self.fit_rows)

    def rough_scales(self, z: Tensor, importance: Tensor | None = None) -> Tensor:
        """`scales`, from `guess_rows`."""
        return self._scales(z, importance, self.guess_rows)

    def _scales(self, z: Tensor, importance: Tensor | None, fit: Callable[..., Tensor]) -> Tensor:
        if self.scale is None:
            return z.new_full((1, 1), self.unit)
        rows = self.rows(z)
        exact = self.exact_rows(rows)
        if exact is not None:
            missed = self.round(z, exact) != z
            if not (missed if importance is None else missed & (importance > 0)).any():
                return exact
        return fit(widen(rows), self._weights(z, importance)).to(z.dtype)

    def codes(self, z: Tensor, scales: Tensor) -> Tensor:
        """The nearest codes at these scales, in z's shape."""
        return from_runs(self.nearest_codes(in_units(widen(self.rows(z)), scales)), z.shape)

    def refit(self, z: Tensor, codes: Tensor, importance: Tensor | None = None) -> Tensor:
        """The best scales for fixed codes."""
        if self.scale is None:
            return self.scales(z)
        weights = self._weights(z, importance)
        return least_squares_scales(widen(self.rows(z)), self.rows(codes), weights).to(z.dtype)

    def decode(self, codes: Tensor, scales: Tensor) -> Tensor:
        """The weights that these codes and scales stand for."""
        return from_runs(dequantize(self.rows(codes), scales), codes.shape)

    def scaled(self, z: Tensor, factors: Tensor) -> Tensor:
        """Each group of z times its factor."""
        return from_runs(self.rows(z) * factors, z.shape)

    def round(self, z: Tensor, scales: Tensor) -> Tensor:
        """The nearest point of the grid at these scales."""
        return self.decode(self.codes(z, scales), scales)

    def project(self, z: Tensor, importance: Tensor | None = None) -> Tensor:
        return self.round(z, self.scales(z, importance))

    def project_all(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Tensor]:
        return (self.project(z, w) for z, w in zip(zs, or_nones(importances, len(zs)), strict=True))

    def quantized(self, codes: Tensor, scales: Tensor) -> QuantizedTensor:
        """These codes and scales as one value. A pruned entry has the code 0."""
        return QuantizedTensor(codes, scales, self._group(codes))

    def quantize(self, z: Tensor, importance: Tensor | None = None) -> QuantizedTensor:
        """The nearest point of the grid, with its codes and scales."""
        scales = self.scales(z, importance)
        return self.quantized(self.codes(z, scales), scales)

    def quantize_all(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Weights]:
        if overrides(self, Grid, "project", "project_all", *DECODING):
            return self.project_all(zs, importances)
        return (self.quantize(z, w) for z, w in zip(zs, or_nones(importances, len(zs)), strict=True))

    def pattern(self, y: Tensor) -> Tensor:
        return y.sign() if self.largest_code == 1 else self.codes(y, self.scales(y, y != 0)) * (y != 0)

    def blocks(self, y: Tensor) -> Tensor | None:
        if self.scale is None:
            return each_entry(y)
        rows = self.rows(y)
        return from_runs(torch.arange(len(rows), device=y.device)[:, None].expand_as(rows), y.shape)

    def rows(self, z: Tensor) -> Tensor:
        """One row for each group that shares a scale. Short groups are padded with zeros."""
        return to_runs(z, self._group(z))

    def _group(self, z: Tensor) -> int | None:
        width = z.shape[1:].numel() if z.ndim > 1 else z.numel()
        return (
            min(self.scale, width)
            if isinstance(self.scale, int)
            else width
            if self.scale == "channel"
            else None
        )

    def _weights(self, z: Tensor, importance: Tensor | None) -> Tensor | None:
        """The importance as rows, with none for the padding."""
        if importance is None:
            if not isinstance(self.scale, int):
                return None
            importance = z.new_ones(())
        return self.rows(importance.to(torch.promote_types(z.dtype, torch.float32)).expand(z.shape))


class Binary(Grid):
    """Weights ±a, where a is the mean magnitude of the group. Zero goes to +a. The projection is exact."""

    def nearest_codes(self, units: Tensor, *, out: Tensor | None = None) -> Tensor:
        return torch.sign(units, out=out).add_(0.5).sign_()

    def codes(self, z: Tensor, scales: Tensor) -> Tensor:
        return self.nearest_codes(widen(z))

    def fit_rows(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        if weights is None:
            return rows.abs().mean(1, keepdim=True)
        return least_squares_scales(rows, self.nearest_codes(rows), weights)


class Ternary(Grid):
    """Weights 0 and ±a. The projection is exact."""

    @property
    def level_count(self) -> int:
        return 3

    def nearest_codes(self, units: Tensor, *, out: Tensor | None = None) -> Tensor:
        return torch.add(units, 0.5, out=out).floor_().clamp_(-1, 1)

    def fit_rows(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        return swept_scales(rows, weights, (0, 1))


class Uniform(Grid):
    """The 2^bits evenly spaced levels ±a, ±3a, … ±(2^bits − 1)a, with a fitted by least squares.

    The projection is exact at 2 bits and on small tensors. Otherwise a comes from a search, whose squared
    error on Laplace weights is within 3% of a fine search's, and 8% at 8 bits.

    Args:
        bits: From 2 to 8.
        scale: Which weights share a: `"channel"`, `"tensor"`, a group size, or None for a = 1.
    """

    def __init__(self, bits: int, scale: int | str | None = "channel") -> None:
        if bits == 1:
            raise SetupError("bits is 1, and Uniform takes 2 to 8. For one bit, use Binary().")
        check_number("bits", bits, 2, 8, whole=True)
        super().__init__(scale)
        self.bits, self.largest_code = int(bits), 2 ** int(bits) - 1

    def nearest_codes(self, units: Tensor, *, out: Tensor | None = None) -> Tensor:
        return (
            torch.mul(units, 0.5, out=out)
            .floor_()
            .mul_(2)
            .add_(1)
            .clamp_(-self.largest_code, self.largest_code)
        )

    def fit_rows(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        levels = range(1, self.largest_code + 1, 2)
        if self.bits == 2 or rows.numel() * len(levels) <= EXACT_SWEEP_LIMIT:
            return swept_scales(rows, weights, levels)
        return super().fit_rows(rows, weights)


class Lattice(Grid):
    """The multiples of `step` from `low` to `high`. A bound of None is no bound. The projection is exact."""

    def __init__(self, step: float = 1.0, low: float | None = None, high: float | None = None) -> None:
        check_number("step", step, 0, exclusive=True)
        super().__init__(scale=None)
        self.step, self.low, self.high, self.unit = step, low, high, float(step)
        self._first, self._last = (
            -self._code_below("low", low, sign=-1),
            self._code_below("high", high, sign=1),
        )
        if self._first > self._last:
            raise SetupError(f"No multiple of {step} lies from low={low} to high={high}. Widen the bounds.")

    def _code_below(self, name: str, bound: float | None, sign: int) -> float:
        if bound is None or bound == sign * math.inf:
            return math.inf
        check_number(name, bound)
        return math.floor(sign * bound / self.step + 1e-9)  # 0.3 / 0.1 falls just short of 3

    def nearest_codes(self, units: Tensor) -> Tensor:
        below = units.floor()
        return below.add_(units - below >= 0.5).clamp_(self._first, self._last)

    def pattern(self, y: Tensor) -> Tensor:
        return y


_WITH_OUT = {Binary.nearest_codes, Ternary.nearest_codes, Uniform.nearest_codes}
