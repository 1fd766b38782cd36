"""Keep the scores of dense or half-pruned weights from counting as the best."""

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_admm.integration import internals


def forget_for_early_stopping(trainer: Trainer) -> None:
    """Make each `EarlyStopping` take its next score as a new best."""
    for callback in internals.callbacks(trainer, "EarlyStopping"):
        callback.wait_count, callback.best_score = 0, _worst(callback.mode)


def forget_earlier_run(trainer: Trainer) -> None:
    """Drop the scores that came with a dense checkpoint, or from an earlier fit. Their files stay."""
    forget_for_early_stopping(trainer)
    for saver in internals.callbacks(trainer, "ModelCheckpoint"):
        saver.best_k_models, saver.best_model_score, saver.kth_value = {}, None, _worst(saver.mode)
        saver.best_model_path = saver.kth_best_model_path = ""


def demote_training_scores(trainer: Trainer) -> None:
    """Let any later checkpoint beat those ranked by a training metric, which the dense weights earned."""
    of_training = internals.training_metrics(trainer) | {"admm/task_loss"}
    for saver in internals.callbacks(trainer, "ModelCheckpoint"):
        if saver.monitor in of_training and saver.best_k_models:
            saver.best_model_score = saver.kth_value = _worst(saver.mode)
            saver.best_k_models = dict.fromkeys(saver.best_k_models, saver.kth_value)


def _worst(mode: str) -> Tensor:
    return torch.tensor(torch.inf if mode == "min" else -torch.inf)
