"""Draw the paper's Figures 1 to 3, by iterations and by bytes: python -m benchmarks.decentralized.paper.

Each method gets its best setting on one problem, and then runs on ten others.
"""

import argparse
import itertools
import math
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.decentralized.results import remembered
from lightning_admm import Ball
from lightning_admm.decentralized import ChocoSGD, PrimalDual, ProxPDA, TopK, nonconvex_regression, simulate
from lightning_admm.decentralized.simulation import History
from lightning_admm.errors import DivergenceError

ITERATIONS, TOLERANCE, TUNING_SEED, SEEDS = 1000, 1e-6, 100, range(10)
CASES = {
    "Smooth": {},
    "Smooth, top-5": {"compressor": TopK(count=5)},
    "Unit ball": {"term": Ball()},
    "Unit ball, top-5": {"compressor": TopK(count=5), "term": Ball()},
}
# The class, and the values to try. `step` is c·L.
METHODS = {
    "Primal-dual, defaults": (PrimalDual, {}),
    "Primal-dual, tuned": (
        PrimalDual,
        {"step": [1.2, 0.7], "dual_step": [0.15, 0.25, 0.6, 1.2], "beta": [0.2, 0.4, 0.7]},
    ),
    "Prox-PDA, tuned": (ProxPDA, {"step": [0.35, 0.7, 1.2, 1.6], "penalty": [0.8, 0.5, 0.3, 0.15, 0.07]}),
    "CHOCO-SGD, tuned": (ChocoSGD, {"step": [0.2, 0.1, 0.05, 0.025, 0.012], "gamma": [1.3, 0.8, 0.4]}),
}
ERRORS = ("stationarity", "disagreement")


def run(case: str, method: str, setting: dict, seed: int, **options: object) -> History:
    problem, sizes = nonconvex_regression(seed=seed), dict(setting)
    step = sizes.pop("step") / problem.smoothness if setting else None
    return simulate(problem, **CASES[case], method=METHODS[method][0](**sizes), step=step, **options)


def best_setting(case: str, method: str) -> dict:
    """The first to reach the tolerance, or if none does the one that ends closest."""
    grid, best, best_score = METHODS[method][1], {}, (ITERATIONS, math.inf)
    for values in itertools.product(*grid.values()):
        setting = dict(zip(grid, values, strict=True))
        try:
            history = run(case, method, setting, TUNING_SEED, iterations=best_score[0], tolerance=TOLERANCE)
        except DivergenceError:
            continue
        score = history.iterations[-1], max(history.stationarity[-1], history.disagreement[-1])
        best, best_score = (setting, score) if score < best_score else (best, best_score)
    return best


def measure(case: str, method: str) -> dict:
    setting = best_setting(case, method)
    runs = [run(case, method, setting, seed, iterations=ITERATIONS, tolerance=None) for seed in SEEDS]
    curves = {error: [getattr(history, error) for history in runs] for error in ERRORS}
    return {"setting": setting, "iterations": runs[0].iterations, "bytes": runs[0].bytes_sent, **curves}


def draw(rows: list[dict], axis: str, path: Path) -> None:
    figure = Figure((11, 5), layout="constrained")
    panels = figure.subplots(2, len(CASES), sharex=True, sharey=True)
    for row, (level, error) in itertools.product(rows, enumerate(ERRORS)):
        panel = panels[level, list(CASES).index(row["case"])]
        along = np.array(row[axis]) / (1000 if axis == "bytes" else 1)
        low, middle, high = np.quantile(row[error], [0, 0.5, 1], axis=0)
        (line,) = panel.semilogy(along, middle, label=row["method"])
        panel.fill_between(along, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        panel.axhline(TOLERANCE, color="grey", linewidth=0.5, linestyle=":")
        panel.set(ylim=(1e-11, 1e4), ylabel=error.capitalize(), title="" if level else row["case"])
        panel.set_xlabel("kB sent by each node" if axis == "bytes" else "Iterations")
        panel.label_outer()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))
    figure.savefig(path, dpi=80)


def summary(row: dict) -> str:
    errors = np.maximum(*(np.array(row[error]) for error in ERRORS))
    reached = [int(np.argmax(curve < TOLERANCE)) for curve in errors if curve.min() < TOLERANCE]
    if len(reached) < len(errors):
        return f"{len(reached)} of {len(errors)} reach it; median last error {np.median(errors[:, -1]):.1e}"
    iterations, sent = (np.array(row[axis])[reached] for axis in ("iterations", "bytes"))
    spread = f"{iterations.min()} to {iterations.max()}"
    return f"{np.median(iterations):.0f} ({spread}), {np.median(sent) / 1000:.0f} kB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/decentralized"))
    out = parser.parse_args().out
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    with torch.inference_mode():
        trials = [{"case": case, "method": method} for case in CASES for method in METHODS]
        rows = [remembered(out / "paper.jsonl", trial, measure) for trial in trials]
    for row in rows:
        print(f"| {row['case']} | {row['method']} | {summary(row)} |")
    for axis in ("iterations", "bytes"):
        draw(rows, axis, out / f"decentralized-{axis}.png")
    print(f"The plots are in {out}.")


if __name__ == "__main__":
    main()
