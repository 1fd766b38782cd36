"""Run the trials that are not yet in the results file, on one thread. Then write the tables.

Several processes can share a folder, and then divide the trials among them.
"""

import argparse
import logging
import warnings
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path

import torch

from benchmarks.records import lock_of, read, run_shared
from benchmarks.training import plan, report
from benchmarks.training.trial import Trial, measure


def read_results(file: Path) -> report.Results:
    """Of several rows for one trial, the last counts."""
    return {Trial(*(row[field.name] for field in fields(Trial))): row for row in read(file)}


def selected(options: argparse.Namespace) -> list[Trial]:
    if options.only:
        specs = [[*spec.split("/"), "standard"] for spec in options.only]
        return [Trial(*spec[:3], seed, spec[3], "validation") for seed in options.seeds for spec in specs]
    parts = plan.comparison, plan.with_faster_peers, plan.ablation
    trials = list(dict.fromkeys(t for part in parts for seed in options.seeds for t in part(seed)))
    if options.methods:
        return [t for t in trials if t.split == "test" and report.family(t.method) in options.methods]
    return trials


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/training-benchmark"))
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2], help="with none, only report")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--only",
        nargs="+",
        metavar="TASK/TARGET/METHOD[/CONDITION]",
        help="run these on validation data, in place of the plan",
    )
    choice.add_argument(
        "--methods",
        nargs="+",
        choices=["dense", *report.NAMES],
        help="run only these of the plan, on test data",
    )
    parser.add_argument(
        "--again",
        action="store_true",
        help="also run what has a result, and replace it; cached dense runs stay",
    )
    args = parser.parse_args(arguments)
    file = args.out / "results.jsonl"
    trials = [(asdict(trial), partial(measure, trial, args.data, args.out)) for trial in selected(args)]
    run_shared(file, trials, again=args.again)
    if not args.only:
        with lock_of(file):
            report.write(read_results(file), args.out)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    main()
