"""The random streams that training draws from: the global generators, and those of its loaders."""

from typing import Any

import torch
from lightning.fabric.utilities.data import _set_sampler_epoch
from lightning.pytorch import Trainer

from lightning_admm.core.randomness import random_state, set_random_state

Streams = dict[str, Any]


def capture(trainer: Trainer) -> Streams:
    """This rank's streams as they stand."""
    own = [generator.get_state() for generator in _generators(trainer)]
    return random_state(trainer.strategy.root_device) | {"loaders": own}


def restore(trainer: Trainer, streams: Streams) -> None:
    """Put back what `capture` gave."""
    set_random_state(streams, trainer.strategy.root_device)
    for generator, state in zip(_generators(trainer), streams["loaders"], strict=False):
        generator.set_state(state.cpu())


def start_data_anew(trainer: Trainer) -> None:
    """Have a resumed run open its next epoch's data when and how the unbroken run did.

    Lightning opens the data early in a resume: before the random streams are restored, and with a
    distributed sampler still at epoch 0, which is the order that worker processes then follow.
    """
    loop = trainer.fit_loop
    if not loop.restarting:
        loop._resuming_from_checkpoint = False  # Lightning then opens it after the epoch's first hooks
        return
    at_epoch_end = loop.epoch_loop.restarted_on_train_batch_end and trainer.is_last_batch
    resumable = any(hasattr(loader, "load_state_dict") for loader in _loaders(trainer))
    if at_epoch_end and not resumable and loop._data_fetcher is not None:
        for loader in _loaders(trainer):
            _set_sampler_epoch(loader, loop.epoch_progress.current.processed)
        iter(loop._data_fetcher)


def _loaders(trainer: Trainer) -> list[Any]:
    combined = trainer.fit_loop._combined_loader
    return combined.flattened if combined is not None else []


def _generators(trainer: Trainer) -> list[torch.Generator]:
    owners = (
        owner
        for loader in _loaders(trainer)
        for holder in (loader, getattr(loader, "batch_sampler", None))
        for owner in (holder, getattr(holder, "sampler", None))
    )
    found = (getattr(owner, "generator", None) for owner in owners)
    return list({id(one): one for one in found if isinstance(one, torch.Generator)}.values())
