"""Which methods meet in which cell, with the peers' settings as chosen on the validation data."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from benchmarks.pretrained import fine_tuning, one_shot, transfer
from benchmarks.pretrained.trial import METHODS, OURS, PEERS, Trial, name_of

TASKS = one_shot.TASKS | fine_tuning.TASKS | transfer.TASKS
HIGH_EFFORT = "compress:effort=high"
IMAGE_AUTOROUND = "autoround:enable_alg_ext=true"
CHOSEN = {
    "smollm2": {
        "int4": "gptq awq autoround:iters=200,batch=2,enable_alg_ext=true",
        "int3": "gptq awq autoround:iters=40,batch=2",
        "2:4": "sparsegpt",
    },
    "resnet18": {
        "int4": f"gptq {IMAGE_AUTOROUND} qronos learned-round:iters=50",
        "int3": f"gptq {IMAGE_AUTOROUND} qronos learned-round:iters=50",
        "2:4": "sparsegpt",
    },
    "dinov2": {
        "int4": f"gptq:damping=0.1 {IMAGE_AUTOROUND}",
        "int3": f"gptq:damping=0.1 {IMAGE_AUTOROUND}",
        "2:4": "sparsegpt",
    },
    "resnet50": {"int4": "gptq", "int3": "gptq", "2:4": "sparsegpt"},
    "bert-tiny": {"ternary": "qat:lr=10 parq:lr=3", "int4": "qat:lr=10 parq:lr=10", "0.1": "gmp:lr=30"},
    "minilm": {"ternary": "qat:lr=3 parq:lr=3", "int4": "qat:lr=1 parq:lr=1", "0.1": "gmp:lr=10,scope=layer"},
    "resnet18-cifar": {"ternary": "qat:lr=3 parq:lr=3", "int4": "qat:lr=1 parq:lr=1", "0.1": "gmp:lr=10"},
}


def planned(task: str, target: str) -> list[str]:
    if target == "dense":
        return ["dense"]
    if task in transfer.TASKS:
        return ["auto", "after"]
    ours = ["auto", "after"] if task in fine_tuning.TASKS else [HIGH_EFFORT]
    return ["compress", *ours, *CHOSEN[task][target].split()]


def _selected(pattern: str) -> Iterator[tuple[str, str, str]]:
    """A name alone stands for that method at its planned settings. With options, it runs as written."""
    tasks, targets, wanted = [*pattern.split("/"), "*", "*"][:3]
    for task, kind in TASKS.items():
        for target in ("dense", *kind.targets):
            if not (fnmatchcase(task, tasks) and fnmatchcase(target, targets)):
                continue
            methods = planned(task, target)
            if wanted in ("ours", "peers"):
                methods = [m for m in methods if name_of(m) in (OURS if wanted == "ours" else PEERS)]
            elif name_of(wanted) in METHODS:
                own = [method for method in methods if name_of(method) == name_of(wanted)]
                methods = [wanted] if own and ":" in wanted else own[:1]
            else:
                methods = [method for method in methods if fnmatchcase(method, wanted)]
            yield from ((task, target, method) for method in methods)


def trials(patterns: Sequence[str], seeds: Sequence[int] | None, split: str) -> list[Trial]:
    """One seed after another. Without `seeds`, each task has its planned ones."""
    chosen = []
    for pattern in patterns:
        if not (found := list(_selected(pattern))):
            raise ValueError(
                f"{pattern!r} selects nothing. Write task/target/method, as in 'resnet18/int4/gptq'. "
                f"The tasks are {', '.join(TASKS)}, and the methods {', '.join(METHODS)}."
            )
        chosen += found
    cells = dict.fromkeys(chosen)
    every = [Trial(*cell, seed, split) for cell in cells for seed in seeds or TASKS[cell[0]].seeds]
    return sorted(every, key=lambda trial: trial.seed)
