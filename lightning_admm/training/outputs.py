"""How far apart two sets of weights are at the model's outputs, on recorded batches."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from lightning_admm.constraints.tensors import widen
from lightning_admm.core import shards
from lightning_admm.core.calls import evaluating
from lightning_admm.core.randomness import seed_all
from lightning_admm.oneshot.capture.traces import output_tensors
from lightning_admm.training import snapshots
from lightning_admm.training.batches import Batch, modules_in
from lightning_admm.training.recording import Recorder
from lightning_admm.training.statistics import normalizations

_BATCHES = 4
_MOST_ENTRIES = 1 << 18

Outputs = list[list[Tensor]]
"""For each batch, each output as a matrix on the CPU. Its rows are samples or positions."""


def predictions(batch: Batch) -> Any:
    """The outputs that a batch's loss depends on. If those are only losses, the last layer's stand in."""
    latest: list[Any] = [None]

    def note(_: nn.Module, __: Any, output: Any) -> None:
        latest[0] = output

    layers = [m for m in modules_in([batch]) if m._parameters and not (m._modules or _is_scripted(m))]
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(note))
        outputs = batch.run(only_used=True)
    return outputs if any(tensor.ndim and tensor.numel() for tensor in output_tensors(outputs)) else latest[0]


def _is_scripted(module: nn.Module) -> bool:
    return isinstance(module, torch.jit.ScriptModule)


def _matrices(outputs: Any) -> list[Tensor]:
    tensors = (t for t in output_tensors(outputs) if t.ndim and t.numel())
    matrices = (t.detach().reshape(-1, t.shape[-1] if t.ndim > 1 else 1) for t in tensors)
    return [widen(m[:: math.ceil(m.numel() / _MOST_ENTRIES)]).to("cpu", copy=True) for m in matrices]


def squared_error(outputs: Outputs, reference: Outputs, *, rescaled: bool = False) -> float | None:
    """The mean squared difference as a share of the reference's variance, for the output where it is largest.

    Outputs whose shapes depend on the weights, as a detector's boxes do, cannot be compared. If `rescaled`,
    each output first gets the shift and the positive factor that suit it best.
    """
    pairs: dict[tuple[int, int], list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for own, expected in zip(outputs, reference, strict=True):
        for place, (x, y) in enumerate(zip(own, expected, strict=False)):
            if x.shape == y.shape:
                pairs[place, y.shape[1]].append((x.where(y.isfinite(), 0), y.nan_to_num(0.0, 0.0, 0.0)))
    errors: dict[int, float] = defaultdict(float)
    variances: dict[int, float] = defaultdict(float)
    for (place, _), alike in pairs.items():
        x, y = (torch.cat(side).double() for side in zip(*alike, strict=True))
        if rescaled:
            x, y = _centred(x), _centred(y)
            x *= ((x * y).sum() / x.square().sum()).nan_to_num().clamp_min(0)
        errors[place] += float((x - y).square().sum().nan_to_num(math.inf, math.inf))
        variances[place] += float(_centred(y).square().sum())
    return max((errors[place] / total for place, total in variances.items() if total > 0), default=None)


def _centred(matrix: Tensor) -> Tensor:
    return matrix - matrix.mean(0 if len(matrix) > 1 else 1, keepdim=True)


def distances(
    recorder: Recorder,
    reference: Mapping[str, Tensor],
    others: Sequence[Mapping[str, Tensor]],
    *,
    batches: int = _BATCHES,
    rescaled: bool = False,
) -> list[float] | None:
    """The `squared_error` of each of the others, as a mean over the ranks, which must all ask.

    Args:
        recorder: It has the model and its latest batches, which run in evaluation mode. A BatchNorm that
            trains takes each batch's own statistics, as its running ones suit only one set of weights.
        reference: The values to measure from. Tensors that it lacks keep the model's values.
        others: For each, the values that take the place of the reference's.
        batches: How many batches to run.
        rescaled: As for `squared_error`.

    Returns:
        None if no batch was recorded, the model fails on them, or it has no output to compare.
    """
    model, latest = recorder.model, recorder.latest(batches)[-batches:]

    def outputs(values: Mapping[str, Tensor]) -> Outputs:
        snapshots.put(model, {**reference, **values})
        found = []
        with evaluating(model):
            for layer in normalizations(model.modules()):
                layer.training = recorder.modes.get(layer, False)
            for number, batch in enumerate(latest):
                seed_all(number, next(model.parameters()).device)
                found.append(_matrices(predictions(batch)))
        return found

    try:
        with recorder.replaying():
            expected = outputs({})
            # The first is the error of noise that no seed repeats, which all the others hold too.
            errors = [squared_error(outputs(values), expected, rescaled=rescaled) for values in [{}, *others]]
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception:  # the model's own code may refuse evaluation mode in any way
        errors = [None]
    on_each_rank = shards.from_every_rank(errors)
    if any(None in own for own in on_each_rank):
        return None
    noise, *means = map(fmean, zip(*on_each_rank, strict=True))
    return [max(mean - noise, 0.0) for mean in means]
