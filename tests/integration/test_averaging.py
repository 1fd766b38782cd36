"""Under `WeightAveraging`, the projection of the average is measured and shipped."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import WeightAveraging
from torch.optim.swa_utils import get_ema_avg_fn

from lightning_admm import (
    ADMM,
    Binary,
    ByteBudget,
    PackedExport,
    Pretraining,
    Sparse,
    Uniform,
    compress,
    load_packed,
)
from tests.cases import is_feasible
from tests.runs import assert_equal, every_epoch, on, saved, trained_state
from tests.toys import METHODS, Net, Plain, Recorder, fit, loaders, make_trainer, scores, weights


def test_the_average_takes_double_precision():
    fit(module := Net(), ema(), ADMM(Binary()), precision="64-true", max_epochs=1)
    assert is_feasible(Binary(), weights(module))


def test_the_average_meets_a_byte_budget():
    fit(Net(), ema(), ADMM(ByteBudget(1900)), PackedExport(), max_epochs=1, limit_val_batches=0)
    assert 1500 < Path("model.safetensors").stat().st_size <= 1900


def ema():
    return WeightAveraging(avg_fn=get_ema_avg_fn(0.8))


@pytest.mark.usefixtures("at_once")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("rho", ["auto", 0.05])
def test_the_end_is_the_projection_of_a_plain_loops_average(rho, order):
    seen = []
    note = on("on_train_batch_end", lambda _, m: seen.append([p.detach().clone() for p in m.parameters()]))
    fit(Plain(), Pretraining(1), ADMM(Binary(), rho=rho), note)
    average = seen[4]  # the dense epoch stays out of it
    for step in seen[5:]:
        average = [0.8 * old + 0.2 * new for old, new in zip(average, step, strict=True)]
    fit(module := Plain(), Pretraining(1), *[ema(), ADMM(Binary(), rho=rho)][::order])
    expected = [p.sign() * p.abs().mean(1, keepdim=True) if p.ndim > 1 else p for p in average]
    torch.testing.assert_close(list(module.parameters()), expected)


def test_a_run_that_stays_dense_ships_what_compress_makes_of_the_average():
    data = loaders(shuffle=False)[:1]
    fit(dense := Plain(), ema(), data=data)
    compress(dense, [images for images, _ in data[0]], Binary(), progress=False)
    fit(module := Plain(), ema(), ADMM(Binary()), data=data)
    assert_equal(module.state_dict(), dense.state_dict())


@pytest.mark.parametrize(
    ("constraint", "method"), [(Uniform(3), "dense"), (Sparse(0.3), "auto"), (Binary(), "textbook")], ids=str
)
def test_validation_checkpoints_and_file_agree_and_resume_exactly(constraint, method):
    def train(folder, start=None, **options):
        module = Net(norm=True, dropout=0.1)
        callbacks = ema(), PackedExport(), METHODS[method](constraint), every_epoch(folder)
        trainer = fit(module, *callbacks, ckpt_path=start, **options)
        return module, trainer

    (module, trainer), bare = train("first", logger=(log := Recorder())), Plain(norm=True)
    for epoch, loss in enumerate(log.series("val_loss")):
        bare.load_state_dict(trained_state(saved("first", epoch))["state_dict"])
        assert is_feasible(constraint, weights(bare))
        assert scores(bare)[1] == loss
    assert_equal(module.state_dict(), bare.state_dict())
    assert_equal(load_packed("model.safetensors"), bare.state_dict())
    assert trainer.validate(module, loaders()[1], verbose=False)[0]["val_loss"] == loss
    for tester in (trainer, make_trainer(ema())):
        tested = tester.test(Net(norm=True), loaders()[1], ckpt_path=saved("first", 1), verbose=False)
        assert tested[0]["val_loss"] == log.series("val_loss")[1]
    assert_equal(train("second", saved("first", 0))[0].state_dict(), bare.state_dict())
    assert_equal(train("unwatched", limit_val_batches=0)[0].state_dict(), bare.state_dict())
