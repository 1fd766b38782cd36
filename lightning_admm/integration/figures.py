"""The pictures that `Plots` writes. They use no pyplot, so they need no display and change no backend."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

from lightning_admm.constraints import Constraint, Grid, Int
from lightning_admm.constraints.steps import SMALLEST_STEP

BINS = 101
MOST_CELLS = 400
"""A pattern shows at most this many rows and columns, so that each weight keeps a pixel."""
RESIDUALS = ("primal residual ‖x − y‖", "dual residual ρ‖y − y_previous‖", "relative gap", "codes changed")

_BLUE, _RED = "#2166ac", "#b2182b"


class Weights(NamedTuple):
    """One constrained tensor with its outputs first: x as it is in training, and the feasible y."""

    name: str
    constraint: Constraint
    x: Tensor
    y: Tensor


def in_grid_units(weights: Weights) -> tuple[Tensor, Tensor] | None:
    """Both x and y divided by y's scales, so that all channels share one grid. None if there is no grid."""
    grid, y = getattr(weights.constraint, "grid", weights.constraint), weights.y
    if not isinstance(grid, Grid):
        return None
    scales = grid.decode(torch.ones_like(y), grid.scales(y, y != 0)).float()
    used = scales > (SMALLEST_STEP if isinstance(grid, Int) else 0)  # a run of zeros has no scale of its own
    return (weights.x[used] / scales[used], (y[used] / scales[used]).round()) if used.any() else None


def histograms(tensors: Sequence[Weights], title: str) -> Figure:
    """For each tensor, where x lies beside the values that y takes."""
    figure, panels = _panels(len(tensors), f"Weights {title}", height=2.4)
    for axes, weights in zip(panels, tensors, strict=True):
        units = in_grid_units(weights)
        x, y = units or (weights.x.float(), weights.y.float())
        reach = 1.05 * max(float(x.abs().max()), float(y.abs().max())) or 1.0
        edges = torch.linspace(-reach, reach, BINS + 1)
        axes.stairs(
            x.float().histc(BINS, -reach, reach), edges, fill=True, color="0.75", label="x, in training"
        )
        if units:
            axes.vlines(levels := y.unique(), 0, _counts(y, levels), color=_RED, label="y, feasible")
        else:
            axes.stairs(y.histc(BINS, -reach, reach), edges, color=_RED, label="y, feasible")
        axes.set(yscale="log", xlabel="weight / scale" if units else "weight")
        axes.set_ylim(bottom=0.5)
        _name(axes, weights.name)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _counts(values: Tensor, levels: Tensor) -> Tensor:
    return torch.bucketize(values, levels).bincount(minlength=len(levels))


def tiled(y: Tensor) -> Tensor:
    """The signs of y as a picture. Filters are tiled, outputs down and inputs across, with NaN between."""
    signs = torch.atleast_2d(y).float().sign()
    if signs.ndim == 2 or signs[0, 0].numel() == 1:
        return signs.flatten(1)
    filters = pad(signs.reshape(*signs.shape[:2], -1, signs.shape[-1]), (0, 1, 0, 1), value=math.nan)
    return filters.transpose(1, 2).flatten(2).flatten(0, 1)[:-1, :-1]


def patterns(tensors: Sequence[Weights], title: str) -> Figure:
    """For each tensor, which weights of y are negative, zero and positive."""
    figure, panels = _panels(len(tensors), f"Negative (blue), zero and positive (red) weights {title}", 4.4)
    colours = ListedColormap([_BLUE, "white", _RED]).with_extremes(bad="0.8")
    for axes, weights in zip(panels, tensors, strict=True):
        y = weights.y
        picture = tiled(y[:MOST_CELLS, :MOST_CELLS] if y.ndim > 1 else y[:MOST_CELLS])
        is_cut = max(*picture.shape, *y.shape) > MOST_CELLS
        picture = picture[:MOST_CELLS, :MOST_CELLS]
        axes.imshow(picture, cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
        axes.set_aspect("equal" if picture.isnan().any() else "auto")  # only filters have gaps
        caption = f"{'×'.join(map(str, y.shape))}, {int(y.count_nonzero()) / y.numel():.1%} nonzero"
        axes.set(xticks=[], yticks=[], xlabel=caption + ", top left corner" * is_cut)
        _name(axes, weights.name)
    return figure


def residual_curves(history: Sequence[Sequence[float]], title: str) -> Figure:
    """The curves of rows that hold a step and then the `RESIDUALS`."""
    figure, panels = _panels(len(RESIDUALS), f"Residuals {title}", height=2.4, most_columns=2)
    steps, *columns = zip(*history, strict=True)
    for axes, name, values in zip(panels, RESIDUALS, columns, strict=True):
        axes.plot(steps, values, color=_BLUE, marker="." if len(steps) <= 100 else "")
        axes.set(xlabel="optimizer step", yscale="log" if 0 < 30 * min(values) < max(values) else "linear")
        _name(axes, name)
    return figure


def _panels(count: int, title: str, height: float, most_columns: int = 3) -> tuple[Figure, Iterator[Axes]]:
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    figure = Figure(figsize=(max(4.4 * columns, 6.4), height * rows + 0.6), dpi=100, layout="constrained")
    figure.suptitle(title, fontsize=11)
    return figure, (figure.add_subplot(rows, columns, i + 1) for i in range(count))


def _name(axes: Axes, name: str) -> None:
    axes.set_title(name if len(name) <= 48 else f"…{name[-47:]}", fontsize=10, parse_math=False)
