"""Which trials make up the benchmark. The full product of its axes would take a day on two cores."""

from collections.abc import Iterator

from benchmarks.training.contender import GRIDS, SPARSITIES
from benchmarks.training.trial import CONDITIONS, Trial

TARGETS = {
    "fashion-mlp": [*GRIDS, *SPARSITIES],
    "fashion-cnn": ["binary", "0.03"],
    "mnist-lenet": ["binary", "0.03"],
    "fashion-attention": ["ternary", "2:4"],
    "text-lstm": ["2-bit", "0.1"],
    "cifar-resnet": ["binary", "0.1"],
    "fashion-autoencoder": ["ternary", "4-bit", "0.1", "2:4"],
}
Cell = tuple[str, str, str]
CELLS: list[Cell] = [(task, target, "standard") for task, targets in TARGETS.items() for target in targets]
CELLS += [("fashion-mlp", target, condition) for condition in CONDITIONS[1:] for target in ("binary", "0.03")]

# Each peer's setting is its best on validation data. These two are points behind, and run on few cells.
DISTANT = {
    ("fashion-mlp", "binary", "standard"): ["textbook:0.03"],
    ("fashion-mlp", "0.03", "standard"): ["lightning", "textbook:0.03"],
}


def peers_of(cell: Cell) -> list[str]:
    return (["ste", "parq", "brevitas"] if cell[1] in GRIDS else ["gmp"]) + DISTANT.get(cell, [])


def trials(seed: int) -> Iterator[Trial]:
    for task, target, condition in CELLS:
        yield Trial(task, "dense", "dense", seed, condition)
        for method in ["auto", *peers_of((task, target, condition))]:
            yield Trial(task, target, method, seed, condition)
