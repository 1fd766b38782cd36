"""What each part of `compress` adds: the KL divergence on the validation data without it."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from unittest.mock import patch

import torch

from benchmarks.pretrained.one_shot import TASKS
from benchmarks.pretrained.report import column, ratios, shown, table
from benchmarks.pretrained.task import Job, Task
from benchmarks.records import Row, once, read
from lightning_admm import compress
from lightning_admm.constraints import Grid, Quantizer
from lightning_admm.oneshot import hessian, pipeline, problems, solver
from lightning_admm.oneshot.capture.calibration import Calibration
from lightning_admm.oneshot.capture.outlets import Follower

_outlets, _problem = Follower.outlets, hessian.Hessian.problem


def _without_streams(follower: Follower) -> dict:
    outlets = _outlets(follower)
    for outlet in outlets.values():
        outlet.gain = None
    return outlets


def _without_taps(sums: hessian.Hessian, damping: float, shrinkage: float, taps: int) -> hessian.LayerProblem:
    return _problem(sums, damping, shrinkage)


VARIANTS: dict[str, tuple[str, Callable]] = {
    "normal": ("normal", nullcontext),
    "no-admm": ("normal", partial(patch.object, solver, "stiffnesses", lambda _: [])),
    "no-refit": ("normal", partial(patch.object, Grid, "refine", Quantizer.refine)),
    "no-offsets": ("normal", partial(patch.object, Calibration, "offset", lambda *_: None)),
    "no-streams": ("normal", partial(patch.object, Follower, "outlets", _without_streams)),
    "no-dense-targets": ("normal", partial(patch.object, hessian, "RIDGE", 1e12)),
    "no-shrinkage": ("normal", partial(patch.object, problems, "SHRINKAGE", 0)),
    "no-flatness": ("normal", partial(patch.object, hessian, "FLATNESS", 0)),
    "no-taps": ("normal", partial(patch.object, hessian.Hessian, "problem", _without_taps)),
    "high": ("high", nullcontext),
    "high-no-doubling": ("high", partial(patch.object, solver, "_HIGH_EFFORT", 1)),
    "high-no-coupling": ("high", partial(patch.object, pipeline, "sampled_gradients", lambda *_: {})),
}


def measure(task: Task, target: str, variant: str, seed: int) -> dict[str, float]:
    job, (effort, change) = Job(task, target, seed), VARIANTS[variant]
    with change():
        compress(job.model, job.calibration, job.constraints, effort=effort, progress=False)
    return task.score(job.model, "validation")


def lines(rows: Iterable[Row]) -> Iterator[list[str]]:
    """Each variant's KL, and its ratio to that of the normal effort on the same calibration set."""
    runs: dict[tuple[str, str, str], dict[int, Row]] = defaultdict(dict)
    for row in rows:
        runs[row["task"], row["target"], row["variant"]][row["seed"]] = row
    for (task, target, variant), own in sorted(runs.items()):
        kl, normal = column(own, "kl"), column(runs.get((task, target, "normal"), {}), "kl")
        yield [task, target, variant, str(len(kl)), shown(kl, 3), shown(ratios(kl, normal))]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="The folder with the data. Without it, only report.")
    parser.add_argument("--out", type=Path, required=True, help="Where the results and the caches are.")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=["dinov2", "resnet18"])
    parser.add_argument("--target", choices=("int4", "int3", "2:4"), default="int3")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="The calibration sets.")
    options = parser.parse_args(arguments)
    results = options.out / "one_shot_ablation.jsonl"
    if options.data is None and not results.exists():
        parser.error(f"There is no {results} to report on. Give --data to run the ablation.")
    for name in options.tasks if options.data else ():
        task = TASKS[name](name, options.data, options.out / "cache")
        for seed, variant in product(options.seeds, options.variants):
            key = {"target": options.target, "variant": variant, "seed": seed}
            once(results, {"task": name} | key, partial(measure, task, **key))
    header = ["Task", "Target", "Variant", "Seeds", "KL", "Over the normal effort's"]
    print(table("What each part adds", header, lines(read(results))), end="")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
