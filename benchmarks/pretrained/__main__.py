"""Compress public pretrained models, with our methods and with published peers, and print the tables."""

import argparse
import logging
import warnings
from functools import cache, partial
from pathlib import Path

import torch
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from benchmarks.pretrained import plan
from benchmarks.pretrained.plot import draw
from benchmarks.pretrained.report import report
from benchmarks.pretrained.trial import Trial, measure
from benchmarks.records import Row, read, run_shared


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pretrained", description=__doc__)
    parser.add_argument("--data", type=Path, help="The folder with the data. Without it, only report.")
    parser.add_argument("--out", type=Path, required=True, help="Where results.jsonl and the caches are.")
    parser.add_argument(
        "--only",
        nargs="+",
        default=["*"],
        metavar="TASK/TARGET/METHOD",
        help="With wildcards. The method may be 'ours' or 'peers', or have options, as in gptq:damping=0.1.",
    )
    parser.add_argument(
        "--seeds",
        nargs="+",
        type=int,
        help="Also the calibration sets. The default is 0 1 2, and 0 alone for the runs of 400 steps.",
    )
    parser.add_argument("--validation", action="store_true", help="Score on the validation data, to tune.")
    parser.add_argument(
        "--again",
        action="store_true",
        help="Also run what has a result, and replace it. Cached dense runs stay.",
    )
    options = parser.parse_args(arguments)
    split, results = "validation" if options.validation else "test", options.out / "results.jsonl"
    try:
        trials = plan.trials(options.only, options.seeds, split)
    except ValueError as error:
        parser.error(str(error))
    if options.data is None and not results.exists():
        parser.error(f"There is no {results} to report on. Give --data to run the benchmark.")
    task = cache(lambda name: plan.TASKS[name](name, options.data, options.out / "cache"))

    def run(trial: Trial) -> Row:
        return measure(task(trial.task), trial, options.out / "weights", again=options.again)

    if options.data:
        run_shared(results, [(trial._asdict(), partial(run, trial)) for trial in trials], again=options.again)
    print(report(read(results), split), end="")
    draw(read(results), split, options.out / "pretrained.png")


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", PossibleUserWarning)
    main()
