"""Huang et al.'s integer quadratic programs: seven settings, five instances of each, and 50 starts."""

import argparse
import sys
import time
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.papers import quadratic_report
from lightning_admm.solvers.quadratic import IntegerQP
from lightning_admm.solvers.quadratic.problem import LARGEST_EXACT

STEP = 8
SETTINGS = [(8, 30), (16, 30), (32, 30), (64, 30), (16, 10), (16, 50), (16, 70)]
"""d and σ²."""
RHOS = torch.logspace(-6, 2, 9, dtype=torch.float64)
"""As multiples of L_f."""
KNOBS = {
    "ADMM-Q": (None, torch.ones(1, dtype=torch.float64)),
    "ADMM-R": ("p", torch.tensor([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99], dtype=torch.float64)),
    "ADMM-S": ("beta", torch.logspace(-5, 5, 21, dtype=torch.float64)),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--iterations", type=int, default=30_000, help="PGD gets 10/3 as many.")
    parser.add_argument("--search", type=int, help="Choose ρ, p and β on runs of only this many iterations.")
    parser.add_argument("--instances", type=int, default=5)
    parser.add_argument("--starts", type=int, default=50)


def instances(d: int, variance: float, count: int, starts: int) -> tuple[IntegerQP, Tensor]:
    """Q = GᵀG + ggᵀ as in the paper, and b and the starts as in its authors' code."""
    generator = torch.Generator().manual_seed(1000 * d + int(variance))

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape, generator=generator, dtype=torch.float64)

    big, small = normal(d, d), normal(1, d) * variance**0.5
    return IntegerQP(big.mT @ big + small.mT @ small, 20 * normal(d), step=STEP), 10 * normal(starts, d)


def best_by_median(objectives: Tensor) -> Tensor:
    """The index along the first axis whose median over the starts is least, with the mean to break ties."""
    medians, means = quadratic_report.quartiles(objectives)[1], objectives.mean(-1).clamp(max=1e300)
    return means.masked_fill(medians > medians.amin(0), torch.inf).argmin(0)


def search(problem: IntegerQP, starts: Tensor, method: str, iterations: int) -> tuple[Tensor, Tensor]:
    """One instance's best ρ and best p or β."""
    name, values = KNOBS[method]
    rhos, knobs = torch.cartesian_prod(RHOS * problem.lipschitz, values).T
    if name == "beta":  # Once β/ρ reaches any distance to the lattice, a larger β gives the same run.
        distinct = knobs / rhos < 10**0.5 * STEP / 2 * starts.shape[-1] ** 0.5
        distinct |= knobs == values[0]
        rhos, knobs = rhos[distinct], knobs[distinct]
    chunk = max(2**15 // starts.numel(), 1)  # so that the iterates stay in the cache
    objectives = [
        problem.admm(starts, rho, **{name: knob} if name else {}, iterations=iterations).objective
        for rho, knob in zip(rhos.split(chunk), knobs.split(chunk), strict=True)
    ]
    best = best_by_median(torch.cat(objectives))
    return rhos[best], knobs[best]


def solve(d: int, variance: float, arguments: argparse.Namespace) -> dict[str, dict[str, Tensor]]:
    """For each method, its `objective` by instance and start, and what else it has to tell."""
    problem, starts = instances(d, variance, arguments.instances, arguments.starts)
    singles = [IntegerQP(q, b, step=STEP) for q, b in zip(problem.q, problem.b, strict=True)]
    results = {"GD+Proj": {"objective": problem.rounded().objective}}
    if d <= LARGEST_EXACT:
        results["optimum"] = problem.optimum()._asdict()

    pgd = problem.projected_gradient(
        starts, RHOS[:, None] * problem.lipschitz, iterations=arguments.iterations * 10 // 3
    )
    best, each = best_by_median(pgd.objective), torch.arange(len(singles))
    results["PGD"] = {"x": pgd.x[best, each], "objective": pgd.objective[best, each], "rho": RHOS[best]}

    for method, (name, _) in KNOBS.items():
        print(f"d = {d}, σ² = {variance}: {method}", file=sys.stderr)
        length = arguments.search or arguments.iterations
        chosen = [search(single, own, method, length) for single, own in zip(singles, starts, strict=True)]
        rho, knob = map(torch.stack, zip(*chosen, strict=True))
        setting = {name: knob} if name else {}
        answer = problem.admm(starts, rho, **setting, iterations=arguments.iterations)
        results[method] = answer._asdict() | {"rho": rho / problem.lipschitz} | setting
    for result in results.values():
        if "x" in result:
            result["stationary"] = problem.is_stationary(result["x"].nan_to_num(0, 0, 0), problem.lipschitz)
    return results


def run(arguments: argparse.Namespace) -> None:
    shape = (arguments.iterations, arguments.search or arguments.iterations, arguments.instances)
    folder = Path(arguments.out) / "-".join(map(str, ("quadratic", *shape, arguments.starts)))
    folder.mkdir(parents=True, exist_ok=True)
    results = {}
    for d, variance in SETTINGS:
        path, start = folder / f"d{d}-variance{variance}.pt", time.process_time()
        if not path.exists():
            torch.save(solve(d, variance, arguments), path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
            print(f"  {time.process_time() - start:.0f} CPU seconds", file=sys.stderr)
        results[f"d = {d}, σ² = {variance}"] = torch.load(path)
    quadratic_report.print_tables(results)
    quadratic_report.draw_quartiles(results).savefig(folder / "quadratic.png")
    quadratic_report.draw_differences(results["d = 16, σ² = 30"]).savefig(folder / "differences.png")
    print(f"\nThe plots are in {folder}.")
