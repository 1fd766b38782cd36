"""What every task has: a dense model, the layers to compress, calibration data and scores."""

import os
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_admm import Constraint

Batch = dict[str, Tensor]
"""The keyword arguments of a model's `forward`."""
Labelled = tuple[Batch, Tensor]


def cached(file: Path, make: Callable[[], Any]) -> Any:
    """What `make` gives, from the file if it is there. Another process sees a whole file or none."""
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(f".{os.getpid()}")
        torch.save(make(), unfinished)
        unfinished.replace(file)
    return torch.load(file, mmap=True)


def logits_of(model: nn.Module, batch: Batch) -> Tensor:
    outputs = model(**batch)
    return outputs if isinstance(outputs, Tensor) else outputs.logits


def shuffled(count: int, seed: int) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed))


class Task:
    """A model with its data in `data`, which keeps what is slow to make in `cache`."""

    metric = "accuracy"
    pattern: str
    """Names the linear layers and convolutions to compress."""
    targets: dict[str, Constraint]

    def __init__(self, name: str, data: Path, cache: Path) -> None:
        self.name, self.data, self.cache = name, data, cache

    def model(self) -> nn.Module:
        """A fresh copy of the dense model, in evaluation mode."""
        raise NotImplementedError

    def calibration(self, seed: int) -> list[Batch]:
        raise NotImplementedError

    def held_out(self, split: str) -> Iterable[Labelled]:
        """The batches of "validation" or "test"."""
        raise NotImplementedError

    def layers(self, model: nn.Module) -> dict[str, nn.Module]:
        return {
            name: layer
            for name, layer in model.named_modules()
            if isinstance(layer, nn.Linear | nn.Conv2d) and fnmatchcase(name, self.pattern)
        }

    @torch.no_grad()
    def score(self, model: nn.Module, split: str) -> dict[str, float]:
        """The KL divergence from the dense model and the loss, in nats a prediction, and the metric."""
        batches = list(self.held_out(split))

        def predictions(model: nn.Module) -> Iterable[Tensor]:
            return (logits_of(model, batch).flatten(0, -2).log_softmax(1) for batch, _ in batches)

        dense = cached(self.cache / f"{self.name}-{split}.pt", lambda: list(predictions(self.model())))
        columns = []
        for own, expected, (_, labels) in zip(predictions(model.eval()), dense, batches, strict=True):
            divergences = (expected.exp() * (expected - own)).sum(1)
            losses = nn.functional.nll_loss(own, labels.flatten(), reduction="none")
            columns.append(torch.stack([divergences, losses, own.argmax(1) == labels.flatten()]))
        divergence, loss, right = torch.cat(columns, 1).double().mean(1)
        metric = loss.exp() if self.metric == "perplexity" else 100 * right
        scores = {"kl": divergence, "loss": loss, self.metric: metric}
        return {name: round(float(value), 5) for name, value in scores.items()}


class Job:
    """What a method gets. It changes `model` in place."""

    def __init__(self, task: Task, target: str, seed: int) -> None:
        self.task, self.seed, self.model = task, seed, task.model()
        self.layers, self.calibration = task.layers(self.model), task.calibration(seed)
        self.constraint = task.targets.get(target)
        self.constraints = {f"{name}.weight": self.constraint for name in self.layers}

    def train(self, optimizer: torch.optim.Optimizer) -> None:
        """The run of a fine-tuning task, with this seed's batches."""
        self.task.train(self.model, optimizer, self.task.batches(self.task.steps, self.seed))
