"""What every task has: a dense model, the layers to compress, calibration data and scores."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.records import cached
from lightning_admm import Constraint

Batch = dict[str, Tensor]
"""The keyword arguments of a model's `forward`."""
Labelled = tuple[Batch, Tensor]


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
    seeds: tuple[int, ...] = (0, 1, 2)
    """Those that the plan runs."""

    def __init__(self, name: str, data: Path, cache: Path) -> None:
        self.name, self.data, self.cache = name, data, cache

    def model(self) -> nn.Module:
        """A fresh copy of the dense model, in evaluation mode."""
        raise NotImplementedError

    def start(self, seed: int) -> nn.Module:
        """The model that every method gets with this seed."""
        return self.model()

    def reference(self, seed: int) -> nn.Module:
        """The model from whose predictions KL is taken."""
        return self.model()

    def predictions_file(self, split: str, seed: int) -> Path:
        """Where the reference's predictions are kept."""
        return self.cache / f"{self.name}-{split}.pt"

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

    def constraints(self, model: nn.Module, target: str) -> dict[str, Constraint]:
        """By the weights' names. The target "dense" has none."""
        names = () if target == "dense" else self.layers(model)
        return {f"{name}.weight": self.targets[target] for name in names}

    def score(self, model: nn.Module, split: str, seed: int = 0) -> dict[str, float]:
        """The KL divergence from the reference and the loss, in nats a prediction, and the metric."""
        batches = list(self.held_out(split))

        @torch.no_grad()
        def predictions(model: nn.Module) -> Iterable[Tensor]:
            for batch, _ in batches:
                yield logits_of(model, batch).flatten(0, -2).log_softmax(1)

        dense = cached(self.predictions_file(split, seed), lambda: list(predictions(self.reference(seed))))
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
        self.task, self.seed, self.model = task, seed, task.start(seed)
        self.layers, self.calibration = task.layers(self.model), task.calibration(seed)
        self.constraint = task.targets.get(target)
        self.constraints = task.constraints(self.model, target)

    def train(self, optimizer: torch.optim.Optimizer) -> None:
        """The run of a fine-tuning task, with this seed's batches."""
        self.task.train(self.model, optimizer, self.task.batches(self.task.steps, self.seed))
