"""How much an error in each weight moves the model's outputs, so that layers compare."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_admm.constraints.scales import running_sums
from lightning_admm.constraints.tensors import widen
from lightning_admm.core.targets import Target
from lightning_admm.errors import warn
from lightning_admm.oneshot.capture.calibration import Calibration
from lightning_admm.oneshot.capture.padding import Padding
from lightning_admm.oneshot.capture.scratch import loaded
from lightning_admm.oneshot.capture.traces import as_mapping, output_tensors

_PROBES = {"large": 3, "small": 16}
_LARGE_MODEL = 1 << 22
_FLOOR = 0.1


@dataclass(frozen=True)
class Curvature:
    """The diagonal of the Gauss-Newton matrix for one weight, as the product of two factors.

    Attributes:
        gains: One factor for each output, with a mean of 1.
        inputs: One factor for each input.
        spread: The share of an error that is left once the layer's other weights have made up for it.
    """

    gains: Tensor
    inputs: Tensor
    spread: float = 1.0

    def importance(self) -> Tensor:
        """One value for each weight, in the constraint's view."""
        return self.gains * (self.inputs * self.spread)


def _probe(outputs: Any, padding: Padding, generator: torch.Generator) -> Tensor:
    """A random number whose squared gradient is, on average, the curvature of the outputs' error.

    Outputs that are named `logits` count by their distribution, and all others by their squared error.
    Those at padded positions do not count.
    """
    outputs, real = as_mapping(outputs), padding.real_outputs(outputs)
    logits = outputs.get("logits") if isinstance(outputs, Mapping) else None
    if isinstance(logits, Tensor) and logits.shape[-1] > 1:
        scores = widen(real.get(id(logits), logits)).flatten(0, -2)
        draws = torch.rand(len(scores), 1, generator=generator).to(scores.device)
        labels = (running_sums(scores.detach().softmax(1)) < draws).sum(1).clamp_max(scores.shape[1] - 1)
        return torch.nn.functional.cross_entropy(scores, labels, reduction="sum")
    leaves = [real.get(id(leaf), leaf) for leaf in output_tensors(outputs) if leaf.requires_grad]
    return torch.stack(
        [(x * torch.randn(x.shape, generator=generator).to(x.device)).sum() for x in leaves]
    ).sum()


@contextmanager
def _activations_on_disk(calibration: Calibration) -> Iterator[None]:
    weights = {parameter.untyped_storage().data_ptr() for parameter in calibration.model.parameters()}

    def store(tensor: Tensor) -> Any:
        is_weight = tensor.layout == torch.strided and tensor.untyped_storage().data_ptr() in weights
        return tensor if is_weight else calibration.scratch.store(tensor)

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(store, loaded):
        yield


def _squared_gradients(calibration: Calibration, targets: Sequence[Target]) -> dict[Target, list[Tensor]]:
    """For each target that the outputs depend on, the means of its squared gradients by row and by column."""
    model, sums = calibration.model, dict[Target, list[Tensor]]()

    def reduce(target: Target, leaf: Tensor) -> None:
        assert leaf.grad is not None
        squares, leaf.grad = widen(target.whole(leaf.grad.to_dense())).square(), None
        rows = squares.reshape(len(squares), -1).mean(1).view(-1, *[1] * (squares.ndim - 1))
        before = sums.get(target, [0, 0])
        sums[target] = [before[0] + rows, before[1] + squares.mean(0, keepdim=True)]

    names = {id(parameter): name for name, parameter in model.named_parameters()}
    leaves = {names[id(target.parameter)]: target.x.requires_grad_() for target in targets}
    for target, leaf in zip(targets, leaves.values(), strict=True):
        leaf.register_post_accumulate_grad_hook(partial(reduce, target))
    generator = torch.Generator().manual_seed(0)
    is_large = sum(parameter.numel() for parameter in model.parameters()) > _LARGE_MODEL
    for probe in range(_PROBES["large" if is_large else "small"]):
        index = probe % len(calibration.calls)
        with _activations_on_disk(calibration):
            outputs = calibration.run(index, lambda *a, **k: torch.func.functional_call(model, leaves, a, k))
            _probe(outputs, calibration.padding(index), generator).backward(inputs=list(leaves.values()))
    return sums


def curvatures(calibration: Calibration, targets: Sequence[Target]) -> dict[Target, Curvature]:
    """The curvature of each target. Where no gradient arrives, errors count relative to the weights."""
    try:
        sums = _squared_gradients(calibration, targets)
    except RuntimeError as error:
        warn(
            f"The model's outputs give no gradient ({str(error).splitlines()[0]}), so the budget is "
            "shared as if all layers mattered alike. Make the model outside inference_mode and let forward "
            "return differentiable tensors, or set each layer's constraint yourself."
        )
        sums = {}
    found = {
        target: Curvature((rows / rows.mean() + _FLOOR) / (1 + _FLOOR), columns + 0.01 * columns.mean())
        for target, (rows, columns) in sums.items()
        if 0 < rows.mean() < torch.inf
    }
    stakes = [float((c.importance() * widen(t.whole(t.x)).square()).sum()) for t, c in found.items()]
    stake = sorted(stakes)[len(stakes) // 2] if stakes else 1.0
    for target in targets:
        if target not in found:
            energy = widen(target.x).square().sum()
            found[target] = Curvature(torch.ones_like(energy), stake / energy.masked_fill(energy == 0, 1))
    return found
