import pytest

from lightning_admm.solvers.convex.shards import TallShard


@pytest.fixture
def grams(monkeypatch):
    """The shape of the A of each AᵀA that is formed."""
    shapes, build = [], TallShard.__init__
    monkeypatch.setattr(
        TallShard,
        "__init__",
        lambda self, rows, *rest: shapes.append((len(rows), rows.width)) or build(self, rows, *rest),
    )
    return shapes
