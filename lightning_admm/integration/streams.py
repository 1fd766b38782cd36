"""The random streams that training draws from: the global generators, and those of its loaders."""

from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_admm.core.randomness import random_state, set_random_state
from lightning_admm.integration import internals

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


def start_epoch_as_usual(trainer: Trainer) -> None:
    """If a resumed run stands at the end of an epoch, have the next one start as in an unbroken run.

    Left alone, Lightning keeps the data that it opened before the random streams were restored,
    when a distributed sampler was still at epoch 0. Under `max_steps` it also revisits the old epoch.
    """
    loop, epoch_loop = trainer.fit_loop, trainer.fit_loop.epoch_loop
    if loop.restarting:
        if not trainer.is_last_batch or loop.restarted_on_epoch_start:
            return
        if epoch_loop.restarted_on_train_batch_end:
            epoch_loop.reset()  # counts that batch as done
        elif loop.restarted_mid_epoch:
            return  # Lightning ends the epoch, and the next one is an ordinary one
        elif loop.restarted_on_epoch_end:
            loop.epoch_progress.increment_completed()
    for part in (loop, epoch_loop, epoch_loop.val_loop):
        part.on_iteration_done()


def _generators(trainer: Trainer) -> list[torch.Generator]:
    owners = (
        owner
        for loader in internals.training_loaders(trainer)
        for holder in (loader, getattr(loader, "batch_sampler", None))
        for owner in (holder, getattr(holder, "sampler", None))
    )
    found = (getattr(owner, "generator", None) for owner in owners)
    return list({id(one): one for one in found if isinstance(one, torch.Generator)}.values())
