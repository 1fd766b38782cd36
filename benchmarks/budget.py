"""`ByteBudget` beside single settings for all layers, at the file sizes of binary and of 2-bit weights.

The single settings are the plain grid, and global sparsity with 2 or 3 bits at the density that fills
the same bytes. Every method starts from the same dense network. The mode `after` takes the steps of
`training` without a constraint, and then calls `compress` on the last batches.
"""

import copy
import itertools
import logging
import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn

from benchmarks.records import LAST_BATCHES, once, parser_for
from benchmarks.training import datasets
from benchmarks.training.tasks import TASKS
from lightning_admm import ADMM, ADMMMixin, Binary, ByteBudget, Constraint, Joint, Sparse, Uniform, compress
from lightning_admm.core.patterns import resolve
from lightning_admm.storage import measure

STEPS, BATCH = 800, 128
SIZES = {"binary": Binary(), "2-bit": Uniform(2)}
METHODS = ("budget", "grid", "sparse-2", "sparse-3")
MODES = ("one-shot", "training", "after")


class Learner(ADMMMixin, L.LightningModule):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), 3e-3, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def batches(data: datasets.Pair, seed: int, first: int = 0) -> Iterator[datasets.Pair]:
    """Those of this seed's run, from the step `first` on. A negative step counts from the end."""
    picks = torch.randint(len(data[0]), (STEPS, BATCH), generator=torch.Generator().manual_seed(seed))
    return ((data[0][rows], data[1][rows]) for rows in picks[first:])


def train(model: Learner, data: datasets.Pair, seed: int, *callbacks: L.Callback) -> None:
    trainer = L.Trainer(accelerator="cpu", max_steps=STEPS, callbacks=list(callbacks), barebones=True)
    trainer.fit(model.train(), batches(data, seed))


@cache
def dense_model(task: str, seed: int, folder: Path, split: str) -> Learner:
    torch.manual_seed(seed)
    model = Learner(TASKS[task].network())
    train(model, datasets.load(folder, TASKS[task].data, split)[0], seed + 1000)
    return Learner(model.network)


@cache
def dense_run(task: str, seed: int, folder: Path, split: str) -> Learner:
    model = copy.deepcopy(dense_model(task, seed, folder, split))
    train(model, datasets.load(folder, TASKS[task].data, split)[0], seed)
    return Learner(model.network)


def projected_bytes(model: nn.Module, constraint: Constraint) -> int:
    model = copy.deepcopy(model)
    for group in resolve(model, constraint):
        group.assign(group.project(group.weights()))
    return measure(model).file_bytes


def density_for(model: nn.Module, grid: Uniform, limit: int) -> float:
    low, high = 0.0, 1.0
    for _ in range(7):
        middle = (low + high) / 2
        fits = projected_bytes(model, Joint(Sparse(middle), grid)) <= limit
        low, high = (middle, high) if fits else (low, middle)
    return high


def trial(
    folder: Path, split: str, mode: str, task: str, seed: int, size: str, method: str
) -> dict[str, Any]:
    training, scoring = datasets.load(folder, TASKS[task].data, split)
    dense = dense_model(task, seed, folder, split)
    limit = projected_bytes(dense, SIZES[size])
    calibration = training[0][:2048].split(512)
    if mode == "after":
        dense = dense_run(task, seed, folder, split)
        calibration = [inputs for inputs, _ in batches(training, seed, -LAST_BATCHES)]

    def under(constraint: Constraint) -> Learner:
        model = copy.deepcopy(dense)
        if mode == "training":
            train(model, training, seed, ADMM(constraint))
        else:
            compress(model, calibration, constraint, progress=False)
        return model

    if method in ("budget", "grid"):
        model = under(ByteBudget(limit) if method == "budget" else SIZES[size])
    else:
        grid = Uniform(int(method[-1]))
        model = under(Joint(Sparse(density_for(dense, grid, limit)), grid))
        if (unused := limit - measure(model).file_bytes) > 0.025 * limit:  # its zeros came out cheaper
            model = under(Joint(Sparse(density_for(dense, grid, limit + unused)), grid))
    accuracy, loss = TASKS[task].evaluate(model, *scoring)
    return {
        "accuracy": round(accuracy, 2),
        "loss": round(loss, 4),
        "bytes": measure(model).file_bytes,
        "limit": limit,
    }


def main() -> None:
    parser = parser_for(__doc__, "budget")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=["fashion-mlp", "fashion-cnn"])
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    options = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    for seed in options.seeds:
        for mode, task, size in itertools.product(options.modes, options.tasks, options.sizes):
            for method in options.methods:
                key = dict(split=options.split, mode=mode, task=task, seed=seed, size=size, method=method)  # noqa: C408
                once(options.results, key, partial(trial, options.data, **key))


if __name__ == "__main__":
    main()
