"""A file of finished trials, so that an interrupted benchmark goes on where it was."""

import json
from collections.abc import Callable
from pathlib import Path


def remembered(file: Path, trial: dict, measure: Callable[..., dict]) -> dict:
    """The trial with its results, which come from `measure(**trial)` unless the file has them."""
    for line in file.read_text().splitlines() if file.exists() else []:
        if trial.items() <= (row := json.loads(line)).items():
            return row
    row = trial | measure(**trial)
    print({name: value for name, value in row.items() if not isinstance(value, list)}, flush=True)
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("a") as results:
        results.write(json.dumps(row) + "\n")
    return row
