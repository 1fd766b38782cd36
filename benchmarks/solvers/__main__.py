"""Time the lasso beside its peers to one duality gap, then repeat the paper's comparison on diabetes.

Each contender gets the loosest tolerance, in half decades, at which it reaches the gap. Times are CPU
seconds on one thread, with the contenders taking turns. Finished problems are kept in `--results`.
"""

import argparse
import json
import multiprocessing
import signal
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import torch
from sklearn import linear_model
from sklearn.datasets import load_diabetes
from threadpoolctl import threadpool_limits

from benchmarks.solvers.contenders import DEFAULT, OURS, UNPOLISHED, Contender, contenders
from benchmarks.solvers.problems import SHAPES, Problem
from lightning_admm import solvers

Times = dict[str, list[float]]


def _search(contender: Contender, problem: Problem, gap: float, patience: float, pipe: Connection) -> None:
    reached: dict[int, float] = {}

    def reaches(level: int) -> bool:
        if level not in reached:
            signal.setitimer(signal.ITIMER_PROF, patience)  # Ends this process.
            reached[level] = problem.gap(contender(problem, 10 ** (-level / 2)))
        return reached[level] <= gap

    level = 6
    while not reaches(level) and level < 28:
        level += max(1, int(np.log10(reached[level] / gap)))
    while level > 2 and reaches(level - 1):
        level -= 1
    if reaches(level):
        pipe.send(10 ** (-level / 2))


def loosest_tolerance(contender: Contender, problem: Problem, gap: float, patience: float) -> float | None:
    """None if a fit outlasts `patience`, or if no tolerance reaches the gap."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_search, args=(contender, problem, gap, patience, theirs))
    process.start()
    process.join()
    if process.exitcode not in (0, -signal.SIGPROF):
        raise RuntimeError(f"The contender failed with exit code {process.exitcode}.")
    return ours.recv() if ours.poll() else None


def take_turns(jobs: dict[str, Callable[[], object]], rounds: int) -> Times:
    times: Times = {name: [] for name in jobs}
    random = np.random.default_rng(0)
    for _ in range(rounds):
        for name in random.permutation(list(jobs)).tolist():  # A job warms the caches for the next.
            start = time.process_time()
            jobs[name]()
            times[name].append(time.process_time() - start)
    return times


def race(problem: Problem, field: dict[str, Contender], options: argparse.Namespace) -> Times:
    jobs = {}
    for name, contender in field.items():
        tol = loosest_tolerance(contender, problem, options.gap, options.patience)
        print(f"  {name}: {'gave up' if tol is None else f'tol={tol:.0e}'}", flush=True)
        if tol is not None:
            jobs[name] = partial(contender, problem, tol)
    jobs["ours, default tol"] = partial(field[OURS], problem, solvers.Lasso().tol)
    return take_turns(
        jobs, options.rounds * (100 if problem.X.size < 1e5 else 3 if problem.X.size < 2e7 else 1)
    )


def milliseconds(times: list[float] | None) -> str:
    if not times:
        return "gave up"
    low, middle, high = 1e3 * np.quantile(times, [0.1, 0.5, 0.9])
    return f"{middle:,.{2 if middle < 10 else 0}f} ±{(high - low) / 2 / middle:.0%}"


def print_table(results: dict[str, Times], peers: list[str]) -> None:
    columns = [OURS, "ours, default tol", UNPOLISHED, *peers]
    head = " | ".join(["Problem", *columns, f"{DEFAULT} ÷ ours", "Fastest peer ÷ ours"])
    print(f"\nMedian ms ± half the 10–90% range\n\n| {head} |")
    print("|---" * (len(columns) + 3) + "|")
    for name, times in results.items():
        best = min((np.median(times[peer]) for peer in peers if peer in times), default=np.nan)
        cells = " | ".join(milliseconds(times.get(column)) for column in columns)
        ours, default = (np.median(times.get(column, np.nan)) for column in (OURS, DEFAULT))
        print(f"| {name} | {cells} | {default / ours:.2f} | {best / ours:.2f} |")


def print_path(seed: int, gap: float, rounds: int) -> None:
    """Twenty alphas on the wide problem, down to its own. scikit-learn's tol is half of this gap."""
    problem = Problem("wide", seed)
    X, y, alphas = problem.X, problem.y, problem.alpha * np.geomspace(20, 1, 20)
    model = solvers.Lasso(fit_intercept=False, tol=gap)
    jobs: dict[str, Callable[[], object]] = {
        "fit_path": partial(model.fit_path, X, y, alphas),
        "one fit each": lambda: [model.set_params(alpha=alpha).fit(X, y) for alpha in alphas],
        "lasso_path": partial(linear_model.lasso_path, X, y, alphas=alphas, tol=gap / 2, copy_X=False),
    }
    times = take_turns(jobs, rounds)
    print("\nA path of 20 alphas, ms: " + ", ".join(f"{name} {milliseconds(times[name])}" for name in jobs))


def print_papers_comparison() -> None:
    X, y = load_diabetes(return_X_y=True)
    print(
        "\n| Diabetes, alpha=0.1, defaults | scikit-learn | ours | Speed-up | The paper's |\n"
        + "|---" * 5
        + "|"
    )
    for kind, papers in [("Lasso", 1.09), ("Ridge", 1.59)]:
        jobs = {
            home.__name__: partial(getattr(home, kind)(0.1).fit, X, y) for home in (linear_model, solvers)
        }
        theirs, ours = take_turns(jobs, 300).values()
        ratio = np.median(theirs) / np.median(ours)
        print(f"| {kind} | {milliseconds(theirs)} | {milliseconds(ours)} | {ratio:.2f} | {papers} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--peers", nargs="+", help="by their names in the table; the default is all")
    parser.add_argument("--gap", type=float, default=1e-6, help="as a share of the objective at zero")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--used", type=int, default=50, help="the number of true coefficients")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--patience", type=float, default=5, help="the CPU seconds that one fit may take")
    parser.add_argument("--results", type=Path, default=Path("runs/solvers.json"))
    options = parser.parse_args()
    field = contenders()
    peers = [name for name in field if name not in (OURS, UNPOLISHED) and name in (options.peers or field)]
    field = {name: field[name] for name in (OURS, UNPOLISHED, *peers)}
    torch.set_num_threads(1)
    threadpool_limits(1)

    print(f"Warming up {', '.join(field)}. For celer and skglm, install the benchmark extra.", flush=True)
    for contender in field.values():
        for order, fit_intercept in [("F", False), ("C", True)]:  # Numba compiles for each layout.
            small = Problem("diabetes", 0)
            small.X, small.fit_intercept = np.asarray(small.X, order=order), fit_intercept
            contender(small, 1e-6)

    saved = json.loads(options.results.read_text()) if options.results.exists() else {}
    results = saved.setdefault(
        repr((options.gap, options.seed, options.used, options.rounds, options.patience, *field)), {}
    )
    options.results.parent.mkdir(parents=True, exist_ok=True)
    for name in options.problems:
        if name not in results:
            print(name, flush=True)
            results[name] = race(Problem(name, options.seed, options.used), field, options)
            options.results.write_text(json.dumps(saved))
    print_table({name: results[name] for name in options.problems}, peers)
    print_path(options.seed, options.gap, options.rounds)
    print_papers_comparison()


if __name__ == "__main__":
    main()
