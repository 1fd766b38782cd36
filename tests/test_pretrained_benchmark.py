"""The benchmark on pretrained models, with a tiny random network in their place."""

import math
from pathlib import Path

import pytest
import torch
from torch import nn

from benchmarks.pretrained import one_shot, one_shot_ablation, plan
from benchmarks.pretrained.__main__ import main
from benchmarks.pretrained.fine_tuning import FineTuning
from benchmarks.pretrained.peers.unfolded import as_linear
from benchmarks.pretrained.report import report
from benchmarks.pretrained.task import Task
from benchmarks.pretrained.trial import is_feasible
from benchmarks.records import read
from lightning_admm import Int, NofM, Ternary


class Tiny(FineTuning):
    pattern, steps, batch_size, rate, dense_steps = "0", 10, 8, 0.02, 20

    def pretrained(self):
        return nn.Sequential(nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 2))

    def training_set(self, size):
        inputs = torch.randn(256, 16, generator=torch.Generator().manual_seed(0))
        return [({"input": x}, (x[:, 0] > 0).long()) for x in inputs.split(size)]

    def held_out(self, split):
        return self.training_set(50)[: 2 if split == "test" else 1]


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setitem(plan.TASKS, "bert-tiny", Tiny)
    return lambda *more: (
        main(["--data=.", "--out=out", "--seeds=0", *more]) or read(Path("out/results.jsonl"))
    )


def test_the_command_runs_each_trial_once_unless_told_again(run, capsys):
    only = ["--only", "bert-tiny/ternary/ours", "bert-tiny/dense"]
    rows = run(*only)
    assert [row["method"] for row in rows] == ["compress", "auto", "dense"]
    assert all(row["kl"] > 0 and row["accuracy"] > 75 for row in rows)
    assert f"| ternary | `auto` | 1 | {rows[1]['kl']:.4f} |" in capsys.readouterr().out
    assert run(*only) == rows
    assert [row["kl"] for row in run(*only, "--again")] == [row["kl"] for row in rows] * 2
    assert [row["split"] for row in run(*only, "--validation")[6:]] == ["validation"] * 3


def test_a_method_that_misses_the_grid_gets_no_result(run, monkeypatch):
    monkeypatch.setattr("benchmarks.pretrained.ours.compress", lambda *_, **__: None)
    with pytest.raises(RuntimeError, match="outside Int"):
        run("--only", "bert-tiny/int4/compress")
    assert read(Path("out/results.jsonl")) == []


def test_a_pattern_that_selects_nothing_is_refused(run, capsys):
    with pytest.raises(SystemExit):
        run("--only", "resnet18/2:4/gptq")
    assert "selects nothing" in capsys.readouterr().err


def test_scores_are_means_over_predictions():
    task = Tiny("tiny", Path(), Path("cache"))
    dense, undecided = task.model(), task.model()
    nn.init.zeros_(undecided[2].weight), nn.init.zeros_(undecided[2].bias)
    logits = torch.cat([dense(**batch) for batch, _ in task.held_out("test")]).detach()
    entropy = torch.distributions.Categorical(logits=logits).entropy().mean().item()
    scores = task.score(undecided, "test")
    assert (scores["kl"], scores["loss"]) == pytest.approx((math.log(2) - entropy, math.log(2)), abs=1e-4)


@pytest.mark.parametrize(
    ("constraint", "row", "expected"),
    [
        (Int(3), [-4, 3, 1, 0], True),
        (Int(3), [4, -3, 1, 0], True),
        (Int(3), [2, 1, -1, 0], True),
        (Int(3), [0, 0, 0, 0], True),
        (Int(3), [-4, 4, 1, 0], False),
        (Int(3), [5, 1, 0, 0], False),
        (Int(3), [3, 1.1, 0, 0], False),
        (Int(3, scale=2), [5, 0, 3, 1], True),
        (Ternary(), [2, -2, 0, 2], True),
        (Ternary(), [2, -1, 0, 2], False),
        (NofM(2, 4), [1, 1, 1, 0], False),
    ],
)
def test_the_check_of_the_grid(constraint, row, expected):
    assert is_feasible([0.37 * torch.tensor([row])], constraint) == expected


@pytest.mark.parametrize(("kernel", "stride", "padding"), [(3, 1, 1), (3, 2, 1), (1, 2, 0)])
def test_an_unfolded_convolution_is_the_convolution_and_hands_its_weights_back(kernel, stride, padding):
    model, images = nn.Sequential(nn.Conv2d(4, 3, kernel, stride, padding)), torch.randn(2, 4, 7, 6)
    layer, expected = model[0], model(images)
    with as_linear(model, {"0": layer}) as (name,):
        torch.testing.assert_close(model(images), expected)
        model.get_submodule(name).weight.data[:, 1::4] = 0
        expected = model(images)
    assert model[0] is layer
    assert not layer.weight[:, 1].any()
    torch.testing.assert_close(model(images), expected)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.branch, self.head = nn.Conv2d(3, 8, 3), nn.Conv2d(8, 8, 3, padding=1), nn.Linear(8, 5)

    def forward(self, x):
        stream = self.stem(x).relu()
        return 10 * self.head((stream + self.branch(stream)).amax((2, 3)))


class Filters(Task):
    pattern, targets = "*", one_shot.targets("channel")

    def model(self):
        torch.manual_seed(0)
        return Residual()

    def calibration(self, seed):
        return [{"x": torch.randn(8, 3, 6, 6, generator=torch.Generator().manual_seed(seed)).cumsum(3)}]

    def held_out(self, split):
        return [(self.calibration(9)[0], torch.zeros(8).long())]


def test_every_variant_of_the_ablation_takes_effect(monkeypatch, capsys):
    monkeypatch.setitem(one_shot.TASKS, "resnet18", Filters)
    one_shot_ablation.main(["--data=.", "--out=out", "--tasks=resnet18", "--seeds=0"])
    kl = {row["variant"]: row["kl"] for row in read(Path("out/one_shot_ablation.jsonl"))}
    assert len(set(kl.values())) == len(one_shot_ablation.VARIANTS)
    assert (
        f"| no-admm | 1 | {kl['no-admm']:.3f} | {kl['no-admm'] / kl['normal']:.2f} |"
        in capsys.readouterr().out
    )


def rows_of(task, target, method, **columns):
    key = {"task": task, "target": target, "method": method, "split": "test"}
    plain = {"kl": 1, "loss": 1, plan.TASKS[task].metric: 1, "seconds": 1, "cpu": "AVX2"}
    return [
        key | plain | {"seed": seed} | dict(zip(columns, values, strict=True))
        for seed, values in enumerate(zip(*columns.values(), strict=True))
    ]


def test_ratios_are_taken_seed_by_seed_against_the_best_peer():
    text = report(
        rows_of("resnet18", "int4", "compress", kl=[9, 9], seconds=[9, 9])
        + rows_of("resnet18", "int4", "compress", kl=[1, 3, 7], seconds=[4, 4, 4])
        + rows_of("resnet18", "int4", "gptq", kl=[2, 10], seconds=[2, 8], cpu=["AVX2", "AVX512"])
        + rows_of("resnet18", "int4", "qronos", kl=[4])
        + rows_of("smollm2", "int4", "gptq", kl=[1])
        + rows_of("minilm", "dense", "dense", accuracy=[90, 80])
        + rows_of("minilm", "0.1", "auto", accuracy=[89, 79])
        + rows_of("minilm", "0.1", "gmp", accuracy=[86, 76])
        + rows_of("minilm", "int4", "auto", accuracy=[88, 78])
        + rows_of("minilm", "int4", "compress", accuracy=[85, 75])
        + rows_of("minilm", "int4", "qat", accuracy=[89, 79])
        + rows_of("minilm", "int4", "parq", accuracy=[87]),
        "test",
    )
    assert "| resnet18 | int4 | `compress` | `gptq` | 2 | 0.40 ± 0.14 | 2.00 |" in text
    assert "`compress` | `qronos`" not in text
    text = text.replace(" ± 0.00", "")
    assert "| minilm | int4 | `qat` | 2.00 | 1.00 | 2.00 | 1.00 | -1.00 | 3.00 |" in text
    assert "| Sum of 2 cells |  |  | 3.00 | 5.00 | 0.60 |" in text
