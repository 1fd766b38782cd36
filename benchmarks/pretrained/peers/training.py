"""torchao's QAT and PARQ, and gradual magnitude pruning. `lr` multiplies the constrained weights' rate."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torchao.prototype.parq.optim import ProxHardQuant, ProxPARQ, QuantOptimizer
from torchao.prototype.parq.quant import LSBQuantizer, UnifTorchaoQuantizer
from torchao.quantization.qat import IntxFakeQuantizeConfig, IntxFakeQuantizer

from benchmarks.pretrained.task import Job
from benchmarks.training.peers import cubic
from lightning_admm import Int, Sparse

PRUNING_ROUNDS = 20


class FakeQuantized(nn.Module):
    """torchao's fake quantizer with a step for each channel, for convolutions too."""

    def __init__(self, bits: int) -> None:
        super().__init__()
        config = IntxFakeQuantizeConfig(getattr(torch, f"int{bits}"), "per_channel", is_symmetric=True)
        self.quantizer = IntxFakeQuantizer(config)

    def forward(self, weight: Tensor) -> Tensor:
        return self.quantizer(weight.flatten(1)).view(weight.shape)


def _train_by_prox(job: Job, prox: Any, lr: float, optimal: bool) -> None:
    optimizer, is_int = job.task.optimizer(job.model, lr), isinstance(job.constraint, Int)
    optimizer.param_groups[0]["quant_bits"] = job.constraint.bits if is_int else 0
    quantizer = UnifTorchaoQuantizer() if is_int else LSBQuantizer(optimal=optimal)
    job.train(QuantOptimizer(optimizer, quantizer, prox, quant_per_channel=True))


def qat(job: Job, *, lr: float = 1, optimal: bool = True) -> None:
    """The fake quantizer has no ternary grid, so there the straight-through optimizer stands in."""
    if not isinstance(job.constraint, Int):
        _train_by_prox(job, ProxHardQuant(), lr, optimal)
        return
    optimizer = job.task.optimizer(job.model, lr)
    for layer in job.layers.values():
        parametrize.register_parametrization(layer, "weight", FakeQuantized(job.constraint.bits))
    job.train(optimizer)
    for layer in job.layers.values():
        parametrize.remove_parametrizations(layer, "weight")


def parq(job: Job, *, lr: float = 1, end: float = 0.8, optimal: bool = True) -> None:
    """`end` is the share of the run after which the weights are on the grid."""
    _train_by_prox(job, ProxPARQ(0, int(end * job.task.steps)), lr, optimal)


def gradual_magnitude(job: Job, *, lr: float = 1, end: float = 0.6, scope: str = "global") -> None:
    """`end` is the share of the run after which the mask is fixed. Until then a weight can come back."""
    optimizer, weights = job.task.optimizer(job.model, lr), [layer.weight for layer in job.layers.values()]
    last = int(end * job.task.steps)
    rounds = {i * last // PRUNING_ROUNDS for i in range(PRUNING_ROUNDS + 1)}
    steps, masks = iter(range(job.task.steps)), []

    @torch.no_grad()
    def prune(*_: Any) -> None:
        if (step := next(steps)) in rounds:
            density = cubic(job.constraint.density, step / last)
            masks[:] = Sparse(density, scope=scope).masks([weight.abs() for weight in weights])
        for weight, mask in zip(weights, masks, strict=True):
            weight.mul_(mask)

    optimizer.register_step_post_hook(prune)
    job.train(optimizer)
