"""Recompute normalization statistics by running recent training batches again."""

from collections import deque
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torch.nn.modules.dropout import _DropoutNd

from lightning_admm.core import shards
from lightning_admm.errors import SetupError
from lightning_admm.integration.isolation import cloned, without_side_effects
from lightning_admm.training import norms

MOST_BATCHES = 32
ENOUGH_SAMPLES = 512
MOST_BYTES = 256 * 2**20


class _Batch(NamedTuple):
    data: Any
    position: int
    samples: int
    size: int


class Replay:
    """Keeps the latest batches of a model that has running statistics, so that looking reads no data.

    It keeps 512 samples, or an eighth of an epoch if that is more, within 32 batches and 256 MiB.
    """

    def __init__(self, trainer: Trainer, module: LightningModule) -> None:
        self._trainer, self._module = trainer, module
        self._layers = norms.tracking_layers(module)
        self._batches: deque[_Batch] = deque()
        self._current: _Batch | None = None
        self._modes: list[tuple[nn.Module, bool]] = []
        if self._layers and is_param_in_hook_signature(
            module.training_step, "dataloader_iter", explicit=True
        ):
            raise SetupError(
                "training_step takes dataloader_iter, so its batches cannot be run again to give the "
                "feasible weights their own normalization statistics. Let it take a batch."
            )

    def before_batch(self, batch: Any, index: int) -> None:
        """Copy the batch before the step can change it."""
        if self._layers:
            tensors: list[Tensor] = []
            apply_to_collection(batch, Tensor, tensors.append, allow_frozen=True)
            samples = max((len(t) for t in tensors if t.ndim), default=1)
            self._current = _Batch(
                cloned(batch), index, samples, sum(t.numel() * t.element_size() for t in tensors)
            )
            self._modes = [(module, module.training) for module in self._module.modules()]

    def after_batch(self) -> None:
        """Keep the batch, now that the step has gone well, and drop those no longer needed."""
        if self._current is None:
            return
        batches, epoch = self._batches, self._trainer.num_training_batches
        batches.append(self._current)
        self._current = None
        if self._trainer.is_last_batch:
            epoch = batches[-1].position + 1  # a resumed run has no batch of an earlier epoch
        while len(batches) > 1 and (
            len(batches) > min(MOST_BATCHES, epoch)
            or sum(b.size for b in batches) > MOST_BYTES
            or (
                len(batches) > epoch / 8
                and sum(b.samples for b in batches) - batches[0].samples >= ENOUGH_SAMPLES
            )
        ):
            batches.popleft()

    def __call__(self) -> None:
        """Set the statistics of the layers that are in training mode, with dropout off."""
        module, plugin = self._module, self._trainer.precision_plugin
        count = min(shards.from_every_rank(len(self._batches)))
        if not count:
            return
        takes_index = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
        sharded = any(shards.is_sharded(parameter) for parameter in module.parameters())
        with ExitStack() as stack:
            stack.enter_context(without_side_effects(self._trainer, module))
            for layer, training in self._modes:
                layer.training = training and not isinstance(layer, _DropoutNd)
            stack.enter_context(norms.averaging([layer for layer in self._layers if layer.training]))
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(torch.set_grad_enabled(not sharded))  # a step may differentiate its output
            for batch, index, *_ in list(self._batches)[-count:]:
                with plugin.train_step_context():
                    module.training_step(cloned(batch), *([index] if takes_index else []))
