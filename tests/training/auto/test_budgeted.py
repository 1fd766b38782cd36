"""A byte budget keeps the promises of training."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_admm import ADMM, ByteBudget, Compression, PackedExport, Pretraining, StorageMonitor
from lightning_admm.errors import SetupError
from lightning_admm.storage import measure
from tests.runs import on
from tests.toys import Net, Recorder, assert_same_state, fit

LIMIT = 1900


@pytest.mark.usefixtures("early")
@pytest.mark.parametrize("rho", ["auto", 0.05])
def test_every_checkpoint_fits_and_resumes_exactly_and_looking_changes_nothing(rho):
    def run(*callbacks, **options):
        module = Net(norm=True, dropout=0.2)
        fit(module, Pretraining(1), ADMM(ByteBudget(LIMIT), rho=rho), *callbacks, max_epochs=3, **options)
        return module.state_dict()

    log, saver = Recorder(), ModelCheckpoint("saved", filename="{epoch}", save_top_k=-1)
    watched = run(saver, StorageMonitor(), PackedExport(), logger=log)
    assert 0.93 * LIMIT <= Path("model.safetensors").stat().st_size <= LIMIT
    assert log.series("val_loss")[-1] < log.series("val_loss")[0]
    for epoch in range(3):
        assert measure(torch.load(f"saved/epoch={epoch}.ckpt")["state_dict"]).file_bytes <= LIMIT
    assert_same_state(run(limit_val_batches=0), watched)
    assert_same_state(run(ckpt_path="saved/epoch=1.ckpt"), watched)


@pytest.mark.usefixtures("early")
def test_a_run_resumes_exactly_within_the_survey():
    save = on("on_train_epoch_end", lambda t, _: t.current_epoch or t.save_checkpoint("first.ckpt"))
    options = {"max_epochs": 8, "limit_train_batches": 1, "limit_val_batches": 0}
    fit(unbroken := Net(), ADMM(ByteBudget(LIMIT)), save, **options)
    assert torch.load("first.ckpt")["lightning_admm"]["run"]["methods"][0]["budgets"][0]["plan"] == []
    fit(resumed := Net(), ADMM(ByteBudget(LIMIT)), ckpt_path="first.ckpt", **options)
    assert_same_state(resumed.state_dict(), unbroken.state_dict())


@pytest.mark.usefixtures("at_once")
def test_a_plan_that_takes_too_much_is_trimmed():
    module = Net()
    compression = Compression(module, module.configure_optimizers(), ByteBudget(LIMIT), steps=1)
    state, free = compression.state_dict(), {"residuals": []}
    state["run"]["methods"][0].update(
        plan=[[0]] * 2, stakes=[1.0] * 2, methods=[free] * 2
    )  # both layers dense
    compression.load_state_dict(state)
    assert measure(module).file_bytes > LIMIT
    with compression.feasible():
        assert measure(module).file_bytes <= LIMIT


def test_a_budget_with_room_for_everything_is_dense_training():
    fit(dense := Net(), limit_val_batches=0)
    fit(module := Net(), ADMM(ByteBudget("1 MB")), limit_val_batches=0)
    assert_same_state(module.state_dict(), dense.state_dict())


def test_a_budget_out_of_reach_fails_before_the_first_step():
    with pytest.raises(SetupError, match=r"smallest budget that this model can meet is \d+ bytes"):
        fit(module := Net(), Pretraining(1), ADMM(ByteBudget(500)))
    assert_same_state(module.state_dict(), Net().state_dict())
