"""The commands of docs/papers.md, docs/benchmark.md and docs/byte-budget.md, at a tiny size."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn

from benchmarks import budget
from benchmarks.papers import direct
from benchmarks.papers.__main__ import main
from benchmarks.papers.probes import QuickDropout
from benchmarks.records import cached, read, run_shared
from benchmarks.training import __main__ as command
from benchmarks.training import datasets, plan, report, tasks, trial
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


def test_two_workers_divide_the_trials_and_make_a_cached_file_once():
    file, both_are_busy, make = Path("out/results.jsonl"), threading.Barrier(2), mock.Mock(return_value=7)

    def job():
        both_are_busy.wait(timeout=30)
        return {"value": cached(Path("out/shared.pt"), make)}

    work = partial(run_shared, file, [({"number": number}, job) for number in range(2)])
    with ThreadPoolExecutor(2) as pool:
        for worker in [pool.submit(work), pool.submit(work)]:
            worker.result()
    assert sorted((row["number"], row["value"]) for row in read(file)) == [(0, 7), (1, 7)]
    assert make.call_count == 1


@pytest.fixture
def trained_on(monkeypatch):
    """Puts a tiny task in the place of "fashion-mlp", and gives the inputs of its training steps."""
    seen, inputs = [], torch.randn(1280, 8)
    data = inputs, (inputs[:, 0] > 0).long()

    def network():
        layers = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 2))
        layers.register_forward_pre_hook(lambda own, args: seen.append(args[0]) if own.training else None)
        return layers

    monkeypatch.setitem(tasks.TASKS, "fashion-mlp", tasks.Task(network, "tiny", 2, dense_epochs=1, rate=0.03))
    monkeypatch.setattr(datasets, "load", lambda *_: (data, data))
    return seen


def test_the_training_command_compresses_one_dense_run_and_replaces_chosen_rows(trained_on, monkeypatch):

    cells = [("fashion-mlp", target, "standard") for target in ("binary", "2:4")]
    monkeypatch.setattr(plan, "CELLS", cells)
    monkeypatch.setattr(trial, "compress", spy := mock.Mock(wraps=trial.compress))

    def run(*more):
        command.main(["--data=.", "--out=out", "--seeds=0", "--methods", *more])
        return read(Path("out/results.jsonl"))

    rows = run("dense", "after")
    assert [row["method"] for row in rows] == ["dense", "after", "after"]
    assert run("after") == rows
    assert [row["loss"] for row in run("after", "--again")[3:]] == [row["loss"] for row in rows[1:]]
    assert len(trained_on) == 10 + 20  # The start has one epoch, and the dense run has two.
    assert torch.equal(torch.cat(list(spy.call_args.args[1])), torch.cat(trained_on[-16:]))
    assert [(row["method"], row["split"]) for row in run("auto")[5:]] == [("auto", "test")] * 2


def test_after_counts_as_a_peer_in_the_training_tables(capsys):
    scores = {"dense": 90, "auto": 88, "after": 89}
    results = {t: {"score": scores.get(t.method, 80)} for t in plan.with_faster_peers(0)}
    report.write(results, Path())
    text = capsys.readouterr().out
    assert "| Ours | Dense, then `compress` | Gradual magnitude |" in text
    assert "| fashion-cnn | 0.03 | 90.00 | 88.00 | 89.00 | 80.00 |  |  | -1.00 |" in text


def test_the_budgets_mode_after_compresses_one_dense_run_on_its_last_batches(trained_on, monkeypatch):
    monkeypatch.setattr(budget, "STEPS", 20)
    monkeypatch.setattr(budget, "compress", spy := mock.Mock(wraps=budget.compress))
    for size in budget.SIZES:
        budget.trial(Path.cwd(), "test", "after", "fashion-mlp", 0, size, "grid")
    assert len(trained_on) == 20 + 20
    assert torch.equal(torch.cat(spy.call_args.args[1]), torch.cat(trained_on[-16:]))
