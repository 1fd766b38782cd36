"""Running statistics that belong to the feasible weights: the latest training batches are run again."""

import copy
from collections import UserDict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.dropout import _DropoutNd
from torch.utils._pytree import tree_map

from lightning_admm.core import shards
from lightning_admm.core.targets import Target
from lightning_admm.training.randomness import same_random_state

MOST_BATCHES = 32
ENOUGH_SAMPLES = 512
MOST_BYTES = 256 * 2**20


class Batch(NamedTuple):
    """A copy of a batch, and what runs the model on it."""

    data: Any
    run: Callable[[Any], object]
    samples: int
    size: int


class RecentBatches:
    """Keeps the latest batches of a model that has running statistics, so that looking reads no data.

    It keeps 512 samples, or an eighth of an epoch if that is more, within 32 batches and 256 MiB.

    Attributes:
        layers: The normalization layers that keep running statistics.
        pending: The batches whose step has not yet gone well.
        first: While it is a list, the batches gather there too, whatever the model's layers.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model, self._needs_graph = model, False
        self.layers = [m for m in model.modules() if isinstance(m, _NormBase) and m.running_mean is not None]
        self.kept: deque[Batch] = deque()
        self.pending: deque[Batch] = deque(maxlen=MOST_BATCHES)
        self.first: list[Batch] | None = None
        self._modes: list[tuple[nn.Module, bool]] = []

    def statistics(self) -> list[Tensor]:
        """The layers' running means and variances."""
        return statistics_of(self.layers)

    def note(self, data: Any, run: Callable[[Any], object]) -> None:
        """Copy a batch before the step can change it."""
        if self.layers or self.first is not None:
            tensors: list[Tensor] = []
            data = cloned(data, tensors)
            samples = max((len(t) for t in tensors if t.ndim), default=1)
            self.pending.append(Batch(data, run, samples, sum(t.numel() * t.element_size() for t in tensors)))
            self._modes = [(module, module.training) for module in self.model.modules()]

    def keep(self, epoch: float) -> None:
        """Keep the pending batches, and drop those no longer needed in epochs of this many batches."""
        kept = self.kept
        kept.extend(self.pending if self.layers else ())
        if self.first is not None:
            self.first += self.pending
        self.pending.clear()
        while len(kept) > 1 and (
            len(kept) > min(MOST_BATCHES, epoch)
            or sum(b.size for b in kept) > MOST_BYTES
            or (len(kept) > epoch / 8 and sum(b.samples for b in kept) - kept[0].samples >= ENOUGH_SAMPLES)
        ):
            kept.popleft()

    def recalibrate(self, targets: Sequence[Target]) -> None:
        """Set the statistics of the layers that train in training mode, with dropout off."""
        if not (count := min(shards.from_every_rank(len(self.kept)))):
            return
        try:
            self._run(targets, count)
        except RuntimeError:  # the step may differentiate its output
            if self._needs_graph or any(map(shards.is_sharded, self.model.parameters())):
                raise
            self._needs_graph = True
            self._run(targets, count)

    def _run(self, targets: Sequence[Target], count: int) -> None:
        exempt = [*self.statistics(), *(target.parameter for target in targets)]
        with restored(self.model, exempt), same_random_state(targets[0].parameter.device):
            for layer, training in self._modes:
                layer.training = training and not isinstance(layer, _DropoutNd)
            with (
                _averaging([layer for layer in self.layers if layer.training]),
                torch.compiler.set_stance("force_eager"),
                torch.set_grad_enabled(self._needs_graph),
            ):
                for batch in list(self.kept)[-count:]:
                    batch.run(cloned(batch.data, []))


def cloned(data: Any, copies: list[Tensor]) -> Any:
    """A collection with its tensors copied. The copies are also added to a list."""

    def clone(value: Any) -> Any:
        if isinstance(value, Tensor):
            copies.append(value := value.detach().clone())
        elif isinstance(value, UserDict) or (is_dataclass(value) and not isinstance(value, type)):
            value = copy.copy(value)
            for name in ["data"] if isinstance(value, UserDict) else [field.name for field in fields(value)]:
                object.__setattr__(value, name, cloned(getattr(value, name), copies))
        return value

    return tree_map(clone, data)


def statistics_of(layers: Iterable[nn.Module]) -> list[Tensor]:
    """The running means and variances of those layers that keep some."""
    norms = (layer for layer in layers if isinstance(layer, _NormBase))
    return [v for layer in norms for v in (layer.running_mean, layer.running_var) if v is not None]


@contextmanager
def _averaging(layers: Sequence[_NormBase]) -> Iterator[None]:
    """Make the running statistics a plain average over the samples that pass, and then over the ranks."""
    seen = dict.fromkeys(layers, 0)

    def weigh(layer: _NormBase, inputs: tuple[Tensor, ...]) -> None:
        size = inputs[0].numel() if inputs else 1
        seen[layer] += size
        layer.momentum = size / max(seen[layer], 1)

    hooks = [layer.register_forward_pre_hook(weigh) for layer in layers]
    try:
        yield
    finally:
        for hook in hooks:
            hook.remove()
    if shards.world_size() > 1:
        for value in statistics_of(layers):
            torch.distributed.all_reduce(value.div_(shards.world_size()))


@contextmanager
def restored(model: nn.Module, exempt: Iterable[Tensor]) -> Iterator[None]:
    """Undo what the block does to the model's attributes, gradients and tensors, but for the exempt ones.

    A step may write to parameters too, as to a momentum encoder's.
    """
    skipped = set(map(id, exempt))
    tensors = [t for t in (*model.parameters(), *model.buffers()) if id(t) not in skipped]
    values = [(t, shards.local(t).to("cpu", copy=True)) for t in tensors if not nn.parameter.is_lazy(t)]
    attributes = [(layer, dict(vars(layer))) for layer in model.modules()]
    gradients = [(parameter, parameter.grad) for parameter in model.parameters()]
    containers = [
        (v, copy.copy(v)) for _, own in attributes for v in own.values() if type(v) in (list, dict, deque)
    ]
    for layer, own in attributes:
        if hasattr(type(layer), "metric_state"):  # a metric of torchmetrics adds to its tensors in place
            vars(layer).update({name: cloned(own[name], []) for name in layer.metric_state})  # type: ignore[union-attr]
    for parameter, _ in gradients:
        parameter.grad = None
    try:
        yield
    finally:
        for layer, own in attributes:
            vars(layer).clear()
            vars(layer).update(own)
        for container, content in containers:
            container.clear()
            (container.update if isinstance(container, dict) else container.extend)(content)
        shards.reshard(model)
        for tensor, value in values:
            shards.local(tensor).copy_(value)
        for parameter, gradient in gradients:
            parameter.grad = gradient
