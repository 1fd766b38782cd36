"""`Width` against Torch-Pruning's group-norm pruning, at equal multiply-adds and equal steps.

python -m benchmarks.training.width --data FOLDER
"""

import argparse
import copy
import functools
import json
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
import torch_pruning as tp
from torch import Tensor, nn

from benchmarks.training import datasets
from benchmarks.training.tasks import TASKS
from benchmarks.training.trial import Batches, Trial, starting_point
from lightning_admm import Compression, Width, remove_channels
from lightning_admm.training.auto.preconditioning import cosine

NETWORKS, DENSITY, EPOCHS, SEEDS, TUNING_SEED = ("fashion-cnn", "cifar-resnet"), 0.5, 2, (0, 1, 2), 100
SCOPES = {
    "local": {},
    "global": {"global_pruning": True},
    "isomorphic": {"global_pruning": True, "isomorphic": True},
}
SCHEDULES = {
    "once": ([0.0], 0.0),
    "gradual": ([0.0, 0.08, 0.16, 0.24, 0.32], 0.0),
    "sparse": ([0.3], 5e-4),
    "sparser": ([0.3], 5e-3),
    "sparse-gradual": ([0.08, 0.16, 0.24, 0.32, 0.4], 5e-4),
}
"""The shares of the run at which the peer prunes, and the strength of its sparse training until the last."""

RATES = ("1", "3", "10")
"""Factors on the learning rate of dense training."""


def multiply_adds(network: nn.Module, example: Tensor) -> int:
    """Those of the convolutions and linear layers, for one sample."""
    counts, network = [], copy.deepcopy(network).eval()
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            layer.register_forward_hook(lambda m, _, out: counts.append(out[0].numel() * m.weight[0].numel()))
    network(example)
    return sum(counts)


def narrow_size(network: nn.Module, example: Tensor) -> int:
    """The multiply-adds that `Width` leaves, which do not depend on the weights."""
    network = copy.deepcopy(network)
    compression = Compression(network, torch.optim.SGD(network.parameters()), Width(DENSITY), steps=1)
    with compression.feasible():
        network(example)
        return multiply_adds(remove_channels(network, example), example)


def pruner_of(
    network: nn.Module, example: Tensor, scope: str, ratio: float, reg: float = 0.0
) -> tp.pruner.GroupNormPruner:
    importance = tp.importance.GroupMagnitudeImportance(p=2)
    return tp.pruner.GroupNormPruner(
        network, example, importance, reg, pruning_ratio=ratio, ignored_layers=[network[-1]], **SCOPES[scope]
    )


def pruned(network: nn.Module, example: Tensor, scope: str, size: float) -> nn.Module:
    """The narrowest network of the peer's that has at least this many multiply-adds."""
    low, high, best = 0.0, 0.9, network
    for _ in range(8):
        pruner_of(attempt := copy.deepcopy(network), example, scope, ratio := (low + high) / 2).step()
        if multiply_adds(attempt, example) >= size:
            low, best = ratio, attempt
        else:
            high = ratio
    return best.train()


def trained(network: nn.Module, trial: Trial, data: datasets.Pair) -> nn.Module:
    """A method is `dense`, `width` or `schedule:scope`, and after `*` its factor on the learning rate."""
    method, _, factor = trial.method.partition("*")
    name, _, scope = method.partition(":")
    task, batches, example = TASKS[trial.task], Batches(data, trial.seed), data[0][:2]
    steps, rate = EPOCHS * len(batches), task.rate * float(factor)
    full, size = multiply_adds(network, example), narrow_size(network, example)
    shares, reg = SCHEDULES.get(name, ([], 0.0))
    sizes = {int(s * steps): full * (size / full) ** ((i + 1) / len(shares)) for i, s in enumerate(shares)}
    sizes |= {max(sizes): size} if sizes else {}
    pruner = pruner_of(network, example, scope, 0.0, reg) if reg else None
    optimizer = torch.optim.Adam(network.train().parameters(), fused=True)
    if name == "width":
        compression = Compression(network, optimizer, Width(DENSITY), steps=steps, epochs=EPOCHS)
    for step, batch in enumerate(batch for _ in range(EPOCHS) for batch in batches):
        if step in sizes:
            network = pruned(network, example, scope, sizes[step])
            pruner = pruner_of(network, example, scope, 0.0, reg) if reg and step < max(sizes) else None
            optimizer = torch.optim.Adam(network.train().parameters(), fused=True)
        optimizer.param_groups[0]["lr"] = rate * cosine(step / steps)
        optimizer.zero_grad()
        task.loss(network(batch[0]), *batch).backward()
        if pruner:
            pruner.regularize(network)
        optimizer.step()
    if name != "width":
        return network
    compression.finish()
    return remove_channels(network, example)


@functools.cache
def data_for(folder: Path, name: str, split: str) -> list[datasets.Pair]:
    """CIFAR-10 is halved to 16 × 16 pixels, which makes the search over the peer's settings affordable."""
    pairs = datasets.load(folder, name, split)
    return [(nn.functional.avg_pool2d(x, 2) if "cifar" in name else x, y) for x, y in pairs]


def measure(trial: Trial, folder: Path, cache: Path) -> dict[str, float]:
    file = cache / f"width-{trial.task}-{trial.split}-{trial.seed}-{trial.method}.json"
    if not file.exists():
        task = TASKS[trial.task]
        training, scoring = data_for(folder, task.data, trial.split)
        network = trained(starting_point(trial, training, cache), trial, training)
        score, size = task.evaluate(network, *scoring)[0], multiply_adds(network, training[0][:2])
        file.write_text(json.dumps({"score": round(score, 2), "multiply_adds": size}))
    print(
        trial.task, trial.split, trial.seed, trial.method, result := json.loads(file.read_text()), flush=True
    )
    return result


def tuned(score: Callable[[str], float]) -> list[str]:
    """The settings to test. The peer's rate, scope, schedule, scope and rate are chosen in turn."""

    def best(pattern: str, choices: Sequence[str]) -> str:
        return max(choices, key=lambda choice: score(pattern.format(choice)))

    rate = best("once:local*{}", RATES)
    scope = best(f"once:{{}}*{rate}", list(SCOPES))
    schedule = best(f"{{}}:{scope}*{rate}", list(SCHEDULES))
    scope = best(f"{schedule}:{{}}*{rate}", list(SCOPES))
    peer = f"{schedule}:{scope}*"
    return ["dense*" + best("dense*{}", RATES[:2]), peer + best(peer + "{}", RATES), "width*1"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cache", type=Path, default=Path("runs/width"))
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    def run(task: str, split: str, seed: int, method: str) -> dict[str, float]:
        return measure(Trial(task, "width", method, seed, split=split), options.data, options.cache)

    rows = ["| Network | Method | Multiply-adds | Accuracy by seed | Given up |", "|---|---|---|---|---|"]
    for task in NETWORKS:
        validate, means = functools.partial(run, task, "validation", TUNING_SEED), []
        for method in tuned(lambda method, validate=validate: validate(method)["score"]):
            results = [run(task, "test", seed, method) for seed in SEEDS]
            means.append(statistics.mean(result["score"] for result in results))
            size = statistics.mean(result["multiply_adds"] for result in results)
            scores = ", ".join(f"{result['score']:.2f}" for result in results)
            rows.append(f"| {task} | `{method}` | {size:,.0f} | {scores} | {means[0] - means[-1]:.2f} |")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
