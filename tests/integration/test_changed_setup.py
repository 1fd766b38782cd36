"""Resuming with something else than what wrote the checkpoint."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from lightning_admm import (
    ADMM,
    ADMMWarning,
    Binary,
    Inexact,
    PackedExport,
    Pretraining,
    ProjectedGradient,
    Sparse,
    Ternary,
    load_packed,
)
from tests.cases import is_feasible
from tests.runs import assert_equal, every_epoch, on, saved
from tests.toys import METHODS, Net, Plain, fit, loaders, weights


def packed_weights():
    return [value for value in load_packed("model.safetensors").values() if value.ndim > 1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("binary")
    fit(Net(), ADMM(Binary(), rho=0.05), every_epoch(folder))
    return folder


@pytest.mark.parametrize("epoch", [1, 2], ids=["unfinished", "finished"])
@pytest.mark.parametrize(
    ("callback", "difference"),
    [
        (ADMM(Ternary(), rho=0.05), r"net.0.weight was Binary\(.*\) and is now Ternary"),
        (ADMM(Binary("tensor"), rho=0.05), "scale='channel'.*scale='tensor'"),
        (ADMM({"net.0.*": Binary()}, rho=0.05), "net.4.weight was Binary.* and is now unconstrained"),
        (ADMM(Binary(), rho=0.05, biases=True), "net.0.bias was unconstrained"),
        (ADMM(Binary()), "method was textbook ADMM.*is now ADMM with rho='auto'"),
        (ADMM(Binary(), rho=0.05, inner_stop=Inexact(0.1)), "is now .*Inexact"),
        (ProjectedGradient(Binary()), "is now ProjectedGradient"),
    ],
)
def test_the_difference_is_named(folder, callback, difference, epoch):
    no_step = on("on_train_batch_start", lambda *_: pytest.fail("Training began."))
    with pytest.raises(ValueError, match=difference):
        fit(Net(), no_step, callback, PackedExport(), ckpt_path=saved(folder, epoch))
    assert not list(Path().iterdir())


def test_another_rho_is_taken_and_reported(folder):
    with pytest.warns(ADMMWarning, match="began at rho=0.05. This run goes on at rho=2"):
        trainer = fit(Net(), ADMM(Binary(), rho=2), ckpt_path=saved(folder, 1))
    assert trainer.callback_metrics["admm/rho"] == 2


def test_a_record_from_a_later_release_says_to_upgrade(folder):
    checkpoint = torch.load(saved(folder, 1))
    checkpoint["lightning_admm"] = {"version": 3, "run": None}
    torch.save(checkpoint, "later.ckpt")
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        fit(Net(), ADMM(Binary(), rho=0.05), ckpt_path="later.ckpt")


def test_resuming_without_the_callback_warns_and_drops_the_record(folder):
    with pytest.warns(ADMMWarning, match="trained under Binary.*no ADMM callback"):
        fit(Net(), every_epoch("dense"), ckpt_path=saved(folder, 1))
    assert "lightning_admm" not in torch.load(saved("dense", 2))


@pytest.mark.parametrize("epochs", [6, 8], ids=["no-step-left", "trains"])
@pytest.mark.parametrize("method", METHODS)
def test_a_dense_checkpoint_starts_a_run_and_its_score_does_not_stay_the_best(method, epochs):
    def watchers():
        return ModelCheckpoint("best", monitor="val_loss"), EarlyStopping("val_loss", patience=1)

    constraint, dense_saver = Sparse(0.03), watchers()
    fit(Plain(), *dense_saver, max_epochs=6)
    module, (saver, stopper) = Net(), watchers()
    dense = dense_saver[0].best_model_path
    trainer = fit(
        module,
        METHODS[method](constraint),
        saver,
        stopper,
        PackedExport(),
        ckpt_path=dense,
        max_epochs=epochs,
    )
    assert trainer.current_epoch == epochs
    assert is_feasible(constraint, weights(module))
    assert is_feasible(constraint, packed_weights())
    assert Path(dense).exists()


def test_a_saver_that_served_a_dense_fit_forgets_it():
    module, saver = Net(), ModelCheckpoint("best", monitor="val_loss")
    fit(module, saver, max_epochs=6)
    fit(module, ADMM(Sparse(0.03)), saver, PackedExport(), max_epochs=1)
    assert is_feasible(Sparse(0.03), packed_weights())


@pytest.mark.parametrize("monitor", ["train_loss", "admm/task_loss"])
def test_a_training_score_from_pretraining_does_not_win(monitor):
    saver = ModelCheckpoint("best", "{epoch}", monitor=monitor)
    fit(Net(), Pretraining(6), ProjectedGradient(Sparse(0.02)), saver, max_epochs=7)
    assert [path.name for path in Path("best").iterdir()] == ["epoch=6.ckpt"]


def test_a_best_checkpoint_that_is_gone_is_reported():
    module, saver = Net(), ModelCheckpoint("best", monitor="val_loss")
    remove = on("on_train_end", lambda *_: Path(saver.best_model_path).unlink())
    with pytest.warns(ADMMWarning, match="is gone, so the last weights"):
        fit(module, ADMM(Binary()), saver, remove, PackedExport())
    assert_equal(load_packed("model.safetensors"), module.state_dict())


def test_a_second_fit_starts_afresh_from_the_modules_weights():
    module, copy, callback = Net(), Net(), ADMM(Binary(), rho=0.05)
    fit(module, callback)
    copy.load_state_dict(module.state_dict())
    fit(module, callback, data=loaders(shuffle=False))
    fit(copy, ADMM(Binary(), rho=0.05), data=loaders(shuffle=False))
    assert_equal(module.state_dict(), copy.state_dict())
