"""Optimizers and learning-rate schedules from plain values, which keep a checkpoint free of code."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from lightning_admm.errors import SetupError, check_choice

_OPTIMIZERS = {
    name: value
    for name, value in vars(torch.optim).items()
    if isinstance(value, type) and issubclass(value, Optimizer) and value is not Optimizer
}


def build_optimizer(name: str, parameters: Iterable[torch.Tensor], **options: Any) -> Optimizer:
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
