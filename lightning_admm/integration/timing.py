"""Read the run's length and position from the Trainer's counters, which a resume restores."""

import math

from lightning.pytorch import Trainer

from lightning_admm.training.schedule import Position


def planned_end(trainer: Trainer) -> Position:
    """The limits on epochs and on steps. No limit is infinity."""
    epochs = math.inf if trainer.max_epochs in (None, -1) else trainer.max_epochs
    return epochs or 0, math.inf if trainer.max_steps == -1 else trainer.max_steps


def has_known_length(trainer: Trainer) -> bool:
    """Whether the share of the run that is done can be told at every step."""
    epochs, steps = planned_end(trainer)
    return steps < math.inf or (epochs < math.inf and trainer.num_training_batches < math.inf)


def position(trainer: Trainer, batches_done: int, *, epoch_ended: bool = False) -> Position:
    """Where the run stands after this many batches of the current epoch."""
    share = 1.0 if epoch_ended else batches_done / trainer.num_training_batches
    return trainer.current_epoch + share, trainer.global_step


def is_logged(trainer: Trainer) -> bool:
    """Whether Lightning logs at the step that has just been taken."""
    interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
    return bool(interval) and (trainer.fit_loop.epoch_loop._batches_that_stepped + 1) % interval == 0


def is_dry_run(trainer: Trainer) -> bool:
    """Whether `fast_dev_run` is on."""
    return bool(trainer.fast_dev_run)  # type: ignore[attr-defined]
