"""What each part of `compress` adds: the KL divergence on the validation data without it."""

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch

from benchmarks.pretrained.one_shot import TASKS
from benchmarks.pretrained.task import Job, Task
from benchmarks.records import once
from lightning_admm import compress
from lightning_admm.oneshot import hessian, layers, pipeline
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
    "no-offsets": ("normal", partial(patch.object, Calibration, "offset", lambda *_: None)),
    "no-streams": ("normal", partial(patch.object, Follower, "outlets", _without_streams)),
    "no-dense-targets": ("normal", partial(patch.object, hessian, "RIDGE", 1e12)),
    "no-shrinkage": ("normal", partial(patch.object, layers, "SHRINKAGE", 0)),
    "no-flatness": ("normal", partial(patch.object, hessian, "FLATNESS", 0)),
    "no-taps": ("normal", partial(patch.object, hessian.Hessian, "problem", _without_taps)),
    "high": ("high", nullcontext),
    "high-no-coupling": ("high", partial(patch.object, pipeline, "sampled_gradients", lambda *_: {})),
}


def measure(task: Task, target: str, variant: str, seed: int) -> dict[str, float]:
    job, (effort, change) = Job(task, target, seed), VARIANTS[variant]
    with change():
        compress(job.model, job.calibration, job.constraints, effort=effort, progress=False)
    return task.score(job.model, "validation")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="The folder with the data.")
    parser.add_argument("--out", type=Path, required=True, help="Where the results and the caches are.")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--target", choices=("int4", "int3", "2:4"), default="int4")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    for name in options.tasks:
        task = TASKS[name](name, options.data, options.out / "cache")
        for variant in options.variants:
            key = {"target": options.target, "variant": variant, "seed": options.seed}
            once(options.out / "one_shot_ablation.jsonl", {"task": name} | key, partial(measure, task, **key))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
