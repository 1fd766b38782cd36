"""Huang et al.'s MNIST table (Table 6 of their supplement), from the shipped configs."""

import argparse
from pathlib import Path

import torch

from benchmarks.papers.fits import Fit, fit, setting
from lightning_admm import Binary

PUBLISHED = {
    "dense": 98.87,
    "gd-proj": 74.92,
    "pgd": 92.73,
    "admm-q": 98.21,
    "admm-r": 97.78,
    "admm-s": 98.21,
    "auto": None,
    "pretrained-pgd": 98.55,
    "pretrained-admm-q": 98.55,
    "pretrained-admm-r": 98.61,
    "pretrained-admm-s": 98.57,
    "pretrained-auto": None,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cells", nargs="+", choices=PUBLISHED, default=list(PUBLISHED), metavar="CELL")
    parser.add_argument("--width", type=int, default=4096)
    parser.add_argument("--batches", type=int, default=118, help="Batches in an epoch, of 118.")
    parser.add_argument("--binary-epochs", type=int, default=40, help="The epochs after pretraining.")
    parser.add_argument("--binary-seed", type=int, help="The seed after pretraining. Default: a new one.")
    parser.add_argument("--rho", type=float, help="Replaces the ρ of the runs from scratch.")


class Table:
    """Runs the cells. Those with pretraining share it, and the dense cell is GD+Proj before it projects."""

    def __init__(self, arguments: argparse.Namespace, seed: int) -> None:
        self.arguments, self.out = arguments, Path(arguments.out) / "mnist"
        # With pretraining's own seed, the binary phase would see its batches and dropout masks again.
        self.binary_seed = seed + 1000 if arguments.binary_seed is None else arguments.binary_seed
        self.options = [
            f"--data.root={arguments.data}",
            f"--seed_everything={seed}",
            f"--model.width={arguments.width}",
            "--model.optimizer_args={fused: true}",
            f"--trainer.precision={arguments.precision}",
            f"--trainer.limit_train_batches={arguments.batches}",
        ]

    def pretraining(self) -> Fit:
        epochs = setting("_mnist-pretrained", "pretraining", "init_args", "epochs")
        milestones = setting("_mnist-pretrained", "model", "init_args", "milestones")
        schedule = [f"--trainer.max_epochs={epochs}", f"--model.milestones={milestones}"]
        return fit("mnist-dense", self.options + schedule, self.out, is_dense=True)

    def cell(self, name: str) -> Fit:
        options, epochs = list(self.options), self.arguments.binary_epochs
        if name.startswith("pretrained"):
            options[1] = f"--seed_everything={self.binary_seed}"
            options += ["--pretraining=null", f"--model.weights={self.pretraining().x}"]
            options += [f"--trainer.max_epochs={epochs}", f"--model.milestones=[{epochs // 2}]"]
        elif name.startswith("admm") and self.arguments.rho:
            options.append(f"--admm.rho={self.arguments.rho}")
        return fit(f"mnist-{'gd-proj' if name == 'dense' else name}", options, self.out)


def scored_as_the_authors_do(run: Fit) -> float:
    """The accuracy of sign(x), with the normalization statistics of x."""
    state = torch.load(run.x)
    return run.accuracy({k: Binary(scale=None).project(v) if v.ndim > 1 else v for k, v in state.items()})


def run(arguments: argparse.Namespace) -> None:
    rows = []
    for seed in arguments.seeds:
        table = Table(arguments, seed)
        if any(name.startswith("pretrained") for name in arguments.cells):
            dense = table.pretraining()
            rows.append(f"| pretraining | {seed} | | {dense.accuracy():.2f} | | | {dense.seconds:.0f} |")
        for name in arguments.cells:
            result = table.cell(name)
            if name == "dense":
                figures = f"{result.accuracy(torch.load(result.x)):.2f} | |"
            else:
                figures = f"{result.accuracy():.2f} | {scored_as_the_authors_do(result):.2f} | "
                figures += f"{result.packed.stat().st_size:,}"
            rows.append(f"| {name} | {seed} | {PUBLISHED[name] or ''} | {figures} | {result.seconds:.0f} |")
    print("| Cell | Seed | Paper | Test accuracy | sign(x), statistics of x | Bytes | CPU seconds |")
    print("|---" * 7 + "|", *rows, sep="\n")
