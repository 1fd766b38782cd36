"""Replace an ONNX graph's weights that lie on a grid by packed codes, and the nodes that unpack them."""

from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from lightning_admm.constraints.quantized import GridForm, QuantizedTensor
from lightning_admm.constraints.tensors import Layout, from_runs, to_runs, widen
from lightning_admm.storage.bits import pack_digits
from lightning_admm.storage.elements import tensor_from
from lightning_admm.storage.grid import find_grid
from lightning_admm.storage.views import block_shape

_INTEGERS = {2: TensorProto.INT2, 4: TensorProto.INT4, 8: TensorProto.INT8, 16: TensorProto.INT16}
_FLOATS = {
    TensorProto.FLOAT: torch.float32,
    TensorProto.DOUBLE: torch.float64,
    TensorProto.FLOAT16: torch.float16,
    TensorProto.BFLOAT16: torch.bfloat16,
}


def _width(codes: Tensor, narrowest: int = 2) -> int | None:
    """The bits of the narrowest signed type that holds these codes."""
    low, high = int(codes.min()), int(codes.max())
    return next(
        (bits for bits in _INTEGERS if bits >= narrowest and max(-low, high + 1) <= 1 << bits - 1), None
    )


class _Chain:
    """Nodes that each take the result of the one before, and the constants they need."""

    def __init__(self, name: str, codes: Tensor, bits: int) -> None:
        digits = codes.flatten().numpy().astype(np.int32) & ((1 << bits) - 1)
        data = pack_digits(digits, 1 << bits)
        self.name, self.nodes = name, list[onnx.NodeProto]()
        self.constants = [
            TensorProto(name=f"{name}/codes", data_type=_INTEGERS[bits], dims=codes.shape, raw_data=data)
        ]

    def then(self, operator: str, *operands: Any, **attributes: Any) -> None:
        inputs = [self.nodes[-1].output[0] if self.nodes else self.constants[0].name]
        for operand in operands:
            inputs.append(f"{self.name}/{len(self.constants)}")
            self.constants.append(numpy_helper.from_array(np.asarray(operand), inputs[-1]))
        self.nodes.append(
            helper.make_node(operator, inputs, [f"{self.name}/node{len(self.nodes)}"], **attributes)
        )


def _unpacking(weight: TensorProto, layout: Layout, grid: QuantizedTensor, narrowest: int) -> _Chain | None:
    """The chain that gives the weight bit for bit.

    The scales come in by a Mul of their own. As DequantizeLinear's they would let ONNX Runtime fuse
    it with a MatMul into a kernel that rounds the activations, and so changes the outputs.
    """
    shape, (outputs, inputs, kernel) = list(weight.dims), block_shape(grid.codes.shape)
    is_simple = len(grid.steps) in (1, outputs) and layout.groups == 1 and not layout.inputs
    runs = to_runs(grid.codes, grid.group).masked_fill(grid.steps == 0, 1)
    in_place = layout.unswap(from_runs(runs, grid.codes.shape))
    codes = in_place if is_simple else runs
    # Odd codes 2q + 1 need one bit less as q.
    is_halved = bool((in_place & 1).all()) and _width(codes >> 1) != _width(codes)
    codes = codes >> 1 if is_halved else codes
    if (bits := _width(codes, narrowest)) is None:
        return None
    chain = _Chain(weight.name, codes, bits)
    chain.then("DequantizeLinear", np.float32(1 + is_halved))
    if is_halved:
        chain.then("Add", np.float32(1))
    if weight.data_type == TensorProto.DOUBLE:
        chain.then("Cast", to=TensorProto.DOUBLE)
    scales = widen(grid.steps).numpy()
    if is_simple:
        chain.then("Mul", scales.reshape([-1 if i == layout.transposed else 1 for i in range(len(shape))]))
    else:
        chain.then("Mul", scales)
        chain.then("Reshape", np.array([outputs, -1], np.int64))
        chain.then("Slice", *np.array([[0], [inputs * kernel], [1]], np.int64))
        if layout.inputs:
            chain.then("Reshape", np.array([shape[axis] for axis in layout.order], np.int64))
            chain.then("Transpose", perm=np.argsort(layout.order).tolist())
        elif layout.transposed:
            chain.then("Reshape", np.array([layout.groups, -1, inputs, kernel], np.int64))
            chain.then("Transpose", perm=[0, 2, 1, 3])
        chain.then("Reshape", np.array(shape, np.int64))
    if weight.data_type in (TensorProto.FLOAT16, TensorProto.BFLOAT16):
        chain.then("Cast", to=weight.data_type)
    chain.nodes[-1].output[0] = weight.name
    return chain


def pack_weights(graph: onnx.GraphProto, known: dict[str, GridForm], narrowest: int = 2) -> list[int]:
    """Change the graph in place, and give the ONNX type of each weight that is now packed."""
    chains = []
    for index, weight in reversed(list(enumerate(graph.initializer))):
        if weight.data_type not in _FLOATS or not weight.dims or not weight.raw_data:
            continue
        values = tensor_from(bytearray(weight.raw_data), _FLOATS[weight.data_type]).view(*weight.dims) + 0.0
        grid = find_grid(values, known.get(weight.name))
        chain = _unpacking(weight, *grid, narrowest) if grid else None
        is_smaller = chain and sum(constant.ByteSize() for constant in chain.constants) < values.nbytes
        if chain and is_smaller and (values.ndim > 1 or values.unique().numel() > 1):
            chains.append(chain)
            del graph.initializer[index]
    nodes = [node for chain in chains for node in chain.nodes] + list(graph.node)
    del graph.node[:]
    graph.node.extend(nodes)
    graph.initializer.extend(constant for chain in chains for constant in chain.constants)
    return [chain.constants[0].data_type for chain in chains]
