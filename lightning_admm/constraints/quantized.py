"""Weights on a grid, as the integers and steps that make them."""

from dataclasses import dataclass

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
    """

    codes: Tensor
    steps: Tensor
    group: int | None
    zero_points: Tensor | None = None

    def dequantize(self) -> Tensor:
        """The weights, rounded once to the steps' dtype."""
        runs = to_runs(self.codes, self.group)
        runs = runs if self.zero_points is None else runs.int() - self.zero_points
        return from_runs(dequantize(runs, self.steps), self.codes.shape)


GridForm = tuple[Layout, QuantizedTensor]
"""A stored tensor on a grid: where its outputs are, and its codes and steps with the outputs first."""
