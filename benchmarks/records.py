"""Results that outlast a run, so that a benchmark can resume."""

import argparse
import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

Row = dict[str, Any]
LAST_BATCHES = 16
"""The method `after` trains dense, and then calls `compress` on so many batches from the end of that run."""


def parser_for(description: str | None, name: str) -> argparse.ArgumentParser:
    torch.set_num_threads(1)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="The folder with the data.")
    parser.add_argument(
        "--results", type=Path, default=Path(f"runs/{name}.jsonl"), help="Where results add up."
    )
    return parser


def lock_of(file: Path) -> FileLock:
    """One process at a time can hold it. A process that dies lets go of it."""
    folder = file.parent / "locks"
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / file.name)


def cached(file: Path, make: Callable[[], Any]) -> Any:
    """What `make` gives, from the file if it is there. One process makes it, and the others wait."""
    with lock_of(file):
        if not file.exists():
            unfinished = file.with_suffix(".unfinished")
            torch.save(make(), unfinished)
            unfinished.replace(file)
        return torch.load(file, mmap=True)


def read(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def once(path: Path, key: Row, trial: Callable[[], Row], *, again: bool = False) -> Row:
    """The trial's result, from the file if it is there. Of several with one key, the last counts."""
    row = next((row for row in reversed(read(path)) if row.items() >= key.items()), None)
    if row is None or again:
        row = key | trial()
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab", buffering=0) as file:  # one write, so that two processes' lines never mix
            file.write(f"{json.dumps(row)}\n".encode())
    print(json.dumps(row), flush=True)
    return row


def run_shared(path: Path, trials: Iterable[tuple[Row, Callable[[], Row]]], *, again: bool = False) -> None:
    """Give each key a row, while other processes may do the same. With `again`, only new rows count.

    A trial that another process is running is put off until the end, and runs here if it failed there.
    """
    outdated = len(read(path)) if again else 0

    def run(key: Row, trial: Callable[[], Row], *, wait: bool) -> bool:
        name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
        try:
            with lock_of(path.with_name(name)).acquire(blocking=wait):
                if not any(row.items() >= key.items() for row in read(path)[outdated:]):
                    once(path, key, trial, again=True)
        except Timeout:
            return False
        return True

    for key, trial in [pair for pair in trials if not run(*pair, wait=False)]:
        run(key, trial, wait=True)
