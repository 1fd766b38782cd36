"""One method on one task: run, checked and scored."""

import json
import pkgutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.pretrained.fine_tuning import FineTuning
from benchmarks.pretrained.task import Job, Task
from benchmarks.records import LAST_BATCHES, cached
from lightning_admm import Constraint, Int, Ternary

OURS = {"compress": "ours:one_shot", "auto": "ours:auto", "after": "ours:one_shot"}
PEERS = {
    "gptq": "peers.llm_compressor:gptq",
    "awq": "peers.llm_compressor:awq",
    "sparsegpt": "peers.llm_compressor:sparse_gpt",
    "autoround": "peers.auto_round:auto_round",
    "qronos": "peers.brevitas:qronos",
    "learned-round": "peers.brevitas:learned_round",
    "qat": "peers.training:qat",
    "parq": "peers.training:parq",
    "gmp": "peers.training:gradual_magnitude",
}
METHODS = OURS | PEERS | {"dense": "ours:dense"}
FROM_DENSE_RUN = ("dense", "after")
"""On a task with training, these begin where the dense run ends, and its seconds count as theirs."""


class Trial(NamedTuple):
    """A method is written `name` or `name:option=value,option=value`."""

    task: str
    target: str
    method: str
    seed: int
    split: str


def name_of(method: str) -> str:
    return method.partition(":")[0]


def load_method(method: str) -> Callable[[Job], None]:
    name, _, text = method.partition(":")
    options: dict[str, Any] = dict(pair.split("=") for pair in text.split(",") if pair)
    for option, value in options.items():
        with suppress(json.JSONDecodeError):
            options[option] = json.loads(value)
    return partial(pkgutil.resolve_name(f"benchmarks.pretrained.{METHODS[name]}"), **options)


def _on_integer_grid(runs: Tensor, bits: int) -> bool:
    """Whether each row is one step, of either sign, times codes from −2^(bits−1) to 2^(bits−1) − 1."""
    limit, largest = 2 ** (bits - 1), runs.gather(1, runs.abs().argmax(1, keepdim=True))
    runs = (runs / largest)[largest[:, 0] != 0]
    for code in range(limit, 0, -1):  # the code of the largest weight, with the sign that leaves most room
        units = runs * -code
        runs = runs[~((units - units.round()).abs().lt(1e-3) & units.lt(limit - 0.5)).all(1)]
    return not len(runs)


def is_feasible(weights: list[Tensor], constraint: Constraint) -> bool:
    if isinstance(constraint, Int):
        size = constraint.scale
        runs = (w.flatten(1) if size == "channel" else w.reshape(-1, size) for w in weights)
        return all(_on_integer_grid(own, constraint.bits) for own in runs)
    if isinstance(constraint, Ternary):
        sizes = (w.flatten(1).abs() for w in weights)
        return all((own.eq(0) | own.isclose(own.amax(1, keepdim=True))).all() for own in sizes)
    return all(map(torch.equal, constraint.project_all(weights), weights))


def _run(task: Task, trial: Trial) -> tuple[dict[str, Tensor], float]:
    """The values of the dense model's tensors after the method, and its CPU seconds."""
    method, job = load_method(trial.method), Job(task, trial.target, trial.seed)
    names, earlier = list(job.model.state_dict()), 0.0
    if isinstance(task, FineTuning) and name_of(trial.method) in FROM_DENSE_RUN:
        trained, earlier = task.dense_run(trial.seed)
        job.model.load_state_dict(trained)
        job.calibration = [batch for batch, _ in task.batches(task.steps, trial.seed)[-LAST_BATCHES:]]
    torch.manual_seed(trial.seed)
    began = time.process_time()
    method(job)
    seconds, state = earlier + time.process_time() - began, job.model.state_dict()
    return {name: state[name] for name in names}, seconds


def measure(task: Task, trial: Trial, kept: Path, *, again: bool = False) -> dict[str, Any]:
    """A plain copy of the model is scored. A peer's weights from tuning stay in `kept`, for the test."""
    run, file = partial(_run, task, trial), kept / f"{'-'.join(map(str, trial[:4])).replace(':', '_')}.pt"
    if again:
        file.unlink(missing_ok=True)
    is_kept = name_of(trial.method) in PEERS and (trial.split == "validation" or file.exists())
    state, seconds = cached(file, run) if is_kept else run()
    model = task.model()
    model.load_state_dict(state)
    constraints = task.constraints(model, trial.target)
    for constraint in {id(own): own for own in constraints.values()}.values():
        if not is_feasible(
            [state[name] for name, own in constraints.items() if own is constraint], constraint
        ):
            raise RuntimeError(f"{trial.method} left weights outside {constraint}.")
    cost = {"seconds": round(seconds, 1), "cpu": torch.backends.cpu.get_cpu_capability()}
    return task.score(model, trial.split, trial.seed) | cost
