"""llm-compressor's GPTQ, AWQ and SparseGPT.

Its `oneshot` runs the language model. It takes no other kind, so the image models' blocks are fed here,
with the same events to the same modifiers as in its sequential pipeline.
"""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import torch
from compressed_tensors.quantization import QuantizationArgs, QuantizationScheme, fake_quantize
from llmcompressor import oneshot
from llmcompressor.core import LifecycleCallbacks, create_session
from llmcompressor.modifiers import Modifier
from llmcompressor.modifiers.utils.hooks import HooksMixin
from llmcompressor.pipelines.cache import IntermediatesCache
from llmcompressor.utils.helpers import DisableQuantization
from torch.utils.data import DataLoader

from benchmarks.pretrained.one_shot import Photos
from benchmarks.pretrained.peers.unfolded import as_linear
from benchmarks.pretrained.task import Job


def _scheme(job: Job, names: list[str], observer: str, **search: float) -> dict[str, QuantizationScheme]:
    scale = job.constraint.scale
    weights = QuantizationArgs(
        num_bits=job.constraint.bits,
        symmetric=True,
        **({"strategy": "channel"} if scale == "channel" else {"strategy": "group", "group_size": scale}),
        observer={"minmax": "memoryless_minmax", "mse": "memoryless_mse", "imatrix": "imatrix_mse"}[observer],
        observer_kwargs=search,
    )
    return {"weights": QuantizationScheme(targets=names, weights=weights)}


def gptq(job: Job, *, observer: str = "imatrix", damping: float = 0.01, **search: float) -> None:
    """In activation order. `search` goes to the observer, which chooses the steps."""
    from llmcompressor.modifiers.gptq import GPTQModifier

    def recipe(names: list[str]) -> list[Modifier]:
        scheme = _scheme(job, names, observer, **search)
        return [GPTQModifier(config_groups=scheme, actorder="static", dampening_frac=damping)]

    _apply(job, recipe)


def awq(job: Job, *, observer: str = "minmax", points: int = 20) -> None:
    from llmcompressor.modifiers.quantization import QuantizationModifier
    from llmcompressor.modifiers.transform.awq import AWQModifier

    def recipe(names: list[str]) -> list[Modifier]:
        return [AWQModifier(n_grid=points), QuantizationModifier(config_groups=_scheme(job, names, observer))]

    with patch.object(IntermediatesCache, "pin_memory"):  # which fails without a GPU
        _apply(job, recipe)
    for layer in job.layers.values():  # this recipe leaves the rounding to the export
        grid = layer.weight_scale, layer.weight_zero_point, layer.quantization_scheme.weights
        layer.weight.data.copy_(fake_quantize(layer.weight, *grid))


def sparse_gpt(job: Job, *, damping: float = 0.01) -> None:
    """Needs llm-compressor 0.14, the last that has it."""
    from llmcompressor.modifiers.pruning import SparseGPTModifier

    options: dict[str, Any] = {"sparsity": 0.5, "mask_structure": "2:4", "dampening_frac": damping}
    _apply(job, lambda names: [SparseGPTModifier(targets=names, **options)])


@torch.no_grad()
def _apply(job: Job, recipe: Callable[[list[str]], list[Modifier]]) -> None:
    if not isinstance(job.task, Photos):
        loader = DataLoader(job.calibration, batch_size=None)
        oneshot(job.model, recipe=recipe(list(job.layers)), dataset=loader, pipeline="sequential")
        return
    blocks = job.task.blocks(job.model)
    states = [job.task.stem(job.model, batch["x"]) for batch in job.calibration]
    with as_linear(job.model, job.layers) as names, create_session() as session:
        kinds = [type(blocks[0]).__name__]
        session.initialize(model=job.model, recipe=recipe(names), start=-1, sequential_targets=kinds)
        LifecycleCallbacks.calibration_start()
        with DisableQuantization(job.model):
            for block in blocks:
                for state in states:
                    block(state)
                LifecycleCallbacks.sequential_epoch_end(list(block.modules()))
                with HooksMixin.disable_hooks():
                    states = [block(state) for state in states]
            LifecycleCallbacks.calibration_end()
        session.finalize()
