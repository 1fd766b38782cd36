"""The commands of docs/papers.md, at a tiny size."""

from pathlib import Path

import pytest
import torch

from benchmarks.papers import direct
from benchmarks.papers.__main__ import main
from benchmarks.papers.probes import QuickDropout
from tests.zoo.samples import write_idx


def test_the_quadratic_command_covers_seven_settings_and_draws(capsys):
    main(["quadratic", "--iterations=3", "--search=2", "--instances=1", "--starts=2"])
    table = capsys.readouterr().out
    assert (table.count("| the optimum |"), table.count("| the best run |")) == (5, 2)
    assert {path.name for path in Path().rglob("*.png")} == {"quadratic.png", "differences.png"}


def test_of_the_six_direct_methods_only_ista_and_admm_are_sparse():
    ends = {name: curve[-1] for name, curve in direct.compare([5, 8, 3], 100, seed=0).items()}
    assert len(ends) == 6
    assert {name for name, (_, nonzeros) in ends.items() if nonzeros < 75} == {"ISTA", "ADMM"}
    assert ends["ADMM"][0] < min(ends[name][0] for name in ("GD", "Adam", "ISTA"))


def test_the_mnist_command_runs_each_fit_once(capsys):
    write_idx(Path("data"), "MNIST")
    line = ["mnist", "--width=4", "--batches=1", "--binary-epochs=2", "--cells", "pretrained-admm-q"]
    main(line)
    first = capsys.readouterr()
    main(line)
    second = capsys.readouterr()
    assert "| pretrained-admm-q | 0 | 98.55 |" in second.out
    assert second.out == first.out
    assert ("epoch" in first.err, "epoch" in second.err) == (True, False)


@pytest.mark.parametrize("p", [0.2, 0.5])
def test_quick_dropout_is_dropout(p):
    dropped = QuickDropout(p)(torch.ones(100_001))
    assert dropped.unique().tolist() == pytest.approx([0, 1 / (1 - p)])
    assert (dropped == 0).float().mean() == pytest.approx(p, abs=0.005)
