"""8-bit activations, as QuantizeLinear and DequantizeLinear nodes that ONNX Runtime fuses into kernels.

A convolution is fused only if its output is quantized too. A linear layer needs only its input to be.

Without VNNI, x86 adds two products of a uint8 and an int8 in 16 bits, which 8-bit codes overflow. So the
input of such a convolution has its range in the lower half of its codes. Other such layers get unsigned
weights, whose kernel is safe but slower.

Folding a BatchNorm changes no code: a negative γ gives a negative step.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import onnx_ir as ir
from torch import Tensor

from lightning_admm.export.onnx.graph import Builder, array_of, replace, sole_consumer
from lightning_admm.export.onnx.ranges import Feeds, histograms
from lightning_admm.export.onnx.unpacking import INTEGERS, stored_codes
from lightning_admm.export.onnx.weights import Layer, signed_bits

_Grid = tuple[np.float32, np.uint8]

_JOINS = ("Add", "Concat")
_LARGEST_BIAS = 2**30


@dataclass(frozen=True, eq=False)
class _IntegerLayer:
    """A layer with a step for each output, whose `output` is that of any BatchNorm that was folded in."""

    layer: Layer
    codes: Tensor
    steps: np.ndarray
    bias: np.ndarray | None
    output: ir.Value

    @classmethod
    def of(cls, layer: Layer) -> "_IntegerLayer | None":
        grid = layer.weight.matrix(layer.axis)
        if grid is None or len(grid.steps) != len(grid.codes) or signed_bits(grid.codes) > 8:
            return None
        steps, bias = grid.steps.numpy()[:, 0].astype(np.float64), array_of(layer.bias)
        norm = sole_consumer(layer.output, "BatchNormalization")
        statistics = [x for x in map(array_of, norm.inputs[1:] if norm else []) if x is not None]
        if norm is None or len(statistics) != 4 or layer.node.op_type == "MatMul":
            return cls(layer, grid.codes, steps, bias, layer.output)
        # A step takes the sign of its gain, so that no code changes.
        gamma, beta, mean, variance = np.array(statistics, np.float64)
        gain = gamma / np.sqrt(variance + norm.attributes.get_float("epsilon", 1e-5))
        return cls(
            layer,
            grid.codes,
            steps * gain,
            beta + gain * ((0 if bias is None else bias) - mean),
            norm.outputs[0],
        )

    def rebuild(self, build: Builder, quantized: ir.Value, grid: _Grid, is_halved: bool) -> ir.Value:
        """The output from the input's codes on this grid."""
        layer, bias = self.layer, np.zeros_like(self.steps) if self.bias is None else self.bias
        # The bias is an int32 in units of the scale times the step, so a step of zero must be merely tiny.
        least = np.maximum(np.abs(bias) / (float(grid[0]) * _LARGEST_BIAS), 1e-20)
        steps = np.where(np.abs(self.steps) < least, least, self.steps).astype(np.float32)
        (codes, zero_points), units = self._codes(build, self.may_overflow and not is_halved), grid[0] * steps
        # The runtime would turn a MatMul and its bias into a Gemm itself, and then fail to fuse that.
        is_stack = layer.node.op_type == "MatMul"
        rows = build.node("Reshape", quantized, [-1, self.codes.shape[1]]) if is_stack else quantized
        operands = (
            build.node("DequantizeLinear", rows, *grid),
            build.node("DequantizeLinear", codes, steps, zero_points, axis=0),
            build.node("DequantizeLinear", np.rint(bias / units).astype(np.int32), units, axis=0),
        )
        if not layer.is_linear:
            return build.node("Conv", *operands, **layer.node.attributes)  # type: ignore[arg-type]
        result = build.node("Gemm", *operands, transB=1)
        if not is_stack:
            return result
        shape = build.node("Concat", build.node("Shape", quantized, end=-1), [len(steps)], axis=0)
        return build.node("Reshape", result, shape)

    @property
    def may_overflow(self) -> bool:
        """Whether two products with full 8-bit inputs can pass 16 bits. The depthwise kernel adds in 32."""
        is_depthwise = (
            self.codes.shape[1] == 1 and self.layer.node.attributes.get_int("group", 1) == len(self.codes) > 1
        )
        return signed_bits(self.codes) == 8 and not is_depthwise

    def _codes(self, build: Builder, is_unsigned: bool) -> tuple[ir.Value, np.ndarray]:
        """The codes and their zero points. Unsigned ones are shifted at load."""
        bits = next(width for width in INTEGERS if signed_bits(self.codes) <= width)
        stored = partial(stored_codes, build, self.codes, bits, name=f"{self.layer.weight.value.name}/codes")
        if not is_unsigned:
            return stored(to=ir.DataType.INT8), np.zeros(len(self.codes), np.int8)
        shifted = build.node("Add", stored(to=ir.DataType.INT32), np.int32(128))
        return build.node("Cast", shifted, to=ir.DataType.UINT8), np.full(len(self.codes), 128, np.uint8)


def _activated(value: ir.Value) -> ir.Value:
    """The value after a ReLU or a clip, which the runtime leaves to the quantizer's own limits."""
    node = sole_consumer(value, "Relu", "Clip")
    return node.outputs[0] if node and node.inputs[0] is value else value


def _kept_in_integers(graph: ir.Graph, layers: list[_IntegerLayer]) -> dict[ir.Value, ir.Value]:
    """What convolutions give, and sums, joins and poolings of that, each with the value whose grid it has."""
    kept = {value: value for value in (_activated(x.output) for x in layers if not x.layer.is_linear)}
    wanted = {x.layer.input for x in layers if not x.layer.is_linear}
    for node in graph:
        if node.op_type == "MaxPool" and node.inputs[0] in kept and len(node.outputs) == 1:
            kept[node.outputs[0]] = kept[node.inputs[0]]
        elif node.op_type in _JOINS and all(value in kept for value in node.inputs):
            kept[_activated(node.outputs[0])] = _activated(node.outputs[0])
        elif node.outputs[0] in wanted:
            kept.setdefault(node.outputs[0], node.outputs[0])
    return kept


def _quantized(build: Builder, value: ir.Value, grid: _Grid, is_kept: bool) -> ir.Value:
    """The value's codes. If it is kept in integers, all who use it get it from those."""
    codes = build.node("QuantizeLinear", None, *grid)
    if is_kept:
        replace(value, build.node("DequantizeLinear", codes, *grid))
    codes.producer().replace_input_with(0, value)  # type: ignore[union-attr]
    return codes


def quantize_activations(model: ir.Model, build: Builder, layers: list[Layer], feeds: Feeds) -> list[Layer]:
    """Rebuild the layers that have one step for each output and codes of 8 bits at most, and give those."""
    chosen = list(filter(None, map(_IntegerLayer.of, layers)))
    if not chosen:
        return []
    kept = _kept_in_integers(model.graph, chosen)
    sources = {x.layer.input: x.layer.input for x in chosen} | kept
    found = histograms(model, list(dict.fromkeys(sources.values())), feeds)
    halved = {sources[x.layer.input] for x in chosen if x.may_overflow and not x.layer.is_linear}
    # The runtime fuses a clip only if the whole grid lies within it.
    halved -= {node.outputs[0] for node in model.graph if node.op_type == "Clip"}
    grids = {value: found[source].grid(127 if source in halved else 255) for value, source in sources.items()}
    inputs = [each.layer.input for each in chosen]
    codes = {value: _quantized(build, value, grid, value in kept) for value, grid in grids.items()}
    for each, value in zip(chosen, inputs, strict=True):
        replace(each.output, each.rebuild(build, codes[value], grids[value], sources[value] in halved))
    return [each.layer for each in chosen]
