"""Barratt and Sharma's direct minimisation: six methods on a sparse teacher's data, with an L1 term."""

import argparse
import copy
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.optim import LBFGS, SGD, Adam, Optimizer

from lightning_admm import ADMM, L1, ADMMMixin

TERM, STEP, INNER = L1(0.08), 1e-3, 10
Curve = list[tuple[float, int]]
"""The objective and the number of nonzeros after every `INNER` steps."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sizes", type=int, nargs=3, default=[30, 50, 20], help="Inputs, hidden, outputs.")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])


def network(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


class Student(ADMMMixin, LightningModule):
    """A network, with 1,000 noisy samples of a teacher whose parameters are 80% zeros."""

    def __init__(self, sizes: list[int]) -> None:
        super().__init__()
        teacher, self.network = network(*sizes).requires_grad_(False), network(*sizes)
        for parameter in teacher.parameters():
            parameter.normal_().mul_(torch.rand_like(parameter) >= 0.8)
        self.inputs = torch.randn(1000, sizes[0])
        self.targets = teacher(self.inputs) + torch.randn(1000, sizes[-1])
        self.curve: Curve = []

    def error(self) -> Tensor:
        return (self.network(self.inputs) - self.targets).square().sum(1).mean() / 2

    def objective(self) -> Tensor:
        return self.error() + sum(map(TERM.cost, self.parameters()))

    @torch.no_grad()
    def note(self) -> None:
        self.curve.append((float(self.objective()), sum(int(p.count_nonzero()) for p in self.parameters())))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Each x-update has a new objective. LBFGS would take the jump in its gradient for curvature."""
        self.trainer.optimizers[0].state.clear()

    def training_step(self, batch: Any) -> Tensor:
        return self.error()

    def validation_step(self, batch: Any) -> None:
        self.note()

    def configure_optimizers(self) -> Optimizer:
        return LBFGS(self.parameters(), lr=0.5, max_iter=INNER)


def by_subgradients(
    make: Callable[[Iterator[nn.Parameter]], Optimizer], student: Student, steps: int
) -> None:
    optimizer = make(student.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        objective = student.objective()
        objective.backward()
        return objective

    for _ in range(steps // INNER):
        for _ in range(1 if isinstance(optimizer, LBFGS) else INNER):
            optimizer.step(closure)
        student.note()


def by_ista(student: Student, steps: int) -> None:
    xs = list(student.parameters())
    for step in range(1, steps + 1):
        gradients = torch.autograd.grad(student.error(), xs)
        with torch.no_grad():
            moved = [x - STEP * gradient for x, gradient in zip(xs, gradients, strict=True)]
            torch._foreach_copy_(xs, list(TERM.prox(moved, STEP)))
        if step % INNER == 0:
            student.note()


def by_admm(student: Student, steps: int) -> None:
    """An epoch is one x-update, and validation sees y."""
    Trainer(
        accelerator="cpu",
        max_epochs=steps // INNER,
        callbacks=[ADMM(TERM, rho=1.0, order="projection-first", biases=True)],
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    ).fit(student, [0], [0])


METHODS = {
    "GD": partial(by_subgradients, partial(SGD, lr=STEP)),
    "Nesterov": partial(by_subgradients, partial(SGD, lr=STEP, momentum=0.9, nesterov=True)),
    "Adam": partial(by_subgradients, partial(Adam, lr=STEP)),
    "LBFGS": partial(by_subgradients, partial(LBFGS, lr=0.5, max_iter=INNER)),
    "ISTA": by_ista,
    "ADMM": by_admm,
}


def compare(sizes: list[int], steps: int, seed: int) -> dict[str, Curve]:
    """Each method's curve, from the same data and the same start."""
    torch.manual_seed(seed)
    start, curves = Student(sizes), {}
    for name, method in METHODS.items():
        print(f"seed {seed}: {name}", file=sys.stderr)
        student = copy.deepcopy(start)
        method(student, steps)
        curves[name] = student.curve
    return curves


def draw(curves: dict[str, Curve], path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), dpi=90, layout="constrained")
    for column, axes in enumerate(figure.subplots(1, 2)):
        for name, curve in curves.items():
            axes.plot(range(INNER, INNER * len(curve) + 1, INNER), [row[column] for row in curve], label=name)
        axes.set(xlabel="step", ylabel=("objective", "nonzeros")[column], yscale=("log", "linear")[column])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def run(arguments: argparse.Namespace) -> None:
    trials = [compare(arguments.sizes, arguments.steps, seed) for seed in arguments.seeds]
    draw(trials[0], Path(arguments.out) / "direct.png")
    size = sum(parameter.numel() for parameter in network(*arguments.sizes).parameters())
    print("| Method | Objective | Nonzero | Objective by seed |\n|---|---|---|---|")
    for name in METHODS:
        objectives, nonzeros = zip(*(trial[name][-1] for trial in trials), strict=True)
        each = ", ".join(f"{objective:.2f}" for objective in objectives)
        print(f"| {name} | {mean(objectives):.1f} | {mean(nonzeros) / size:.1%} | {each} |")
