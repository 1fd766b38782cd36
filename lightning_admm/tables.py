"""Print what a packed file holds."""

import re
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lightning_admm.core.text import printable
from lightning_admm.storage import Report, TensorReport

_UNCONSTRAINED = ("dense", "constant")
_SMALL_SHARE = 0.01
_SHAPES_FROM_WIDTH = 100
_GRID = re.compile(r"binary|ternary|(\d+)-bit")


def print_report(report: Report, *, console: Console | None = None) -> None:
    """Print a row for each weight, one for the small dense tensors together, and one for the header.

    Args:
        report: From `save_packed`, `measure` or `inspect_packed`. The rows add up to its `file_bytes`.
        console: Where to print. The default is standard output.
    """
    console = console or Console()
    small = [row for row in report.tensors if _is_small_and_dense(row, report)]
    folded = {row.name for row in small} if len(small) > 1 else set()
    lines = [_line(_names(row), _encoding(row), [row]) for row in report.tensors if row.name not in folded]
    if folded:
        lines.append(_line(f"{len(small)} small tensors", "dense", small))
    lines.append({"Tensor": "header", "Bytes": f"{report.header_bytes:,}"})
    total = _line("file", "", report.tensors, report.header_bytes) | {"Shape": ""}

    table = Table(box=box.SIMPLE, show_edge=False, pad_edge=False, collapse_padding=True, show_footer=True)
    columns = [column for column in total if column != "Shape" or console.width >= _SHAPES_FROM_WIDTH]
    for column in columns:
        is_text = column in ("Tensor", "Shape", "Encoding")
        table.add_column(
            column,
            total[column],
            justify="left" if is_text else "right",
            overflow="fold",
            no_wrap=not is_text,
        )
    for line in lines:
        table.add_row(*(Text(line.get(column, "")) for column in columns))
    console.print(table)
    console.print(Text(str(report)))
    if costly := [_names(row) for row in report.tensors if _is_mostly_scales(row)]:
        which = costly[0] + (f" and {len(costly) - 1} more" if len(costly) > 1 else "")
        console.print(
            Text(f"In {which}, the scales cost more than the codes. scale='tensor' keeps just one.")
        )


def _encoding(row: TensorReport) -> str:
    """A weight with zeros that were too few to pay for their positions is still no untouched one."""
    pruned = row.encoding == "dense" and len(row.shape) > 1 and row.nonzeros < 0.99 * row.numel
    return "sparse, as is" if pruned else row.encoding


def _is_mostly_scales(row: TensorReport) -> bool:
    grid = _GRID.fullmatch(row.encoding)
    bits = int(grid[1] or 1 + (grid[0] == "ternary")) if grid else 0
    return bool(bits) and row.stored_bytes > 2 * bits * row.numel / 8 + 2 * row.dtype.itemsize


def _is_small_and_dense(row: TensorReport, report: Report) -> bool:
    """Whether this is a bias, a statistic or the like, which no constraint touched."""
    is_small = row.stored_bytes <= _SMALL_SHARE * report.dense_bytes
    return row.encoding in _UNCONSTRAINED and (len(row.shape) == 0 or (len(row.shape) == 1 and is_small))


def _names(row: TensorReport) -> str:
    return printable(" = ".join((row.name, *row.aliases)))


def _line(name: str, encoding: str, rows: Sequence[TensorReport], extra_bytes: int = 0) -> dict[str, str]:
    numel, stored = sum(row.numel for row in rows), sum(row.stored_bytes for row in rows) + extra_bytes
    return {
        "Tensor": name,
        "Shape": "x".join(map(str, rows[0].shape)) if len(rows) == 1 else "",
        "Encoding": encoding,
        "Weights": f"{numel:,}",
        "Nonzero": f"{sum(row.nonzeros for row in rows) / numel:.1%}" if numel else "",
        "Bits": f"{8 * stored / numel:.2f}" if numel else "",
        "Bytes": f"{stored:,}",
    }
