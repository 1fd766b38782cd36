"""llm-compressor's SparseGPT and GPTQ on GPT-2, a block at a time as in its sequential pipeline.

The Hessians, the observers and the solvers are its own. Only the walk over the blocks is written here.
"""

from collections.abc import Callable

import torch
from compressed_tensors.quantization import QuantizationArgs
from llmcompressor.modifiers.gptq.gptq_quantize import quantize_weight
from llmcompressor.modifiers.pruning.sparsegpt.sgpt_sparsify import accumulate_hessian, sparsify_weight
from llmcompressor.observers import Observer
from torch import Tensor, nn
from transformers import Conv1D

Solver = Callable[[Conv1D, Tensor], Tensor]


def sparse_gpt(sparsity: float, n: int = 0, m: int = 0) -> Solver:
    return lambda layer, hessian: sparsify_weight(layer, {layer: hessian}, sparsity, n, m, 128, 0.01, False)[
        1
    ]


def gptq(bits: int, **search: float) -> Solver:
    """A scale and a zero point per channel, searched for the least squared error, in activation order."""

    def solve(layer: Conv1D, hessian: Tensor) -> Tensor:
        args = QuantizationArgs(num_bits=bits, symmetric=False, strategy="channel", actorder="weight")
        weight = layer.weight.T.contiguous()
        observer = Observer.load_from_registry("memoryless_mse", base_name="weight", args=args, **search)
        found = observer(weight).get_qparams()
        stacked = (value[None] for value in (weight, hessian, found["scale"], found["zero_point"]))
        return quantize_weight(*stacked, None, args)[0][0].T

    return solve


@torch.no_grad()
def block_by_block(model: nn.Module, batches: list[Tensor], solve: Solver) -> None:
    body, moments = model.transformer, {}

    def record(layer: Conv1D, inputs: tuple[Tensor]) -> None:
        moments[layer] = accumulate_hessian(inputs[0], layer, *moments[layer])

    states = [body.wte(batch) + body.wpe.weight[: batch.shape[1]] for batch in batches]
    for block in body.h:
        layers = [module for module in block.modules() if isinstance(module, Conv1D)]
        moments.update({layer: (torch.zeros(layer.nx, layer.nx), 0) for layer in layers})
        hooks = [layer.register_forward_pre_hook(record) for layer in layers]
        for state in states:
            block(state)
        for layer, hook in zip(layers, hooks, strict=True):
            hook.remove()
            layer.weight.copy_(solve(layer, moments.pop(layer)[0]))
        if block is not body.h[-1]:
            states = [block(state) for state in states]


def check_walk(model: nn.Module, tokens: Tensor) -> None:
    """A block that is called by itself must still be causal."""
    body = model.transformer
    state = body.wte(tokens) + body.wpe.weight[: tokens.shape[1]]
    for block in body.h:
        state = block(state)
    torch.testing.assert_close(body.ln_f(state), body(tokens).last_hidden_state, atol=1e-3, rtol=1e-3)
