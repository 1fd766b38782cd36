"""The benchmark's tables."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import mean, stdev

from benchmarks.training import plan
from benchmarks.training.contender import GRIDS, SPARSITIES
from benchmarks.training.tasks import TASKS
from benchmarks.training.trial import Trial

Results = dict[Trial, dict[str, float]]
KINDS = {"Grids": GRIDS, "Sparsity": SPARSITIES}
NAMES = {
    "auto": "Ours",
    "after": "Dense, then `compress`",
    "ste": "torchao STE",
    "parq": "torchao PARQ",
    "brevitas": "Brevitas",
    "gmp": "Gradual magnitude",
    "lightning": "ModelPruning",
    "textbook": "Textbook ADMM",
}


class Scores:
    """The results of one part of the plan. A cell counts only the seeds for which all its trials have run."""

    def __init__(self, results: Results, part: Callable[[int], Iterator[Trial]]) -> None:
        self.rows: dict[plan.Cell, dict[str, list[dict[str, float]]]] = defaultdict(lambda: defaultdict(list))
        planned = [trial for seed in sorted({trial.seed for trial in results}) for trial in part(seed)]
        missing = {replace(trial, method="") for trial in planned if trial not in results}
        for trial in planned:
            if replace(trial, method="") not in missing:
                rows = self.rows[trial.task, trial.target, trial.condition][trial.method]
                reference = results.get(replace(trial, target="dense", method="dense"), {})
                rows.append(results[trial] | {"dense": reference.get("score", math.nan)})

    def cells(self, targets: Collection[str]) -> list[plan.Cell]:
        return [cell for cell in plan.CELLS if cell[1] in targets and self.rows[cell]]

    def mean(self, cell: plan.Cell, method: str, key: str = "score") -> float:
        return mean(row[key] for row in self.rows[cell][method])

    def text(self, cell: plan.Cell, method: str | None) -> str:
        return with_spread([row["score"] for row in self.rows[cell].get(method or "", [])])

    def best(self, cell: plan.Cell, name: str | None = None) -> str | None:
        """The best peer of a cell, or the best setting of one method."""
        methods = [m for m in self.rows[cell] if (family(m) == name if name else m != "auto")]
        return max(methods, key=lambda method: self.mean(cell, method), default=None)


def with_spread(figures: Sequence[float]) -> str:
    spread = f" ± {stdev(figures):.2f}" if len(figures) > 1 else ""
    return f"{mean(figures):.2f}{spread}" if figures else ""


def family(method: str) -> str:
    return method.partition("*")[0].partition(":")[0]


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def leads(scores: Scores, cells: Sequence[plan.Cell]) -> list[float]:
    return [scores.mean(cell, "auto") - scores.mean(cell, scores.best(cell)) for cell in cells]


def cell_table(scores: Scores, cells: Sequence[plan.Cell]) -> str:
    names = [name for name in NAMES if any(scores.best(cell, name) for cell in cells)]
    rows = [
        [
            cell[0] + ("" if cell[2] == "standard" else f", {cell[2]}"),
            cell[1],
            f"{scores.mean(cell, 'auto', 'dense'):.2f}",
            *(scores.text(cell, method) for method in best),
            f"{lead:+.2f}",
        ]
        for cell, lead in zip(cells, leads(scores, cells), strict=True)
        for best in [[scores.best(cell, name) for name in names]]
    ]
    return table(["Task", "Target", "Dense", *(NAMES[name] for name in names), "Lead"], rows)


def loss_rows(scores: Scores, kind: str, cells: Sequence[plan.Cell]) -> Iterator[list[str]]:
    """The points given up against dense training, summed over cells."""
    subsets = {
        "all": cells,
        "standard condition": [cell for cell in cells if cell[2] == "standard"],
        "outside the tuning": [cell for cell in cells if TASKS[cell[0]].held_out],
    }
    for name, subset in subsets.items():
        if subset:
            ours = sum(scores.mean(cell, "auto", "dense") - scores.mean(cell, "auto") for cell in subset)
            theirs, worst = ours + sum(leads(scores, subset)), min(leads(scores, subset))
            figures = f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", f"{worst:+.2f}"
            yield [f"{kind}, {name}", str(len(subset)), *figures]


def ablation_table(results: Results) -> str:
    """For each change, what it costs against the plain recipe on the same seed, in every cell that has it."""
    costs: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for trial, row in results.items():
        name, star, factor = trial.method.partition("*")
        if name.startswith("ablated:") and (
            plain := results.get(replace(trial, method=f"auto{star}{factor}"))
        ):
            key = trial.target, trial.method.removeprefix("ablated:"), f"{trial.task}, {trial.condition}"
            costs[key].append(plain["score"] - row["score"])
    rows = [[*key, with_spread(own)] for key, own in sorted(costs.items())]
    return table(["Target", "Change", "Cell", "Points that it costs"], rows)


def loss_table(scores: Scores) -> str:
    rows = [row for kind, targets in KINDS.items() for row in loss_rows(scores, kind, scores.cells(targets))]
    return table(["Cells", "Count", "Our loss", "Best peer's loss", "Ratio", "Smallest lead"], rows)


def write(results: Results, folder: Path) -> None:
    test = Scores(results, plan.with_faster_peers)
    tables = [loss_table(test), *(cell_table(test, test.cells(targets)) for targets in KINDS.values())]
    tables.append(loss_table(Scores(results, plan.comparison)))
    tables.append(ablation_table(results))
    (folder / "tables.md").write_text("\n".join(tables))
    print(*tables, f"Wrote tables.md in {folder}.", sep="\n")
