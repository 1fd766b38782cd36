"""Show which layer is being worked on."""

import sys
import time
from collections.abc import Iterator, Sequence

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from lightning_admm.core.targets import Target
from lightning_admm.oneshot.report import printable

_SECONDS_BETWEEN_LINES = 5


def tracked(targets: Sequence[Target], verb: str, show: bool) -> Iterator[Target]:
    """The targets, with a bar on a terminal and with a line every few seconds in a log."""
    console = Console(stderr=True)
    if not show:
        yield from targets
    elif console.is_terminal or console.is_jupyter:
        name = TextColumn("{task.description}", markup=False)
        columns = (TextColumn(verb), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), name)
        with Progress(*columns, console=console) as bar:
            task = bar.add_task("", total=len(targets))
            for target in targets:
                bar.update(task, description=printable(target.name))
                yield target
                bar.update(task, advance=1, description="")
    else:
        due = 0.0
        for number, target in enumerate(targets, 1):
            if time.monotonic() >= due or number == len(targets):
                line = f"{verb} {number}/{len(targets)}: {printable(target.name)}"
                print(line, file=sys.stderr, flush=True)
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
            yield target
