"""What every constraint offers, and the two kinds of part that one may have: a grid and a sparsity."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from lightning_admm.constraints.exact import exact_scales
from lightning_admm.constraints.quantized import QuantizedTensor
from lightning_admm.constraints.scales import alternated_scales, searched_scales
from lightning_admm.constraints.tensors import (
    Lazy,
    dequantize,
    from_runs,
    in_units,
    least_squares_scales,
    to_runs,
    widen,
)
from lightning_admm.errors import SetupError

Weights = Tensor | QuantizedTensor
Importances = Sequence[Tensor | None]

DECODING = ("round", "decode", "rows")
"""A grid with its own version of one of these methods need not be what `QuantizedTensor` describes."""
ROUNDING_IN_PLACE: set[Callable[..., Tensor]] = set()
"""The versions of `Grid.nearest_codes` that take an argument `out`."""


class Described:
    """An object that prints as the call that makes it. Checkpoints compare setups by this text."""

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        known = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return f"{type(self).__name__}({', '.join(f'{k}={_plain(v)}' for k, v in known.items())})"


def _plain(value: object) -> str:
    """A repr that is the same for 1 and 1.0, and holds no memory address."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)


class Constraint(Described, ABC):
    """A set that y must lie in. A subclass needs only `project`.

    Tensors arrive as `[outputs, inputs, *kernel]`, or as vectors, and must not be changed in place.
    """

    is_convex_term: bool = False
    """Whether this is a convex term of the objective, which only textbook ADMM can weigh against f."""

    @property
    def grid_part(self) -> "Grid | None":
        """The grid that the nonzero weights lie on, if there is one."""
        return None

    @property
    def sparsity_part(self) -> "Sparsity | None":
        """The rule for which weights may be nonzero, if there is one."""
        return None

    @abstractmethod
    def project(self, z: Tensor) -> Tensor:
        """A nearest point of the set to z, with z's shape and dtype."""

    def project_all(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Tensor]:
        """Project all the tensors that the constraint covers, yielding one at a time.

        Args:
            zs: The tensors. A set that couples them may walk the sequence several times.
            importances: For each tensor, weights w that broadcast to it and turn the distance
                into Σ w (y − z)². A set may ignore them.
        """
        return (self.project(z) for z in zs)

    def quantize_all(self, zs: Sequence[Tensor], importances: Importances | None = None) -> Iterator[Weights]:
        """`project_all`, but as `QuantizedTensor`s where the set knows their codes."""
        return self.project_all(zs, importances)

    def prox(
        self, zs: Sequence[Tensor], step: float, importances: Importances | None = None
    ) -> Iterator[Tensor]:
        """The minimiser of h(y) + ‖y − z‖² / (2 step). For a set, h is its indicator: this projects."""
        return self.project_all(zs, importances)

    def cost(self, y: Tensor) -> Tensor:
        """h(y) at a feasible y: zero for a set."""
        return y.new_zeros(())

    def pattern(self, y: Tensor) -> Tensor:
        """The discrete choices that y makes, one per entry. The logs count how many change."""
        return y.sign()

    def blocks(self, y: Tensor) -> Tensor | None:
        """Number the parts of y that are feasible or not by themselves; None if there are none.

        ADMM-R draws once per part. The result broadcasts to y.
        """
        return None

    def review(self, shapes: Mapping[str, torch.Size]) -> list[str]:
        """Warnings about covering tensors of these shapes. Raises `SetupError` where it cannot work."""
        return []


class Grid(Constraint):
    """Weights s·c, with integer codes c and one scale s ≥ 0 for each group of weights.

    Ties go to the larger value.

    Args:
        scale: Which weights share a fitted scale: an output `"channel"`, the whole `"tensor"`, or a
            run of that many weights in a channel, of which the last may be shorter. None fixes s = 1.
    """

    __module__ = "lightning_admm.constraints.grids"  # where it is public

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
        if type(self).nearest_codes in ROUNDING_IN_PLACE:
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


class Sparsity(Constraint):
    """A rule for which entries may be nonzero. Ties go to the earlier entry."""

    __module__ = "lightning_admm.constraints.sparsity"  # where it is public

    @property
    def sparsity_part(self) -> "Sparsity":
        return self

    @abstractmethod
    def masks(self, scores: Sequence[Tensor], tightness: float = 1.0) -> Iterator[Tensor]:
        """The allowed masks that keep the largest sum of scores, which are not negative.

        A `tightness` below 1 may loosen the rule, down to keeping everything at 0.
        """

    def project(self, z: Tensor, importance: Tensor | None = None) -> Tensor:
        return next(self.project_all([z], [importance]))

    def project_all(
        self, zs: Sequence[Tensor], importances: Importances | None = None, tightness: float = 1.0
    ) -> Iterator[Tensor]:
        masks = self.masks(Lazy(saliency, zs, or_nones(importances, len(zs))), tightness)
        return (torch.where(mask, z, 0).add_(0.0) for mask, z in zip(masks, zs, strict=True))

    def pattern(self, y: Tensor) -> Tensor:
        return y.bool()


def saliency(z: Tensor, importance: Tensor | None) -> Tensor:
    """What it costs to set each entry to zero: w z²."""
    squares = widen(z).square()
    return squares if importance is None else squares * importance


def overrides(constraint: Constraint, base: type, *methods: str) -> bool:
    """Whether the constraint's class has its own version of one of these methods of `base`."""
    return any(getattr(type(constraint), name) is not getattr(base, name) for name in methods)


def each_entry(y: Tensor) -> Tensor:
    """The blocks of a set that is a product of scalar sets."""
    return torch.arange(y.numel(), device=y.device).view(y.shape)


def or_nones(importances: Importances | None, count: int) -> Importances:
    """The importances, or None for each tensor."""
    return [None] * count if importances is None else importances
