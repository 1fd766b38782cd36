"""Pretraining, the recipes' phases, and what the logs say of them."""

from itertools import groupby

import lightning as L
import pytest
import torch

from lightning_admm import (
    ADMM,
    Binary,
    Joint,
    NofM,
    Pretraining,
    ProjectAfterTraining,
    Sparse,
    StorageMonitor,
    load_packed,
)
from tests.toys import Net, Plain, Recorder, assert_same_state, fit, loaders


@pytest.mark.parametrize(
    ("constraint", "phases"),
    [(Binary(), [0, 6, 2]), (Sparse(0.2), [0, 6, 1, 3]), (Joint(NofM(), Binary()), [0, 6, 1, 2])],
)
@pytest.mark.usefixtures("early")
def test_the_phases_follow_each_other_and_are_logged(constraint, phases):
    log = Recorder()
    fit(
        Net(),
        Pretraining(1),
        ADMM(constraint),
        StorageMonitor(),
        logger=log,
        log_every_n_steps=1,
        max_epochs=12,
    )
    logged = log.series("admm/phase")
    assert [phase for phase, _ in groupby(logged)] == phases
    assert logged.count(0) == 4
    assert max(log.series("admm/codes_changed")) > 0
    assert log.series("admm/codes_changed")[-1] < 0.002
    assert {row["step"] for row in log.rows if "admm/task_loss" in row} == {
        row["step"] for row in log.rows if "train_loss" in row
    }


@pytest.mark.parametrize("constraint", [Binary(), Sparse(0.1), Joint(Sparse(0.2), Binary())], ids=repr)
def test_auto_beats_projecting_after_training(constraint):
    losses = []
    for method in (ADMM, ProjectAfterTraining):
        trainer = fit(
            Net(),
            Pretraining(5),
            method(constraint),
            data=loaders(512),
            max_epochs=10,
            check_val_every_n_epoch=10,
        )
        losses.append(trainer.callback_metrics["val_loss"])
    assert losses[0] < losses[1]


def test_pretraining_is_plain_training():
    plain = Plain(norm=True)
    fit(plain, data=loaders(shuffle=False), max_epochs=2)
    fit(
        Net(norm=True),
        ADMM(Binary()),
        Pretraining(2, save_to="dense.safetensors"),
        data=loaders(shuffle=False),
    )
    assert_same_state(load_packed("dense.safetensors"), plain.state_dict())


@pytest.mark.parametrize(
    ("restart", "expected"), [(True, [8, 7, 6, 5, 4, 3, 2, 1, 4, 3, 2, 1]), (False, range(12, 0, -1))]
)
def test_pretraining_can_restart_the_optimizer(restart, expected):
    rates, moments = [], []

    class Scheduled(Net):
        def configure_optimizers(self):
            optimizer, steps = torch.optim.Adam(self.parameters(), 1e-3), self.admm_phase_steps()
            return [optimizer], [
                {
                    "scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: steps - t),
                    "interval": "step",
                }
            ]

    class Watch(L.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            rates.append(round(1000 * optimizer.param_groups[0]["lr"]))
            moments.append(bool(optimizer.state))

    fit(Scheduled(), Watch(), Pretraining(2, restart_optimizer=restart), ADMM(Binary()))
    assert rates == list(expected)
    assert moments[8] != restart


def test_storage_figures_equal_a_direct_count(capsys):
    module, log = Net(), Recorder()
    fit(module, ADMM({"net.4.*": Sparse(count=30)}, biases=True), StorageMonitor(), logger=log)
    head = module.net[4]
    assert head.weight.count_nonzero() + head.bias.count_nonzero() == 30
    assert log.series("storage/density")[-1] == 30 / 170
    assert log.series("storage/dense_bytes")[-1] == 4 * sum(p.numel() for p in module.parameters())
    assert "net.4.weight" in capsys.readouterr().out


def test_binary_weights_cost_a_bit_and_their_scales():
    log = Recorder()
    fit(Net(), ADMM(Binary()), StorageMonitor(), logger=log)
    assert log.series("storage/bits_per_weight")[-1] == pytest.approx(
        1 + 32 * (16 + 10) / (64 * 16 + 16 * 10), rel=0.1
    )
