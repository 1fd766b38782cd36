"""One picture: the accuracy that short fine-tuning keeps, with ternary weights or a tenth of the weights."""

from collections.abc import Iterable
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from benchmarks.pretrained.report import best, cells_of, column
from benchmarks.pretrained.trial import PEERS
from benchmarks.records import Row

_TASKS = {"bert-tiny": "BERT-tiny", "minilm": "MiniLM", "resnet18-cifar": "ResNet-18"}
_TARGETS = {"int4": "4 bits", "ternary": "Ternary", "0.1": "90% pruned"}
_WIDTH = 0.3


def draw(rows: Iterable[Row], split: str, file: Path) -> None:
    """Nothing is written unless every cell has its results."""
    cells = cells_of(rows, split)
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    for axes, (task, title) in zip(figure.subplots(1, 3, sharey=True), _TASKS.items(), strict=True):
        own = [cells.get((task, target), {}) for target in _TARGETS]
        is_whole = all({"auto", "after"} <= cell.keys() and best(cell, PEERS, "accuracy") for cell in own)
        if (task, "dense") not in cells or not is_whole:
            return
        dense = column(cells[task, "dense"]["dense"], "accuracy")
        shared = [
            seed for seed in dense if all(seed in cell["auto"] and seed in cell["after"] for cell in own)
        ]
        contenders = {
            "lightning_admm": ("C0", [cell["auto"] for cell in own]),
            "Dense, then compress": ("C1", [cell["after"] for cell in own]),
            "Best peer": ("0.7", [cell[best(cell, PEERS, "accuracy")] for cell in own]),
        }
        for side, (label, (colour, runs)) in zip((-_WIDTH, 0, _WIDTH), contenders.items(), strict=True):
            lost = [fmean(dense[s] - seeds[s]["accuracy"] for s in shared if s in seeds) for seeds in runs]
            bars = axes.bar(
                [place + side for place in range(len(lost))], lost, _WIDTH, color=colour, label=label
            )
            axes.bar_label(bars, fmt="%.1f", fontsize=8)
        axes.set(title=title, xticks=range(len(_TARGETS)), xticklabels=_TARGETS.values(), ymargin=0.12)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Points of accuracy lost")
    figure.axes[0].legend(frameon=False, fontsize=9)
    figure.savefig(file, dpi=110)
