"""Names and tables as plain text."""

from collections.abc import Collection, Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

_UNLIMITED_WIDTH = 1 << 20


def printable(name: str) -> str:
    """A name with anything that a terminal might act on spelt out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in name)


def plain_table(rows: Iterable[Sequence[str]], *, right: Collection[int] = ()) -> str:
    """The rows with their cells aligned, one to a line. The columns in `right` are justified to the right."""
    table = Table.grid(padding=(0, 2))
    for row in rows:
        table.add_row(*map(Text, row))
    for index in right:
        table.columns[index].justify = "right"
    lines = Console(width=_UNLIMITED_WIDTH).render_lines(table, pad=False)
    return "\n".join("".join(segment.text for segment in line).rstrip() for line in lines)
