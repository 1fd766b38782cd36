"""Find the tied channels of a model in training, and leave no trace in that."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from lightning_admm.training.randomness import same_random_state
from lightning_admm.training.statistics import restored
from lightning_admm.width.graph import Run
from lightning_admm.width.ties import Tie
from lightning_admm.width.trial import find_ties


@contextmanager
def untouched(model: nn.Module) -> Iterator[None]:
    """Undo what passes of the model do to it and to the random state. Compiled modules run as written."""
    with (
        restored(model, model.parameters()),
        same_random_state(next(model.parameters()).device),
        torch.compiler.set_stance("force_eager"),
    ):
        yield


def traced(model: nn.Module, run: Run) -> tuple[list[Tie], dict[str, str]]:
    """The model's ties, and for each other weight the reason why its outputs stay."""

    def repeatable() -> Any:
        with untouched(model):
            return run()

    ties, whole = find_ties(model, repeatable)
    return list(ties), whole
