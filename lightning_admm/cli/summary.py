"""The lines that end a `fit`."""

from collections.abc import Mapping
from pathlib import Path

from lightning_admm.cli.run_folder import shown
from lightning_admm.storage import inspect_packed


def print_scores(scores: Mapping[str, Mapping[str, float]]) -> None:
    """Print one line of validation metrics for each set of weights."""
    width = max(map(len, scores), default=0)
    for label, metrics in scores.items():
        values = "  ".join(f"{name} {value:.4f}" for name, value in sorted(metrics.items()))
        print(f"{f'{label}:':<{width + 1}}  {values}")


def print_packed_file(path: Path) -> None:
    """Print where a packed file is and how much it saves."""
    report = inspect_packed(path)
    print(f"Packed file: {shown(path)}")
    print(
        f"Size: {report.file_bytes:,} bytes, {report.compression_ratio:.1f} times smaller than the "
        f"{report.dense_bytes:,} bytes of the dense weights"
    )
