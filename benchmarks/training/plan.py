"""Which trials make up the benchmark. The full product of its axes would take a day on one core."""

from collections.abc import Iterator

from benchmarks.training import ablations
from benchmarks.training.contender import GRIDS, SPARSITIES
from benchmarks.training.trial import CONDITIONS, Trial

Cell = tuple[str, str, str]
"""A task, a target and a condition."""

TARGETS = {
    "fashion-mlp": [*GRIDS, *SPARSITIES],
    "fashion-cnn": ["binary", "0.03"],
    "mnist-lenet": ["binary", "0.03"],
    "fashion-attention": ["ternary", "2:4"],
    "text-lstm": ["2-bit", "0.1"],
    "fashion-autoencoder": ["ternary", "4-bit", "0.1", "2:4"],
    "cifar-resnet": ["binary", "0.1"],
    "fashion-mixer": ["2-bit", "2:4"],
    "text-convolutions": ["ternary", "0.1"],
}
CELLS = [(task, target, "standard") for task, targets in TARGETS.items() for target in targets]
CELLS += [("fashion-mlp", target, condition) for condition in CONDITIONS[1:] for target in ("binary", "0.03")]

# These methods are several points behind at their best settings, and run on one cell each.
DISTANT = {
    ("fashion-mlp", "binary", "standard"): ["textbook:0.3"],
    ("fashion-mlp", "0.03", "standard"): ["lightning", "textbook:0.03"],
}
_SHORT = [("fashion-mlp", "fine-tuning"), ("fashion-autoencoder", "one-epoch")]
ABLATED = {
    "binary": [("fashion-mlp", "one-epoch"), *_SHORT],
    "4-bit": [("fashion-mlp", "scratch"), *_SHORT],
    "0.03": [("fashion-mlp", "one-epoch"), *_SHORT],
}
# Some parts are for conditions that the cells above lack.
ALSO_ABLATED = [
    ("fashion-mlp", "binary", "no-cooldown", "constant"),
    ("fashion-mlp", "binary", "no-leaning", "sgd"),
    ("fashion-autoencoder", "0.03", "no-evidence*0.1", "one-epoch"),
]


def peers_of(cell: Cell) -> list[str]:
    brevitas = "brevitas:stats" if cell[2] == "sgd" else "brevitas"  # its learned scales diverge under SGD
    return (["ste", "parq", brevitas] if cell[1] in GRIDS else ["gmp"]) + DISTANT.get(cell, [])


def comparison(seed: int) -> Iterator[Trial]:
    for task, target, condition in CELLS:
        yield Trial(task, "dense", "dense", seed, condition)
        for method in ["auto", "after", *peers_of((task, target, condition))]:
            yield Trial(task, target, method, seed, condition)


def with_faster_peers(seed: int) -> Iterator[Trial]:
    """The recipes may lengthen steps, so the strongest peers also get three times the learning rate."""
    yield from comparison(seed)
    for task, target, condition in CELLS:
        peer = "gmp" if target in SPARSITIES else "parq" if condition == "sgd" else "brevitas"
        yield Trial(task, target, f"{peer}*3", seed, condition)


def ablation(seed: int) -> Iterator[Trial]:
    for target, changes in ablations.BY_TARGET.items():
        for task, condition in ABLATED[target]:
            for method in ["auto", *(f"ablated:{name}" for name in changes)]:
                yield Trial(task, target, method, seed, condition, "validation")
    for task, target, change, condition in ALSO_ABLATED:
        for method in ["auto" + "".join(change.partition("*")[1:]), f"ablated:{change}"]:
            yield Trial(task, target, method, seed, condition, "validation")
