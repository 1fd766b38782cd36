"""Run `training_step` so that it leaves no trace but the normalization statistics."""

import copy
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.nn.parameter import is_lazy
from torchmetrics import Metric

from lightning_admm.core import shards
from lightning_admm.integration.holder import holder_of
from lightning_admm.training import norms
from lightning_admm.training.randomness import random_state, set_random_state


def cloned(batch: Any) -> Any:
    """The collection with its tensors copied."""
    return apply_to_collection(batch, Tensor, lambda tensor: tensor.detach().clone(), allow_frozen=True)


def _ignore(*_: Any, **__: Any) -> None:
    pass


class _Idle:
    """An optimizer or scheduler that can be read, but does not step."""

    zero_grad = staticmethod(_ignore)

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def step(self, closure: Any = None, *_: Any, **__: Any) -> Any:
        return closure() if callable(closure) else None

    def toggle_model(self, *_: Any, **__: Any) -> nullcontext[None]:
        return nullcontext()


def _idle(getter: Any) -> Any:
    def idle_getter(*args: Any, **kwargs: Any) -> Any:
        real = getter(*args, **kwargs)
        return [_Idle(one) for one in real] if isinstance(real, list) else real and _Idle(real)

    return idle_getter


@contextmanager
def without_side_effects(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Let `training_step` run without logging or stepping, then undo what it did to the module."""
    device, holder = trainer.strategy.root_device, holder_of(module)
    generators, should_stop = random_state(device), trainer.should_stop
    statistics = {id(value) for value in norms.statistics(norms.tracking_layers(module))}
    buffers = [(buffer, buffer.clone()) for buffer in module.buffers() if id(buffer) not in statistics]
    # A step may also write to parameters, as to a momentum encoder's. The run sees to its own targets.
    targets = {id(target.parameter) for target in holder.run.targets} if holder.run else set()
    others = [p for p in module.parameters() if id(p) not in targets and not is_lazy(p)]
    values = [shards.local(parameter).to("cpu", copy=True) for parameter in others]
    attributes = [(layer, dict(vars(layer))) for layer in module.modules()]
    gradients = [(parameter, parameter.grad) for parameter in module.parameters()]
    containers = [
        (v, copy.copy(v)) for _, own in attributes for v in own.values() if type(v) in (list, dict, deque)
    ]
    for layer, own in attributes:
        if isinstance(layer, Metric):
            vars(layer).update({name: cloned(own[name]) for name in layer.metric_state})
    for parameter, _ in gradients:
        parameter.grad = None
    quiet = (
        "log",
        "log_dict",
        "print",
        "manual_backward",
        "clip_gradients",
        "toggle_optimizer",
        "untoggle_optimizer",
    )
    vars(module).update(
        dict.fromkeys(quiet, _ignore),
        optimizers=_idle(module.optimizers),
        lr_schedulers=_idle(module.lr_schedulers),
    )
    run, holder.run = holder.run, None
    try:
        yield
    finally:
        holder.run, trainer.should_stop = run, should_stop
        for layer, own in attributes:
            vars(layer).clear()
            vars(layer).update(own)
        for container, content in containers:
            container.clear()
            (container.update if isinstance(container, dict) else container.extend)(content)
        for buffer, value in buffers:
            buffer.detach().copy_(value)
        shards.reshard(module)
        for parameter, value in zip(others, values, strict=True):
            shards.local(parameter).copy_(value)
        for parameter, gradient in gradients:
            parameter.grad = gradient
        set_random_state(generators, device)
