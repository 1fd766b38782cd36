"""Run an ONNX model, and compare its outputs with PyTorch's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import onnxruntime
import torch
from torch import Tensor

Runner = Callable[[Sequence[Tensor]], list[Tensor]]

_TOLERANCE = 1e-3


class CannotRunError(Exception):
    """ONNX Runtime refused a model or its inputs. Its own errors share no base."""


def runner(data: bytes) -> Runner:
    """The model on the CPU with the default options, as a function of its inputs in order."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    try:
        session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise CannotRunError(error) from error

    def run(inputs: Sequence[Tensor]) -> list[Tensor]:
        try:
            pairs = zip(session.get_inputs(), inputs, strict=True)
            outputs = session.run(None, {slot.name: x.detach().cpu().numpy() for slot, x in pairs})
            return [torch.from_numpy(output) for output in outputs]
        except Exception as error:
            raise CannotRunError(error) from error

    return run


def is_close(actual: Tensor, expected: Tensor) -> bool:
    """Whether they differ by no more than the order of float operations explains."""
    if actual.shape != expected.shape or not expected.numel():
        return actual.shape == expected.shape
    rounding = 20 * torch.finfo(expected.dtype).eps if expected.is_floating_point() else 0
    slack = max(_TOLERANCE, rounding) * float(expected.double().nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(actual.double(), expected.double(), rtol=0, atol=slack, equal_nan=True)


@dataclass
class Agreement:
    """How near the file's float outputs are to the module's, over all the batches that were added."""

    squared_error: float = 0.0
    squared_size: float = 0.0
    same: int = 0
    rows: int = 0

    def add(self, actual: list[Tensor], expected: list[Tensor]) -> None:
        """Count one batch. The largest entries are compared in the first output that has rows of several."""
        pairs = zip(actual, expected, strict=False)
        floats = [(x, y) for x, y in pairs if y.is_floating_point() and x.shape == y.shape]
        for x, y in floats:
            self.squared_error += float((x - y).where(y.isfinite(), 0).double().square().sum())
            self.squared_size += float(y.where(y.isfinite(), 0).double().square().sum())
        for x, y in [(x, y) for x, y in floats if y.ndim in (2, 3) and y.shape[-1] > 1][:1]:
            self.same += int((x.argmax(-1) == y.argmax(-1)).sum())
            self.rows += y[..., 0].numel()

    @property
    def error(self) -> float:
        """The norm of the differences over the norm of the module's outputs."""
        return math.sqrt(self.squared_error / (self.squared_size or 1))

    def __str__(self) -> str:
        text = f"its outputs differ from the module's by {self.error:.2%} of their norm"
        return (
            f"{text}, and the largest is the same in {self.same:,} of {self.rows:,} rows"
            if self.rows
            else text
        )
