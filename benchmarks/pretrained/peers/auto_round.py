"""AutoRound, in float32 and without compilation, which suit a CPU.

Its own pipeline runs the language model. The image models' blocks go one by one to its `quantize_block`.
"""

import gc
from typing import Any

import torch
from auto_round import AutoRound
from torch import Tensor, nn
from transformers import AutoTokenizer, PretrainedConfig

from benchmarks.pretrained.one_shot import Photos
from benchmarks.pretrained.peers.unfolded import as_linear
from benchmarks.pretrained.task import Job


class OneBlock(nn.Module):
    """As much of a language model as `AutoRound` looks at."""

    dtype, name_or_path = torch.float32, ""

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.layers, self.config = nn.ModuleList([Block(block)]), PretrainedConfig()


class Block(nn.Module):
    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, hidden_states: Tensor, **_: Any) -> Tensor:
        return self.inner(hidden_states).contiguous()  # its loss at 3 bits takes a view


def auto_round(job: Job, *, iters: int = 200, batch: int = 8, **options: Any) -> None:
    """`options` are `AutoRound`'s own, such as `lr`."""
    gc.freeze()  # it collects garbage several times a block, and what was loaded before is not its cost
    scale = job.constraint.scale
    options |= {"bits": job.constraint.bits, "group_size": -1 if scale == "channel" else scale, "sym": True}
    options |= {"iters": iters, "batch_size": batch, "seed": job.seed}
    options |= {"device_map": "cpu", "amp": False, "enable_torch_compile": False, "scale_dtype": "fp32"}
    if isinstance(job.task, Photos):
        _by_block(job, options)
        return
    rows = [row for batch in job.calibration for row in batch["input_ids"].split(1)]
    tokenizer = AutoTokenizer.from_pretrained(job.task.checkpoint)
    sizes = {"nsamples": len(rows), "seqlen": job.task.context}
    AutoRound(job.model, tokenizer, dataset=rows, **sizes, **options).quantize()


def _by_block(job: Job, options: dict[str, Any]) -> None:
    with torch.no_grad():
        dense = [row for batch in job.calibration for row in job.task.stem(job.model, batch["x"]).split(1)]
    quantized = None
    with as_linear(job.model, job.layers):
        for block in job.task.blocks(job.model):
            holder = OneBlock(block)
            tuner = AutoRound(holder, tokenizer="", nsamples=len(dense), **options)
            tuner.post_init()
            tuner.alg_composer.prepare_run()  # or `quantize_block` would ignore `enable_alg_ext`
            calls = [(((state,), {}),) for state in dense]
            quantized, dense = tuner.quantize_block(holder.layers[0], calls, quantized, auto_offload=False)
