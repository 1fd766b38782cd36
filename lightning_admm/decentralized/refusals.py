"""Setups in which the workers would wait for each other for ever, or silently drift apart."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import (
    ModelPruning,
    OnExceptionCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)

from lightning_admm.decentralized.collectives import from_everyone
from lightning_admm.errors import SetupError


def check_callbacks(trainer: Trainer) -> None:
    """Refuse callbacks that take one worker's weights for the model's."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        name = type(callback).__name__
        if isinstance(callback, StochasticWeightAveraging | WeightAveraging | ModelPruning):
            raise SetupError(
                f"{name} would give each worker another model, as their weights differ under "
                "DecentralizedStrategy. Remove it, or use it in a separate fit."
            )
        if isinstance(callback, OnExceptionCheckpoint) or getattr(callback, "save_on_exception", False):
            raise SetupError(
                f"{name} saves after an exception, but a checkpoint of DecentralizedStrategy needs every "
                "worker. Save at intervals instead, with ModelCheckpoint(every_n_train_steps=...)."
            )


def check_same_everywhere(setup: dict[str, Any]) -> None:
    """Refuse workers that could not read each other's messages."""
    first, *others = from_everyone(setup)
    for rank, other in enumerate(others, 1):
        if different := [name for name in first if other[name] != first[name]]:
            raise SetupError(
                f"Workers 0 and {rank} differ in their {different[0]}. Start all with the same settings, "
                "and give a random graph a seed."
            )


def check_batch_counts(trainer: Trainer) -> None:
    """Refuse an epoch in which a worker would run out of batches before its neighbours."""
    counts = from_everyone(trainer.num_training_batches)
    batches_left = (trainer.max_steps - trainer.global_step) * trainer.accumulate_grad_batches
    if min(counts) != max(counts) and not (trainer.max_steps >= 0 and batches_left < min(counts)):
        raise SetupError(
            f"The workers have from {min(counts)} to {max(counts)} training batches, but must step "
            f"together. Give each the same number, or set limit_train_batches={min(counts)}."
        )
