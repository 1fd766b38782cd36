"""Store a weight as packed codes, with nodes that ONNX Runtime turns into floats once, at load.

They start with a Cast. The runtime folds no DequantizeLinear, and would run one in every call.
"""

import numpy as np
import onnx_ir as ir
from torch import Tensor

from lightning_admm.constraints.tensors import to_runs, widen
from lightning_admm.export.onnx.graph import Builder, replace
from lightning_admm.export.onnx.weights import Digits, Weight
from lightning_admm.storage.views import block_shape

INTEGERS = {2: ir.DataType.INT2, 4: ir.DataType.INT4, 8: ir.DataType.INT8, 16: ir.DataType.INT16}


def stored_codes(build: Builder, codes: Tensor, bits: int, to: ir.DataType, name: str | None) -> ir.Value:
    """Signed integers that take this many bits in the file, as the type `to`."""
    stored = build.constant(codes.numpy().astype(INTEGERS[bits].numpy()), name)
    return stored if to == INTEGERS[bits] else build.node("Cast", stored, to=to)


def stored_steps(build: Builder, steps: Tensor) -> ir.Value:
    """Steps in at least single precision, which the file holds in half precision where that is exact."""
    exact = widen(steps).numpy()
    for kind in (ir.DataType.FLOAT16, ir.DataType.BFLOAT16):
        with np.errstate(over="ignore"):
            narrow = exact.astype(kind.numpy())
        if exact.size > 16 and np.array_equal(narrow.astype(exact.dtype), exact):
            return build.node("Cast", narrow, to=ir.DataType.from_numpy(exact.dtype))
    return build.constant(exact)


def unpack_at_load(build: Builder, weight: Weight) -> bool:
    """Replace the weight bit for bit, unless that saves no bytes."""
    value, layout, grid = weight.value, weight.layout, weight.grid
    assert value.const_value is not None
    form, steps = Digits.of(grid, tuple(INTEGERS)), widen(grid.steps)
    if not form or form.digits.numel() * form.bits / 8 + steps.nbytes + 64 >= value.const_value.nbytes:
        return False
    shape, (outputs, inputs, kernel) = value.const_value.shape.numpy(), block_shape(grid.codes.shape)
    is_simple = len(steps) in (1, outputs) and layout.groups == 1 and not layout.inputs
    columns = [-1 if axis == layout.transposed else 1 for axis in range(len(shape))] if is_simple else [-1, 1]
    digits = layout.unswap(form.digits) if is_simple else to_runs(form.digits, grid.group)
    one = steps.numpy().dtype.type(1)
    kind = ir.DataType.from_numpy(one.dtype)

    result = stored_codes(build, digits, form.bits, kind, f"{value.name}/codes")
    if form.is_odd:
        result = build.node("Add", build.node("Mul", result, 2 * one), one)
    if form.zero_points is not None:
        zero_points = stored_codes(build, form.zero_points.reshape(columns), form.bits, kind, None)
        result = build.node("Sub", result, zero_points)
    result = build.node("Mul", result, stored_steps(build, steps.reshape(columns)))
    if not is_simple:
        result = build.node(
            "Slice", build.node("Reshape", result, [outputs, -1]), [0], [inputs * kernel], [1]
        )
        if layout.inputs:
            result = build.node("Reshape", result, [shape[axis] for axis in layout.order])
            result = build.node("Transpose", result, perm=np.argsort(layout.order).tolist())
        elif layout.transposed:
            result = build.node("Reshape", result, [layout.groups, -1, inputs, kernel])
            result = build.node("Transpose", result, perm=[0, 2, 1, 3])
        result = build.node("Reshape", result, shape)
    replace(value, result if value.dtype == kind else build.node("Cast", result, to=value.dtype))
    return True
