"""Weights on a grid, as the integers and steps that make them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_admm.constraints.tensors import Layout, dequantize, from_runs, to_runs


@dataclass(frozen=True, eq=False)
class QuantizedTensor:
    """The weights `steps * (codes - zero_points)`, with outputs first.

    Attributes:
        codes: Whole numbers in the weights' shape, of any dtype.
        steps: A column with one step for each run, output by output, in the weights' dtype.
        group: How many consecutive entries of an output make a run, of which the last may have fewer.
            A vector is one output. None is one run for the whole tensor.
        zero_points: The code of zero in each run, shaped as `steps`. None is 0.
        bits: On an `Int` grid, the width of the signed codes and zero points. Otherwise None.
    """

    codes: Tensor
    steps: Tensor
    group: int | None
    zero_points: Tensor | None = None
    bits: int | None = None

    def centered(self) -> "QuantizedTensor":
        """The same weights without zero points, and with codes wide enough to compute with."""
        codes = self.codes.to(torch.promote_types(self.codes.dtype, torch.int16))
        if self.zero_points is not None:
            codes = from_runs(to_runs(codes, self.group) - self.zero_points.to(codes), codes.shape)
        return QuantizedTensor(codes, self.steps, self.group)

    def dequantize(self) -> Tensor:
        """The weights, rounded once to the steps' dtype."""
        runs = to_runs(self.codes, self.group)
        runs = runs if self.zero_points is None else runs.int() - self.zero_points
        return from_runs(dequantize(runs, self.steps), self.codes.shape)


GridForm = tuple[Layout, QuantizedTensor]
"""A stored tensor on a grid: where its outputs are, and its codes and steps with the outputs first."""
