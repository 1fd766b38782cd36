"""The benchmark on pretrained models, with a tiny random network in their place."""

import math
from pathlib import Path
from unittest import mock

import lightning as L
import pytest
import torch
from torch import nn

from benchmarks.pretrained import one_shot, one_shot_ablation, ours, plan
from benchmarks.pretrained.__main__ import main
from benchmarks.pretrained.fine_tuning import FineTuning
from benchmarks.pretrained.peers.unfolded import as_linear
from benchmarks.pretrained.plot import draw
from benchmarks.pretrained.report import report
from benchmarks.pretrained.task import Task
from benchmarks.pretrained.transfer import Transfer
from benchmarks.pretrained.trial import is_feasible
from benchmarks.records import read
from lightning_admm import ADMM, Int, NofM, Ternary


class Tiny(FineTuning):
    pattern, steps, batch_size, rate, dense_steps = "0", 10, 8, 0.02, 20

    def pretrained(self):
        return nn.Sequential(nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 2))

    def training_set(self, size):
        inputs = torch.randn(256, 16, generator=torch.Generator().manual_seed(0))
        return [({"input": x}, (x[:, 0] > 0).long()) for x in inputs.split(size)]

    def held_out(self, split):
        return self.training_set(50)[: 2 if split == "test" else 1]


class TinyTransfer(Transfer, Tiny):
    steps, batch_size = 24, 8

    def pretrained(self):
        backbone = nn.Sequential(nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 16), nn.Linear(16, 16))
        generator = torch.Generator().manual_seed(0)
        for parameter in backbone.parameters():
            nn.init.normal_(parameter, std=0.2, generator=generator)
        return backbone.extend([nn.Dropout(0.1), nn.Linear(16, 2)])


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setitem(plan.TASKS, "bert-tiny", Tiny)
    monkeypatch.setitem(plan.TASKS, "minilm-transfer-100", TinyTransfer)
    return lambda *more: (
        main(["--data=.", "--out=out", "--seeds=0", *more]) or read(Path("out/results.jsonl"))
    )


def test_the_command_runs_each_trial_once_unless_told_again(run, capsys):
    only = ["--only", "bert-tiny/ternary/ours", "bert-tiny/dense"]
    rows = run(*only)
    assert [row["method"] for row in rows] == ["compress", "auto", "after", "dense"]
    assert all(row["kl"] > 0 and row["accuracy"] > 75 for row in rows)
    assert f"| ternary | `auto` | 1 | {rows[1]['kl']:.4f} |" in capsys.readouterr().out
    assert run(*only) == rows
    assert [row["kl"] for row in run(*only, "--again")] == [row["kl"] for row in rows] * 2
    assert [row["split"] for row in run(*only, "--validation")[8:]] == ["validation"] * 4


@pytest.mark.parametrize("name", ["bert-tiny", "minilm-transfer-100"])
def test_after_compresses_the_one_dense_run_on_its_last_batches(run, monkeypatch, name):
    kind, seen = plan.TASKS[name], []
    monkeypatch.setattr(kind, "steps", 20)
    monkeypatch.setattr(ours, "compress", spy := mock.Mock(wraps=ours.compress))
    task, train_dense = kind(name, Path(), Path("out/cache")), kind.train_dense

    def watched(self, model, seed):
        model[0].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
        train_dense(self, model, seed)

    monkeypatch.setattr(kind, "train_dense", watched)
    run("--only", f"{name}/dense")
    state, _ = task.dense_run(0)
    torch.save((state, 1000.0), "slow.pt")
    Path("slow.pt").replace(f"out/cache/{name}-dense-0.pt")
    rows = run("--only", f"{name}/int4/after", f"{name}/ternary/after")[1:]
    model, batches, _ = spy.call_args.args
    assert len(seen) == 20
    assert torch.equal(torch.stack([batch["input"] for batch in batches]), torch.stack(seen[4:]))
    assert [1000 <= row["seconds"] < 1100 for row in rows] == [True, True]
    assert torch.cosine_similarity(model[-1].weight, state[f"{len(model) - 1}.weight"]).min() > 0.99


def test_transfer_fits_with_the_callback_alone_and_takes_kl_from_the_seeds_dense_run(run):
    with mock.patch.object(L, "Trainer", wraps=L.Trainer) as trainer:
        rows = run("--seeds", "0", "1", "--only", "minilm-transfer-100/dense", "minilm-transfer-100/0.2")
    callbacks = [list(map(type, call.kwargs["callbacks"])) for call in trainer.call_args_list]
    assert callbacks == [[], [ADMM]] * 2
    assert [(row["method"], row["kl"] > 0) for row in rows] == [
        ("dense", False),
        ("auto", True),
        ("after", True),
    ] * 2
    assert rows[0]["loss"] != rows[3]["loss"]
    assert all(row["accuracy"] > 70 for row in rows)


def test_a_transfer_seed_draws_the_head_and_the_ends_take_8_bits():
    task = TinyTransfer("tiny", Path(), Path("cache"))
    first, same, other = (task.start(seed) for seed in (1, 1, 2))
    assert torch.equal(first[-1].weight, same[-1].weight)
    assert not torch.equal(first[-1].weight, other[-1].weight)
    stem, second, third, head = task.constraints(first, "ternary").values()
    assert (stem.bits, head.bits, type(second)) == (8, 8, Ternary)
    assert second is third


def test_the_long_transfer_runs_have_one_planned_seed():
    def seeds(task, given=None):
        return [trial.seed for trial in plan.trials([f"{task}/int4/auto"], given, "test")]

    assert seeds("resnet18-transfer-100") == [0, 1, 2]
    assert seeds("*-transfer-400") == [0, 0]
    assert seeds("minilm-transfer-400", [1]) == [1]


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
        + rows_of("minilm", "int4", "after", accuracy=[92, 82])
        + rows_of("minilm", "int4", "qat", accuracy=[89, 79])
        + rows_of("minilm", "int4", "parq", accuracy=[87]),
        "test",
    )
    assert "| resnet18 | int4 | `compress` | `gptq` | 2 | 0.40 ± 0.14 | 2.00 |" in text
    assert "`compress` | `qronos`" not in text
    text = text.replace(" ± 0.00", "")
    assert "| minilm | int4 | `qat` | 2.00 | 1.00 | 2.00 | 1.00 | -1.00 | 3.00 | -4.00 |" in text
    assert "| Sum of 2 cells |  |  | 3.00 | 5.00 | 0.60 |" in text


def test_the_transfer_table_pairs_the_seeds():
    task = "resnet18-transfer-100"
    rows = rows_of(task, "dense", "dense", accuracy=[90, 80])
    rows += rows_of(task, "0.2", "auto", accuracy=[89, 79], kl=[0.1, 0.1], seconds=[3, 6])
    rows += rows_of(task, "0.2", "after", accuracy=[88, 76], kl=[0.2, 0.2], seconds=[2, 4])
    accuracies = "85.00 ± 7.07 | 84.00 ± 7.07 | 82.00 ± 8.49 | 2.00 ± 1.41"
    line = f"| {task} | 0.2 | 2 | {accuracies} | 0.1000 ± 0.0000 | 0.2000 ± 0.0000 | 1.50 ± 0.00 |"
    assert line in report(rows, "test")


def test_the_plot_has_a_bar_for_after():
    scores = {"dense": 90, "auto": 89, "after": 88, "compress": 0}
    trials = plan.trials(["bert-tiny", "minilm", "resnet18-cifar"], [0], "test")
    rows = [rows_of(*trial[:3], accuracy=[scores.get(trial.method, 87)])[0] for trial in trials]
    with mock.patch("matplotlib.figure.Figure.savefig", autospec=True) as save:
        draw([row for row in rows if row["method"] != "after"], "test", Path("plot.png"))
        save.assert_not_called()
        draw(rows, "test", Path("plot.png"))
    bars = save.call_args.args[0].axes[0].containers
    assert [list(own.datavalues) for own in bars] == [[1] * 3, [2] * 3, [3] * 3]
