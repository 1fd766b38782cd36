"""Run an ONNX model once, and compare it with PyTorch."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from lightning_admm.core.calls import Call

_TOLERANCE = 1e-3


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf.detach().cpu() for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    if actual.shape != expected.shape or not expected.numel():
        return actual.shape == expected.shape
    rounding = 20 * torch.finfo(expected.dtype).eps if expected.is_floating_point() else 0
    slack = max(_TOLERANCE, rounding) * float(expected.double().nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(actual.double(), expected.double(), rtol=0, atol=slack, equal_nan=True)


def check_in_runtime(data: bytes, call: Call, expected: Any) -> str | None:
    """What is wrong, if ONNX Runtime on the CPU does not give the expected outputs for this call."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    try:
        session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
        feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), _tensors(call), strict=True)}
        actual = [torch.from_numpy(output) for output in session.run(None, feed)]
    except Exception as error:  # its errors share no other base
        return f"ONNX Runtime cannot run this model on the CPU, where float32 has the most operators: {error}"
    if all(map(_is_close, actual, _tensors(expected))):
        return None
    return (
        "On the example, ONNX Runtime's outputs are not PyTorch's. Look for random numbers or changing state "
        "in forward before you use the file."
    )
