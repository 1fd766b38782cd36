"""Run the trials that are not yet in the results file, on one thread. Then write the tables."""

import argparse
import json
import logging
import warnings
from dataclasses import asdict, fields
from pathlib import Path

import torch

from benchmarks.training import plan, report
from benchmarks.training.trial import Trial, measure


def read_results(file: Path) -> report.Results:
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    return {Trial(*(row[field.name] for field in fields(Trial))): row for row in rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/training-benchmark"))
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2], help="with none, only report")
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="TASK/TARGET/METHOD[/CONDITION]",
        help="run these on validation data, in place of the plan",
    )
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    args.out.mkdir(parents=True, exist_ok=True)
    file = args.out / "results.jsonl"
    parts = plan.comparison, plan.with_faster_peers, plan.ablation
    trials = list(dict.fromkeys(t for part in parts for seed in args.seeds for t in part(seed)))
    if args.only:
        specs = [[*spec.split("/"), "standard"] for spec in args.only]
        trials = [Trial(*spec[:3], seed, spec[3], "validation") for seed in args.seeds for spec in specs]
    for number, trial in enumerate(trials, 1):
        if trial not in read_results(file):
            line = json.dumps(asdict(trial) | measure(trial, args.data, args.out))
            print(f"{number}/{len(trials)} {line}", flush=True)
            with file.open("a") as results:
                results.write(line + "\n")
    if not args.only:
        report.write(read_results(file), args.out)


if __name__ == "__main__":
    main()
