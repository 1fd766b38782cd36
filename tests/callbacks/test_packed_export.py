"""What `PackedExport` and `StorageMonitor` say, and when they act."""

import logging
from pathlib import Path

import pytest
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_admm import ADMM, Binary, PackedExport, Pretraining, StorageMonitor, Uniform
from tests.toys import Net, Recorder, fit


@pytest.fixture
def said(caplog, monkeypatch):
    for name in ("lightning", "lightning.pytorch"):
        monkeypatch.setattr(logging.getLogger(name), "propagate", True)
    caplog.set_level(logging.INFO, "lightning.pytorch")
    return caplog


def test_a_dry_run_leaves_a_trained_file_alone(said):
    Path("model.safetensors").write_text("trained")
    fit(Net(), ADMM(Binary()), PackedExport(), fast_dev_run=True)
    assert Path("model.safetensors").read_text() == "trained"
    assert "model.safetensors was not written" in said.text


@pytest.mark.parametrize("best", [1, 2])
def test_a_best_checkpoint_from_pretraining_is_called_that(said, best):
    class Scripted(Net):
        def validation_step(self, batch, batch_idx):
            self.log("score", float(self.current_epoch != best))

    fit(Scripted(), Pretraining(2), ADMM(Binary()), PackedExport(), ModelCheckpoint(monitor="score"))
    assert f"epoch={best}" in said.text
    assert ("no constrained training" in said.text) == (best == 1)


def test_a_file_that_saves_nothing_is_not_called_smaller(said):
    fit(Net(), ADMM({"net.4.*": Uniform(8)}), PackedExport())
    assert "bytes, against the dense 4,840" in said.text


def test_the_monitor_can_measure_less_often():
    log = Recorder()
    fit(Net(), ADMM(Binary()), StorageMonitor(every_n_epochs=2), logger=log, max_epochs=5)
    assert [row["step"] for row in log.rows if "storage/bytes" in row] == [7, 15, 19]
