"""Results that outlast a run, so that a benchmark can resume."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

Row = dict[str, Any]


def parser_for(description: str | None, name: str) -> argparse.ArgumentParser:
    torch.set_num_threads(1)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="The folder with the data.")
    parser.add_argument(
        "--results", type=Path, default=Path(f"runs/{name}.jsonl"), help="Where results add up."
    )
    return parser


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
