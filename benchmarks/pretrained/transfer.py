"""The tasks for transfer learning: a pretrained backbone and a random head, trained under a Trainer."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from benchmarks.pretrained.fine_tuning import Cifar, FineTuning, MiniLM, Sentiment
from benchmarks.pretrained.task import Labelled, logits_of
from lightning_admm import Constraint, Int, Sparse, Ternary

TARGETS = {"int8": Int(8), "int4": Int(4), "ternary": Ternary(), "0.2": Sparse(density=0.2)}


class Classifier(L.LightningModule):
    """The names of its weights start with `network.`."""

    def __init__(self, network: nn.Module, optimizer: Optimizer, steps: int) -> None:
        super().__init__()
        self.network, self.optimizer = network, optimizer
        self.cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def training_step(self, batch: Labelled) -> Tensor:
        inputs, labels = batch
        return nn.functional.cross_entropy(logits_of(self.network, inputs), labels)

    def configure_optimizers(self) -> Any:
        return [self.optimizer], [{"scheduler": self.cosine, "interval": "step"}]


class Transfer(FineTuning):
    """The start has not learned the task, so KL is taken from the end of the same seed's dense run."""

    pattern, targets = "*", TARGETS
    steps, batch_size = 100, 32

    def start(self, seed: int) -> nn.Module:
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            return self.pretrained().eval()

    def model(self) -> nn.Module:
        return self.start(0)

    def reference(self, seed: int) -> nn.Module:
        model = self.model()
        model.load_state_dict(self.dense_run(seed)[0])
        return model

    def predictions_file(self, split: str, seed: int) -> Path:
        return self.cache / f"{self.name}-{split}-{seed}.pt"

    def constraints(self, model: nn.Module, target: str) -> dict[str, Constraint]:
        """The first and the last weight take 8 bits, whatever the others share."""
        shared = super().constraints(model, target)
        names = list(shared)
        return shared | dict.fromkeys(names[:1] + names[-1:], TARGETS["int8"])

    def fit(self, model: nn.Module, seed: int, callbacks: Sequence[L.Callback] = ()) -> None:
        """One epoch over this seed's batches."""
        trainer = L.Trainer(accelerator="cpu", max_epochs=1, callbacks=list(callbacks), barebones=True)
        classifier = Classifier(model.train(), self.optimizer(model), self.steps)
        trainer.fit(classifier, DataLoader(self.batches(self.steps, seed), batch_size=None))

    def train_dense(self, model: nn.Module, seed: int) -> None:
        self.fit(model, seed)


class ResNetTransfer(Transfer, Cifar):
    rate = 1e-3


class LongResNetTransfer(ResNetTransfer):
    steps, seeds = 400, (0,)


class MiniLMTransfer(Transfer, MiniLM):
    rate = 1e-4


class LongMiniLMTransfer(MiniLMTransfer):
    steps, seeds = 400, (0,)


class HeldOutResNetTransfer(ResNetTransfer):
    """Choose no default and no setting on it."""

    checkpoint = "resnet50.a1_in1k"


class HeldOutDistilBertTransfer(Transfer, Sentiment):
    """Choose no default and no setting on it."""

    checkpoint, rate = "distilbert/distilbert-base-uncased", 5e-5


TASKS = {
    "resnet18-transfer-100": ResNetTransfer,
    "resnet18-transfer-400": LongResNetTransfer,
    "minilm-transfer-100": MiniLMTransfer,
    "minilm-transfer-400": LongMiniLMTransfer,
    "resnet50-transfer-100": HeldOutResNetTransfer,
    "distilbert-transfer-100": HeldOutDistilBertTransfer,
}
