"""How iterations and traffic grow with each graph: python -m benchmarks.decentralized.scaling."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks.decentralized.results import remembered
from lightning_admm.decentralized import TopK, Topology, nonconvex_regression, simulate
from lightning_admm.decentralized.graphs import NAMED

VARIABLES, TOLERANCE_PER_NODE = 8, 1e-4
AXES = {"iterations": "Iterations", "bytes": "Bytes sent by a node, on average"}


def measure(graph: str, nodes: int, density: float | None, seed: int) -> dict:
    problem = nonconvex_regression(nodes, VARIABLES, seed=seed)
    tolerance = TOLERANCE_PER_NODE * nodes
    compressor = TopK(density) if density else None
    history = simulate(
        problem, graph=graph, compressor=compressor, iterations=100 * nodes + 1000, tolerance=tolerance
    )
    return {
        "ratio": Topology(graph, nodes).spectral_ratio(),
        "converged": history.converged,
        "iterations": history.iterations[-1],
        "bytes": history.bytes_sent[-1],
    }


def draw(rows: list[dict], path: Path) -> None:
    figure = Figure((8, 3.2), layout="constrained")
    for panel, (key, label) in zip(figure.subplots(1, 2), AXES.items(), strict=True):
        for graph in NAMED:
            own = [row for row in rows if row["graph"] == graph and row["converged"]]
            panel.loglog([row["nodes"] for row in own], [row[key] for row in own], "o-", label=graph)
        panel.set(xlabel="Nodes", ylabel=label)
    figure.axes[0].legend()
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/decentralized"))
    parser.add_argument("--nodes", nargs="+", type=int, default=[10, 30, 100, 300, 1000])
    parser.add_argument("--density", type=float, help="Of top-k. By default nothing is compressed.")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    trials = [
        {"graph": graph, "nodes": nodes, "density": args.density, "seed": args.seed}
        for nodes in args.nodes
        for graph in NAMED
    ]
    with torch.inference_mode():
        rows = [remembered(args.out / "scaling.jsonl", trial, measure) for trial in trials]
    print("| Graph | Nodes | Spectral ratio | Iterations | kB per node |")
    for row in sorted(rows, key=lambda row: row["graph"]):
        iterations = f"{'' if row['converged'] else 'over '}{row['iterations']:,}"
        cells = row["graph"], row["nodes"], f"{row['ratio']:,.0f}", iterations, f"{row['bytes'] / 1e3:,.0f}"
        print("|", " | ".join(map(str, cells)), "|")
    draw(rows, args.out / "decentralized-scaling.png")
    print(f"The plot is in {args.out}.")


if __name__ == "__main__":
    main()
