"""Barratt and Sharma's CNN with 2,148 nonzeros, from the shipped configs."""

import argparse
from pathlib import Path

from benchmarks.papers.fits import fit
from lightning_admm import load_packed

PUBLISHED = {"sparse-cnn-dense": 99.0, "sparse-cnn": 96.75, "sparse-cnn-auto": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cells", nargs="+", choices=PUBLISHED, default=list(PUBLISHED), metavar="CELL")


def run(arguments: argparse.Namespace) -> None:
    rows = []
    for name in arguments.cells:
        for seed in arguments.seeds:
            options = [
                f"--data.root={arguments.data}",
                f"--seed_everything={seed}",
                f"--trainer.precision={arguments.precision}",
                "--trainer.check_val_every_n_epoch=5",
            ]
            is_dense = name.endswith("dense")
            result = fit(name, options, Path(arguments.out) / "sparse-cnn", is_dense=is_dense)
            figures = [name, seed, PUBLISHED[name] or ""]
            figures += [f"{result.accuracy(part=part):.2f}" for part in ("val", "test")]
            if is_dense:
                figures += ["", ""]
            else:
                nonzeros = sum(int(value.count_nonzero()) for value in load_packed(result.packed).values())
                figures += [f"{nonzeros:,}", f"{result.packed.stat().st_size:,}"]
            rows.append(f"| {' | '.join(map(str, figures))} | {result.seconds:.0f} |")
    print("| Config | Seed | Paper | Validation | Test | Nonzeros | Bytes | CPU seconds |")
    print("|---" * 8 + "|", *rows, sep="\n")
