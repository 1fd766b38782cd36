"""Linear layers as ONNX Runtime's MatMulNBits, wherever that is no slower than floats.

The kernel wins by reading fewer bytes, so it needs large weights and few rows. The limits here were measured
with AVX2, which has the slowest integer products of today's processors.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx_ir as ir
from torch import Tensor
from torch.nn.functional import pad

from lightning_admm.constraints.quantized import QuantizedTensor
from lightning_admm.export.onnx.graph import MICROSOFT, Builder, replace
from lightning_admm.export.onnx.unpacking import stored_steps
from lightning_admm.export.onnx.weights import Digits, Layer, Weight

SMALLEST_LAYER = 512 * 512
"""With fewer weights in a model's typical layer, floats stay in the cache and are as fast."""

FEW_ROWS = 8
"""Up to this many rows, the kernel beats floats at every width."""

LARGE_LAYER = {2: 2048 * 2048, 4: 700_000, 8: math.inf}
"""From this typical size on, the kernel of each width keeps up with floats at any number of rows."""

# Level 4 rounds each block of the input to 8 bits. At the exact levels, the kernel is slower than floats.
_ACCURACY_LEVEL = 4
_BLOCKS = (128, 64, 32, 16)


@dataclass(frozen=True, eq=False)
class _Blocks:
    """A weight with a row for each output, cut into blocks that each have one step."""

    weight: Weight
    axis: int
    grid: QuantizedTensor
    form: Digits
    size: int

    @classmethod
    def of(cls, layer: Layer) -> "_Blocks | None":
        grid = layer.weight.matrix(layer.axis)
        if grid is None or not (form := Digits.of(grid, (2, 4, 8))):
            return None
        inputs = grid.codes.shape[1]
        run, is_whole = min(grid.group or inputs, inputs), len(grid.steps) == len(grid.codes)
        sizes = [size for size in _BLOCKS if run % size == 0 and (size > 16 or not is_whole)]
        size = sizes[0] if sizes else 32 if is_whole else None
        is_slow = size == 16 and form.bits != 4
        if size is None or is_slow or (form.is_odd and not is_whole and inputs % run):
            return None
        return cls(layer.weight, layer.axis, grid, form, size)

    @property
    def shape(self) -> tuple[int, int]:
        outputs, inputs = self.grid.codes.shape
        return outputs, inputs

    @property
    def count(self) -> int:
        """The blocks of a row."""
        return -(-self.shape[1] // self.size)

    @property
    def owners(self) -> np.ndarray:
        """The run of a row that each of its blocks lies in."""
        return np.arange(self.count) * self.size // (self.grid.group or self.shape[1])


def _bytes_of(digits: Tensor, bits: int, length: int) -> np.ndarray:
    """Rows of signed digits, padded to this length, as unsigned ones in bytes with the first lowest."""
    per_byte = 8 // bits
    padded = pad(digits, (0, length + -length % per_byte - digits.shape[1])).numpy()
    unsigned = (padded + (1 << bits - 1)).astype(np.uint8)
    return np.bitwise_or.reduce([unsigned[:, at::per_byte] << bits * at for at in range(per_byte)])


class _Operands:
    """One weight's constants. The floats come from the same bytes, so a tied weight is stored once."""

    def __init__(self, build: Builder, blocks: _Blocks) -> None:
        self.build, self.blocks = build, blocks
        form, outputs, name = blocks.form, blocks.shape[0], blocks.weight.value.name
        codes = _bytes_of(form.digits, form.bits, blocks.count * blocks.size)
        self.codes = build.constant(codes.reshape(outputs, blocks.count, -1), f"{name}/codes")
        self.steps = stored_steps(build, steps := blocks.grid.steps.reshape(outputs, -1))
        self.scales = self.steps
        if steps.shape[1] != blocks.count:
            self.scales = build.node("Gather", self.steps, blocks.owners, axis=1)
        if form.is_odd:
            self.scales = build.node("Mul", self.scales, np.float32(2))
        self.zero_points = None
        if form.zero_points is not None:
            each = form.zero_points.reshape(outputs, -1)[:, blocks.owners.tolist()]
            self.zero_points = build.constant(_bytes_of(each, form.bits, blocks.count), f"{name}/zero_points")
        self.floats = self._floats()

    def _digits(self, packed: ir.Value) -> ir.Value:
        """The signed digits of each row, from a table of what each byte holds."""
        bits, node = self.blocks.form.bits, self.build.node
        table = (np.arange(256)[:, None] >> np.arange(0, 8, bits) & (1 << bits) - 1) - (1 << bits - 1)
        digits = node("Gather", table.astype(np.float32), node("Cast", packed, to=ir.DataType.INT32))
        return node("Reshape", digits, [self.blocks.shape[0], -1])

    def _floats(self) -> ir.Value:
        """The weight as it was stored, bit for bit. If nothing uses it, it does not reach the file."""
        blocks, node = self.blocks, self.build.node
        codes = node("Reshape", self._digits(self.codes), [0, blocks.count, -1])
        if self.zero_points is not None:
            zero_points = node("Slice", self._digits(self.zero_points), [0], [blocks.count], [1])
            codes = node("Sub", codes, node("Unsqueeze", zero_points, [2]))
        if blocks.form.is_odd:
            codes = node("Add", codes, np.float32(0.5))
        rows = node("Reshape", node("Mul", codes, node("Unsqueeze", self.scales, [2])), [0, -1])
        rows = node("Slice", rows, [0], [blocks.shape[1]], [1])
        return node("Transpose", rows, perm=[1, 0]) if blocks.axis else rows

    def kernel(self, layer: Layer, into: ir.Graph | None = None) -> ir.Value:
        """The layer's output from the integer kernel."""
        blocks, (outputs, inputs) = self.blocks, self.blocks.shape
        operands = [layer.input, self.codes, self.scales, self.zero_points, None, layer.bias]
        settings: dict[str, Any] = {
            "K": inputs,
            "N": outputs,
            "bits": blocks.form.bits,
            "block_size": blocks.size,
        }
        settings |= {"accuracy_level": _ACCURACY_LEVEL, "domain": MICROSOFT}
        result = self.build.node("MatMulNBits", *operands, into=into, **settings)
        return (
            self.build.node("Add", result, self._offset(layer, into), into=into)
            if blocks.form.is_odd
            else result
        )

    def _offset(self, layer: Layer, into: ir.Graph | None) -> ir.Value:
        """What the 1 in the codes 2q + 1 adds: each run's step times the sum of its inputs."""
        node, (outputs, inputs) = self.build.node, self.blocks.shape
        runs, kept = len(self.blocks.grid.steps) // outputs, [0] * (len(layer.input.shape or ()) - 1)
        cut = node("Reshape", layer.input, [*kept, runs, inputs // runs], into=into)
        sums = node("ReduceSum", cut, [-1], keepdims=0, into=into)
        return node("MatMul", sums, node("Transpose", self.steps, perm=[1, 0]), into=into)

    def in_floats(self, layer: Layer, into: ir.Graph) -> ir.Value:
        """The layer's output from the unpacked weight."""
        node, value = self.build.node, self.blocks.weight.value
        matrix = value if layer.axis else node("Transpose", value, perm=[1, 0])
        if len(layer.input.shape or ()) == 2:
            return node("Gemm", layer.input, matrix, layer.bias, into=into)
        result = node("MatMul", layer.input, matrix, into=into)
        return result if layer.bias is None else node("Add", result, layer.bias, into=into)

    def by_rows(self, layer: Layer) -> ir.Value:
        """The layer's output from the kernel in a call with few rows, and from floats in any other."""
        branches = {}
        for name, compute in (("then_branch", self.kernel), ("else_branch", self.in_floats)):
            branches[name] = branch = ir.Graph([], [], nodes=[], name=name)
            branch.outputs.append(compute(layer, branch))
            branch.outputs[0].type = ir.TensorType(ir.DataType.FLOAT)
        size = self.build.node("Size", layer.input)
        is_few = self.build.node("LessOrEqual", size, np.int64(FEW_ROWS * self.blocks.shape[1]))
        return self.build.node("If", is_few, **branches)


def use_kernels(build: Builder, layers: list[Layer]) -> list[Weight]:
    """Put the kernel in for the linear layers that gain by it, and give the weights that it now stores."""
    found = {
        layer: _Blocks.of(layer) for layer in layers if layer.is_linear and layer.input.shape is not None
    }
    fitting = {layer: blocks for layer, blocks in found.items() if blocks}
    sizes = [math.prod(blocks.shape) for blocks in fitting.values()]
    typical = sum(size * size for size in sizes) / max(sum(sizes), 1)
    stored: dict[Weight, _Operands] = {}
    for layer, blocks in fitting.items() if typical >= SMALLEST_LAYER else ():
        leading = list(layer.input.shape or ())[:-1]
        fixed = [length for length in leading if isinstance(length, int)]
        keeps_up = typical >= LARGE_LAYER[blocks.form.bits] and not blocks.form.is_odd and blocks.size > 16
        if keeps_up or math.prod(fixed) <= FEW_ROWS:
            operands = stored.get(layer.weight) or stored.setdefault(layer.weight, _Operands(build, blocks))
            if operands.blocks.axis == layer.axis:
                is_settled = keeps_up or len(fixed) == len(leading)
                replace(layer.output, operands.kernel(layer) if is_settled else operands.by_rows(layer))
    for weight, operands in stored.items():
        replace(weight.value, operands.floats)
    return list(stored)
