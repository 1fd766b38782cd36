"""The sizes that a byte budget takes."""

import pytest

from lightning_admm import ByteBudget
from lightning_admm.errors import SetupError


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (1234, 1234),
        (5e4, 50_000),
        ("50 kB", 50_000),
        ("50KB", 50_000),
        (" 4.35\u00a0kb ", 4350),
        ("1.5 MiB", 1_572_864),
        ("2GB", 2 * 10**9),
        ("50,000 bytes", 50_000),
        ("5e4", 50_000),
    ],
)
def test_sizes_are_read(size, expected):
    assert ByteBudget(size).max_bytes == expected


@pytest.mark.parametrize(
    "size", [0, -1, 0.5, True, None, float("nan"), float("inf"), "", "1,5 MB", "8 Mb", "9" * 99]
)
def test_other_sizes_are_refused(size):
    with pytest.raises(SetupError, match="max_bytes is"):
        ByteBudget(size)
