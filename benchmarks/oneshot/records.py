"""Results that outlast a run, so that a benchmark can resume, and a clock for parts of the work."""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch


def parser_for(description: str | None, name: str) -> argparse.ArgumentParser:
    torch.set_num_threads(1)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="The folder with the data.")
    parser.add_argument(
        "--results", type=Path, default=Path(f"runs/{name}.jsonl"), help="Where results add up."
    )
    return parser


def once(path: Path, key: dict[str, Any], trial: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The trial's result, from the file if it is there."""
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    row = next((row for row in rows if row.items() >= key.items()), None)
    if row is None:
        row = key | trial()
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            print(json.dumps(row), file=file)
    print(json.dumps(row), flush=True)
    return row


class Stopwatch:
    """Adds up the CPU time of the functions that it wraps."""

    seconds = 0.0

    def timing(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any, **kwargs: Any) -> Any:
            began = time.process_time()
            try:
                return function(*args, **kwargs)
            finally:
                self.seconds += time.process_time() - began

        return timed
