"""What a practitioner would use instead. torchao and Brevitas load on first use."""

from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelPruning
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.optim import Optimizer

from benchmarks.training.contender import Contender, constraint_for

_BITS = {"binary": 1, "ternary": 0, "2-bit": 2, "4-bit": 4}


class TorchaoStraightThrough(Contender):
    """From 2 bits up, the setting is the rule for the range of the uniform grid: "mean" or "max"."""

    def prox(self, steps: int) -> Any:
        from torchao.prototype.parq.optim import ProxHardQuant

        return ProxHardQuant()

    def wrap(self, optimizer: Optimizer, steps: int) -> Optimizer:
        from torchao.prototype.parq.optim import QuantOptimizer
        from torchao.prototype.parq.quant import LSBQuantizer, UnifQuantizer

        bits = optimizer.param_groups[0]["quant_bits"] = _BITS[self.target]
        rule = "max" if self.setting == "max" else "mean"
        quantizer = LSBQuantizer() if bits < 2 else UnifQuantizer(scale_method=rule)
        return QuantOptimizer(optimizer, quantizer, self.prox(steps), quant_per_channel=True)


class Parq(TorchaoStraightThrough):
    """A numeric setting is the share of the run at which the annealing ends."""

    def prox(self, steps: int) -> Any:
        from torchao.prototype.parq.optim import ProxPARQ

        return ProxPARQ(0, int(steps * float(self.setting or 0.8)))


class BrevitasWeight(nn.Module):
    """A Brevitas weight quantizer with a scale per channel, as a parametrization that fits any layer."""

    def __init__(self, weight: Tensor, target: str, scaling: str) -> None:
        from brevitas.inject.enum import QuantType, StatsOp
        from brevitas.nn import QuantLinear
        from brevitas.quant import Int8WeightPerChannelFloat, Int8WeightPerChannelFloatMSE

        super().__init__()
        options: dict[str, Any] = {"bit_width": _BITS[target] or 2, "narrow_range": target == "ternary"}
        if target == "binary":
            options |= {"quant_type": QuantType.BINARY, "scaling_stats_op": StatsOp.AVE}
        kind = Int8WeightPerChannelFloat if scaling == "stats" else Int8WeightPerChannelFloatMSE
        quantizer = kind.let(**options)
        layer = QuantLinear(weight[0].numel(), len(weight), bias=False, weight_quant=quantizer)
        layer.weight.data = weight.detach().flatten(1).clone()
        layer.weight.requires_grad_(False)
        layer.quant_weight()
        self.quantizer = layer.weight_quant

    def forward(self, weight: Tensor) -> Tensor:
        return self.quantizer(weight.flatten(1)).value.view(weight.shape)


class Brevitas(Contender):
    """Scales are learned from a least-squares start, or with the setting "stats" follow the weights."""

    def __init__(self, network: nn.Module, target: str, setting: str) -> None:
        super().__init__(network, target, setting)
        for (layer, name), weight in zip(self.places, self.weights, strict=True):
            parametrize.register_parametrization(layer, name, BrevitasWeight(weight, target, setting))

    def finish(self) -> None:
        for layer, name in self.places:
            parametrize.remove_parametrizations(layer, name)


def cubic(density: float, progress: float) -> float:
    """The density on the way from 1, as Zhu and Gupta (2017) schedule it."""
    return density + (1 - density) * (1 - min(progress, 1)) ** 3


class GradualMagnitude(Contender):
    """Global magnitude pruning. The setting is the share of the run after which the mask is fixed."""

    def wrap(self, optimizer: Optimizer, steps: int) -> Optimizer:
        self.step, self.last = 0, int(steps * float(self.setting or 0.6))
        optimizer.register_step_post_hook(lambda *_: self._prune())
        return optimizer

    def _choose(self) -> list[Tensor]:
        sizes = [w.abs() for w in self.weights]
        final = list(constraint_for(self.target).masks(sizes))
        ranks = [size.masked_fill(stays, torch.inf) for size, stays in zip(sizes, final, strict=True)]
        pool = torch.cat([rank.flatten() for rank in ranks])
        pruned = int(pool.isfinite().sum() * (1 - cubic(0, self.step / self.last)))
        if self.step == self.last:
            return [~stays for stays in final]
        return [rank < cut for cut in [pool.kthvalue(pruned + 1).values] for rank in ranks]

    @torch.no_grad()
    def _prune(self) -> None:
        if self.step == self.last or (self.step < self.last and self.step % 16 == 0):
            self.pruned = self._choose()
        for weight, pruned in zip(self.weights, self.pruned, strict=True):
            weight.masked_fill_(pruned, 0)
        self.step += 1


class LightningPruning(Contender):
    """`ModelPruning`, which acts after whole epochs. The setting is the share of the epochs that prune."""

    def callbacks(self, epochs: int) -> list[Callback]:
        rounds, size = max(1, round(epochs * float(self.setting or 0.5))), sum(map(torch.numel, self.weights))
        kept = [int(size * cubic(float(self.target), i / rounds)) for i in range(epochs + 1)]
        pruning = ModelPruning(
            "l1_unstructured",
            self.places,
            amount=lambda epoch: kept[epoch] - kept[epoch + 1],
            use_lottery_ticket_hypothesis=False,
        )
        return [pruning]
