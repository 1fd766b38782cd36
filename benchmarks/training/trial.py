"""One training run, scored from the packed file that it leaves."""

import math
import tempfile
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn

from benchmarks.records import LAST_BATCHES, cached, lock_of
from benchmarks.training import datasets
from benchmarks.training.contender import Contender, constraint_for
from benchmarks.training.methods import METHODS
from benchmarks.training.tasks import TASKS
from lightning_admm import ADMMMixin, compress, load_packed, save_packed

BATCH = 128
CONDITIONS = ("standard", "sgd", "constant", "scratch", "one-epoch", "fine-tuning")
FEW_SAMPLES, EPOCHS_ON_FEW = 20 * BATCH, 15


@dataclass(frozen=True)
class Trial:
    """The standard condition is Adam, a cosine schedule and a pretrained start. The others change one.

    "fine-tuning" changes two: it has few samples, and a tenth of the learning rate.
    A method is written `name`, `name:setting`, or with `*3` for three times the weights' learning rate.
    The method `after` is the dense run of the same condition, and then `compress` on its last batches.
    """

    task: str
    target: str
    method: str
    seed: int
    condition: str = "standard"
    split: str = "test"


class Batches:
    """Shuffled batches, in an order that depends on the seed alone."""

    def __init__(self, data: datasets.Pair, seed: int) -> None:
        self.data, self.order = data, torch.Generator().manual_seed(seed)

    def __len__(self) -> int:
        return math.ceil(len(self.data[0]) / BATCH)

    def __iter__(self) -> Iterator[datasets.Pair]:
        for rows in torch.randperm(len(self.data[0]), generator=self.order).split(BATCH):
            yield self.data[0].index_select(0, rows), self.data[1][rows]


class Learner(ADMMMixin, L.LightningModule):
    def __init__(self, contender: Contender, trial: Trial, steps: int, rate_factor: float) -> None:
        super().__init__()
        self.network, self.weights, self.task = contender.network, contender.weights, TASKS[trial.task]
        self.condition, self.steps, self.rate_factor = trial.condition, steps, rate_factor

    def training_step(self, batch: Sequence[Tensor]) -> Tensor:
        return self.task.loss(self.network(batch[0]), *batch)

    def configure_optimizers(self) -> Any:
        others = [p for p in self.parameters() if not any(p is w for w in self.weights)]
        groups = [{"params": self.weights}, {"params": others}]
        if self.condition == "sgd":
            optimizer = torch.optim.SGD(groups, lr=0.03, momentum=0.9, weight_decay=1e-4)
        else:
            rate = self.task.rate / (10 if self.condition == "fine-tuning" else 1)
            optimizer = torch.optim.Adam(groups, lr=rate, fused=True)
        optimizer.param_groups[0]["lr"] *= self.rate_factor
        steps, power = self.steps, 0 if self.condition == "constant" else 2
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda t: math.cos(math.pi * t / steps / 2) ** power
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train(network: nn.Module, trial: Trial, data: datasets.Pair, epochs: int) -> None:
    """Methods that are callbacks run under a Trainer. The others take the same steps in a plain loop."""
    method, _, factor = trial.method.partition("*")
    name, _, setting = method.partition(":")
    contender, batches = METHODS[name](network.train(), trial.target, setting), Batches(data, trial.seed)
    learner = Learner(contender, trial, epochs * len(batches), float(factor or 1))
    if callbacks := contender.callbacks(epochs):
        L.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=callbacks, barebones=True).fit(
            learner, batches
        )
    else:
        parts = learner.configure_optimizers()
        optimizer = contender.wrap(parts["optimizer"], learner.steps)
        for batch in (batch for _ in range(epochs) for batch in batches):
            parts["optimizer"].zero_grad()
            learner.training_step(batch).backward()
            optimizer.step()
            parts["lr_scheduler"]["scheduler"].step()
    contender.finish()


def starting_point(trial: Trial, data: datasets.Pair, cache: Path) -> nn.Module:
    """The network that every method starts from. Its dense epochs are cached."""
    task, file = TASKS[trial.task], cache / f"{trial.task}-{trial.split}-{trial.seed}.safetensors"
    torch.manual_seed(trial.seed)
    network = task.network()
    if trial.condition != "scratch":
        with lock_of(file):
            if not file.exists():
                dense = replace(trial, method="dense", condition="standard", seed=trial.seed + 1000)
                train(network, dense, data, task.dense_epochs)
                save_packed(network, file)
        network.load_state_dict(load_packed(file))
    return network


def run(network: nn.Module, trial: Trial, data: datasets.Pair, epochs: int, cache: Path) -> float:
    """Apply the trial's method, and give its CPU seconds. `dense` and `after` share one cached dense run."""

    def trained(method: str) -> tuple[dict[str, Tensor], float]:
        began = time.process_time()
        train(network, replace(trial, method=method), data, epochs)
        return network.state_dict(), time.process_time() - began

    if trial.method not in ("dense", "after"):
        return trained(trial.method)[1]
    file = cache / f"{trial.task}-{trial.split}-{trial.seed}-{trial.condition}-dense.pt"
    state, seconds = cached(file, lambda: trained("dense"))
    network.load_state_dict(state)
    if trial.method == "dense":
        return seconds
    batches = Batches(data, trial.seed)
    last = deque((inputs for _ in range(epochs) for inputs, _ in batches), LAST_BATCHES)
    began = time.process_time()
    compress(network, last, constraint_for(trial.target), progress=False)
    return seconds + time.process_time() - began


def measure(trial: Trial, folder: Path, cache: Path) -> dict[str, float]:
    task = TASKS[trial.task]
    training, scoring = datasets.load(folder, task.data, trial.split)
    network = starting_point(trial, training, cache)
    if trial.condition == "fine-tuning":
        training = training[0][:FEW_SAMPLES], training[1][:FEW_SAMPLES]
    epochs = {"one-epoch": 1, "fine-tuning": EPOCHS_ON_FEW}.get(trial.condition, task.epochs)
    seconds, bare = run(network, trial, training, epochs, cache), task.network()
    with tempfile.TemporaryDirectory() as scratch:
        size = save_packed(network, Path(scratch) / "net.safetensors").file_bytes
        bare.load_state_dict(load_packed(Path(scratch) / "net.safetensors"))
    if trial.method != "dense":
        check_target(bare, trial.target)
    score, loss = task.evaluate(bare, *scoring)
    return {"score": round(score, 2), "loss": round(loss, 4), "bytes": size, "seconds": round(seconds, 1)}


def check_target(network: nn.Module, target: str) -> None:
    """Every method must really meet the target. A peer may place a grid's levels as it likes."""
    weights, constraint = [p.detach() for p in network.parameters() if p.ndim > 1], constraint_for(target)
    if levels := {"binary": 2, "ternary": 3, "2-bit": 4, "4-bit": 16}.get(target):
        met = all(len(row.unique()) <= levels for w in weights for row in w)
    else:
        met = all(map(torch.equal, constraint.project_all(weights), weights))
    if not met:
        raise RuntimeError(f"The trained weights do not meet the target {target}.")
