"""Losses, optimizers and learning-rate schedules from plain values, which keep a checkpoint free of code."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from lightning_admm.errors import SetupError, check_choice

_OPTIMIZERS = {
    name: value
    for name, value in vars(torch.optim).items()
    if isinstance(value, type) and issubclass(value, Optimizer) and value is not Optimizer
}


def squared_hinge(scores: Tensor, labels: Tensor) -> Tensor:
    """The mean over samples of Σ max(0, 1 − score[label] + score[other])², as Huang et al. have it."""
    margins = (1 - scores.gather(1, labels[:, None]) + scores).relu()
    return margins.scatter(1, labels[:, None], 0).square().sum(1).mean()


LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cross-entropy": functional.cross_entropy,
    "squared-hinge": squared_hinge,
}


def build_optimizer(name: str, parameters: Iterable[Tensor], **options: Any) -> Optimizer:
    """The `torch.optim` class of that name."""
    check_choice("optimizer", name, *_OPTIMIZERS)
    try:
        return _OPTIMIZERS[name](parameters, **options)
    except (TypeError, ValueError) as error:
        raise SetupError(f"{name} refuses its settings ({error}). Correct lr or optimizer_args.") from error


def cosine_schedule(optimizer: Optimizer, steps: int) -> LambdaLR:
    """Half a cosine from the full learning rate to zero, over `steps` optimizer steps."""
    return LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * min(step / max(steps, 1), 1))) / 2)


def step_schedule(optimizer: Optimizer, milestones: Sequence[float], gamma: float) -> LambdaLR:
    """Multiply the learning rate by `gamma` at each milestone, counted in optimizer steps."""
    return LambdaLR(optimizer, lambda step: gamma ** sum(step >= milestone for milestone in milestones))
