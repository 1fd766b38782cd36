"""Run the trials that are not yet in the results file, one thread each."""

import argparse
import itertools
import json
import logging
import warnings
from dataclasses import asdict, fields
from pathlib import Path

import torch

from benchmarks.training.contender import GRIDS, SPARSITIES
from benchmarks.training.tasks import TASKS
from benchmarks.training.trial import CONDITIONS, Trial, measure


def read_results(file: Path) -> dict[Trial, dict[str, float]]:
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    return {Trial(*(row[field.name] for field in fields(Trial))): row for row in rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/training-benchmark"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--targets", nargs="+", choices=GRIDS | SPARSITIES, default=list(GRIDS | SPARSITIES))
    parser.add_argument("--methods", nargs="+", default=["auto"])
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=["standard"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--split", choices=("test", "validation"), default="test")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    args.out.mkdir(parents=True, exist_ok=True)
    file = args.out / "results.jsonl"
    for seed, condition, task, target, method in itertools.product(
        args.seeds, args.conditions, args.tasks, args.targets, args.methods
    ):
        trial = Trial(task, "dense" if method == "dense" else target, method, seed, condition, args.split)
        if trial not in read_results(file):
            line = json.dumps(asdict(trial) | measure(trial, args.data, args.out))
            print(line, flush=True)
            with file.open("a") as results:
                results.write(line + "\n")


if __name__ == "__main__":
    main()
