"""Redo an experiment: `python -m benchmarks.papers EXPERIMENT`. Finished runs in `--out` are reused."""

import argparse
import logging
import sys
import warnings
from importlib import import_module

EXPERIMENTS = ("quadratic", "mnist", "sparse-cnn", "direct")
ON_MNIST = ("mnist", "sparse-cnn")


def main(arguments: list[str]) -> None:
    chooser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    chooser.add_argument("experiment", choices=EXPERIMENTS)
    name = chooser.parse_args(arguments[:1]).experiment
    module = import_module(f"benchmarks.papers.{name.replace('-', '_')}")
    parser = argparse.ArgumentParser(f"{chooser.prog} {name}", description=module.__doc__)
    parser.add_argument("--out", default="runs/papers", help="The folder for results and pictures.")
    if name in ON_MNIST:
        parser.add_argument("--data", default="data", help="The folder that holds MNIST/raw.")
        parser.add_argument("--precision", default="32-true", help="bf16-mixed is faster on recent CPUs.")
        parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    module.add_arguments(parser)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning\\.")
    module.run(parser.parse_args(arguments[1:]))


if __name__ == "__main__":
    main(sys.argv[1:])
