"""One-shot compression on batches that only the training loop knows how to run."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from lightning_admm.core import shards
from lightning_admm.core.targets import Group
from lightning_admm.errors import ADMMWarning, warn
from lightning_admm.oneshot.pipeline import compress_groups
from lightning_admm.training.randomness import same_random_state
from lightning_admm.training.statistics import Batch, cloned, restored, statistics_of


class _Replay(nn.Module):
    """Runs the batch with this number. Its outputs are those of the last layer to finish, not the loss."""

    def __init__(self, model: nn.Module, batches: Sequence[Batch]) -> None:
        super().__init__()
        self.model, self.batches = model, batches
        self._layers = [layer for layer in model.modules() if next(layer.parameters(), None) is not None]

    def forward(self, number: Tensor) -> Any:
        batch, latest = self.batches[int(number)], [None]
        with ExitStack() as hooks:
            for layer in self._layers:
                hooks.enter_context(layer.register_forward_hook(lambda *call: latest.__setitem__(0, call[2])))
            batch.run(cloned(batch.data, []))
        return latest[0]


def compress_on(
    model: nn.Module, batches: Sequence[Batch], groups: Sequence[Group], *, progress: bool
) -> None:
    """Give every rank the first rank's solution, or else warn. What the user has frozen stays as it is."""
    weights = [target.parameter for group in groups for target in group.targets]
    constrained = set(map(id, weights))
    free: list[Tensor] = [p for p in model.parameters() if p.requires_grad or id(p) in constrained]
    free += statistics_of(layer for layer in model.modules() if layer.training)
    failure = None
    if count := min(shards.from_every_rank(len(batches))):
        replay, numbers = _Replay(model, batches), list(torch.arange(count))
        try:
            with restored(model, free), same_random_state(weights[0].device), warnings.catch_warnings():
                warnings.simplefilter("ignore", ADMMWarning)  # about layers that training will still see to
                compress_groups(replay, numbers, groups, free, progress=progress)
        except Exception as error:
            failure = f"one shot failed in evaluation mode, with {error.__cause__ or error!r:.300}"
    else:
        failure = (
            "no batch could be kept, as the loop calls only a part of the model or reads dataloader_iter"
        )
    for tensor in free if shards.world_size() > 1 else ():
        torch.distributed.broadcast(value := tensor.detach().contiguous(), 0)
        tensor.detach().copy_(value)
    if failure:
        warn(
            f"Training starts from a plain projection, which loses more of what the network knew: {failure}. "
            "Call compress on the network before you train it."
        )
