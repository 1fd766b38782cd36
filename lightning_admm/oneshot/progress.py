"""Show which layer or batch is being worked on."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from lightning_admm.oneshot.report import printable

_T = TypeVar("_T")
_SECONDS_BETWEEN_LINES = 5


def tracked(
    items: Sequence[_T], verb: str, show: bool, name_of: Callable[[_T], str] = attrgetter("name")
) -> Iterator[_T]:
    """The items, with a bar on a terminal and with a line every few seconds in a log."""
    console = Console(stderr=True)
    if not show:
        yield from items
    elif console.is_terminal or console.is_jupyter:
        name = TextColumn("{task.description}", markup=False)
        columns = (TextColumn(verb), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), name)
        with Progress(*columns, console=console) as bar:
            task = bar.add_task("", total=len(items))
            for item in items:
                bar.update(task, description=printable(name_of(item)))
                yield item
                bar.update(task, advance=1, description="")
    else:
        due = 0.0
        for number, item in enumerate(items, 1):
            if time.monotonic() >= due or number == len(items):
                line = f"{verb} {number}/{len(items)}: {printable(name_of(item))}"
                print(line, file=sys.stderr, flush=True)
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
            yield item
