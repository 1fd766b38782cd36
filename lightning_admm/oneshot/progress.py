"""Show which layer or batch is being worked on."""

from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from lightning_admm.core.text import printable

_T = TypeVar("_T")
_SECONDS_BETWEEN_LINES = 5


def tracked(
    items: Sequence[_T], verb: str, show: bool, name_of: Callable[[_T], str] = attrgetter("name")
) -> Iterator[_T]:
    """The items, with a bar on a terminal. A log, where rich draws none, gets a line every few seconds."""
    console, due = Console(stderr=True, quiet=not show), 0.0
    has_bar = show and (console.is_terminal or console.is_jupyter)
    name = TextColumn("{task.description}", markup=False)
    columns = (TextColumn(verb), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), name)
    with Progress(*columns, console=console, disable=not has_bar) as bar:
        task = bar.add_task("", total=len(items))
        for number, item in enumerate(items, 1):
            bar.update(task, description=(label := printable(name_of(item))))
            if not has_bar and (bar.get_time() >= due or number == len(items)):
                console.out(f"{verb} {number}/{len(items)}: {label}", highlight=False)
                due = bar.get_time() + _SECONDS_BETWEEN_LINES
            yield item
            bar.update(task, advance=1, description="")
