"""The tables and plots of the quadratic experiments."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

Results = dict[str, dict[str, Tensor]]
METHODS = ("GD+Proj", "PGD", "ADMM-Q", "ADMM-R", "ADMM-S")
PAIRS = (("PGD", "ADMM-Q"), ("ADMM-Q", "ADMM-R"), ("ADMM-Q", "ADMM-S"), ("ADMM-S", "ADMM-R"))


def quartiles(objectives: Tensor) -> Tensor:
    """The three quartiles over the starts. Each is the value of a run, so infinity does no harm."""
    return objectives.quantile(torch.tensor([0.25, 0.5, 0.75]).double(), dim=-1, interpolation="nearest")


def excess(results: Results, method: str) -> Tensor:
    """How far each run lies above the exact optimum, or where d is too large, above the best run of all."""
    least = torch.cat([result["objective"] for result in results.values()], -1).amin(-1, keepdim=True)
    return (results[method]["objective"] - least).round(decimals=4)


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |")


def print_tables(settings: dict[str, Results]) -> None:
    print("The median excess over the starts and (interquartile range), each a mean over the instances.\n")
    _row("Setting", "Excess over", *METHODS)
    _row(*["---"] * (len(METHODS) + 2))
    for label, results in settings.items():
        spreads = (quartiles(excess(results, method)).mean(-1) for method in METHODS)
        cells = (f"{median:,.0f} ({high - low:,.0f})" for low, median, high in spreads)
        _row(label, "the optimum" if "optimum" in results else "the best run", *cells)

    print("\nOver all instances. The last two columns cover those whose optimum is known.\n")
    _row("Method", "Median below, at, above ADMM-Q's", "L_f-stationary", "Optimal", "Median ‖x − x*‖ / v")
    _row(*["---"] * 5)
    exact = [results for results in settings.values() if "optimum" in results]
    for method in METHODS[1:]:
        own, plain = (
            torch.cat([quartiles(excess(results, name))[1] for results in settings.values()])
            for name in (method, "ADMM-Q")
        )
        stationary = torch.cat([results[method]["stationary"] for results in settings.values()])
        optimal = torch.cat([excess(results, method) == 0 for results in exact])
        away = torch.cat([(results[method]["x"] - results["optimum"]["x"]).norm(dim=-1) for results in exact])
        _row(
            method,
            ", ".join(str(int(count.sum())) for count in (own < plain, own == plain, own > plain)),
            f"{stationary.double().mean():.0%}",
            f"{optimal.double().mean():.0%}",
            f"{away.median() / 8:.1f}",
        )


def draw_quartiles(settings: dict[str, Results]) -> Figure:
    """Figures 1 and 3 to 9 of the paper, as the excess so that all methods fit on one axis."""
    figure = Figure(figsize=(11, 5.4), dpi=85, layout="constrained")
    *panels, spare = figure.subplots(2, 4, sharey=True).flat
    for axes, (label, results) in zip(panels, settings.items(), strict=True):
        for offset, method in enumerate(METHODS):
            low, median, high = quartiles(excess(results, method))
            places = torch.arange(1, len(median) + 1) + 0.14 * (offset - 2)
            axes.errorbar(places, median, [median - low, high - median], fmt="o", markersize=4, label=method)
        axes.set_yscale("symlog", linthresh=10)
        axes.set(title=label, xticks=range(1, len(median) + 1))
        axes.set_ylim(bottom=-2, auto=True)
    spare.axis("off")
    spare.legend(*axes.get_legend_handles_labels(), loc="center", title="Median and quartiles")
    figure.supxlabel("instance")
    figure.supylabel("objective above the optimum (d ≤ 16) or the best run")
    return figure


def draw_differences(results: Results) -> Figure:
    """Figure 2 of the paper: two methods' difference from the same start."""
    figure = Figure(figsize=(11, 2.6), dpi=85, layout="constrained")
    for axes, (first, second) in zip(figure.subplots(1, len(PAIRS)), PAIRS, strict=True):
        difference = (excess(results, first) - excess(results, second)).flatten()
        axes.hist(difference[difference.isfinite()], bins=30)
        axes.set(xlabel=f"f({first}) − f({second})")
    figure.supylabel("runs")
    return figure
