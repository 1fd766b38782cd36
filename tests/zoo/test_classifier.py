import math
from urllib.error import URLError

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from torch.nn import functional
from torchvision import models

from lightning_admm import ADMM, Binary, Pretraining, save_packed
from lightning_admm.errors import SetupError
from lightning_admm.zoo import Classifier, Digits
from lightning_admm.zoo.networks import build_network
from lightning_admm.zoo.optimization import squared_hinge

QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


class Rates(Callback):
    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, pl_module, optimizer):
        self.seen.append(optimizer.param_groups[0]["lr"])


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("mnist-mlp", 36_843_550),
        ("mnist-cnn", 21_840),
        ("mnist-cnn-dropout", 21_840),
        ("cifar-resnet18", 11_173_962),
    ],
)
def test_networks_have_their_published_sizes(name, count):
    with torch.device("meta"):
        assert sum(p.numel() for p in build_network(name, 10).parameters()) == count


def test_squared_hinge_is_torchs_multi_margin_loss_summed_over_the_classes():
    scores, labels = torch.randn(9, 4), torch.randint(4, (9,))
    torch.testing.assert_close(
        squared_hinge(scores, labels), 4 * functional.multi_margin_loss(scores, labels, p=2)
    )


@pytest.mark.parametrize(
    ("schedule", "shares"),
    [
        ({"schedule": "step", "milestones": [1]}, [1, 1, 0.1, 0.1, 1, 1, 0.1, 0.1, 0.1, 0.1]),
        (
            {"schedule": "step", "milestones": [2], "pretraining_lr": 0.1, "pretraining_milestones": [1]},
            [10, 10, 1, 1, 1, 1, 1, 1, 0.1, 0.1],
        ),
        ({}, [(1 + math.cos(math.pi * step / steps)) / 2 for steps in (4, 6) for step in range(steps)]),
    ],
)
def test_schedules_start_again_after_pretraining(schedule, shares):
    rates = Rates()
    callbacks = [Pretraining(2, restart_optimizer=True), ADMM(Binary()), rates]
    trainer = Trainer(
        max_epochs=5, limit_train_batches=3, accumulate_grad_batches=2, callbacks=callbacks, **QUIET
    )
    trainer.fit(Classifier("digits-mlp", width=8, lr=0.01, **schedule), Digits())
    assert rates.seen == pytest.approx([0.01 * share for share in shares])


def test_a_checkpoint_reloads_safely_and_the_logged_accuracy_is_a_plain_count(tmp_path):
    torch.save(build_network("digits-mlp", 10, 8).state_dict(), tmp_path / "start.pt")
    data, trainer = Digits(), Trainer(max_epochs=2, **QUIET)
    options = {"optimizer": "SGD", "optimizer_args": {"momentum": 0.9}, "lr": 0.01, "loss": "squared-hinge"}
    trainer.fit(Classifier("digits-mlp", width=8, weights=str(tmp_path / "start.pt"), **options), data)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    (tmp_path / "start.pt").unlink()
    model = Classifier.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    right = torch.cat([model(images).argmax(1) == labels for images, labels in data.val_dataloader()])
    assert trainer.callback_metrics["val/accuracy"] == pytest.approx(right.float().mean())
    assert right.float().mean() > 0.3


def test_pretrained_weights_load_except_for_a_head_of_another_size(monkeypatch):
    source = models.squeezenet1_1().state_dict()
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *_, **__: source)
    model = Classifier("squeezenet1_1", num_classes=3, weights="DEFAULT")
    assert torch.equal(model.network.features[0].weight, source["features.0.weight"])
    assert model(torch.randn(2, 1, 28, 28)).shape == (2, 3)
    with pytest.raises(SetupError, match=r"do not fit squeezenet1_0: features\.0\.weight"):
        Classifier("squeezenet1_0", weights="DEFAULT")


def test_a_rate_for_pretraining_needs_a_restart():
    trainer = Trainer(max_epochs=2, callbacks=[Pretraining(1), ADMM(Binary())], **QUIET)
    with pytest.raises(SetupError, match="restart_optimizer"):
        trainer.fit(Classifier("digits-mlp", pretraining_lr=0.1), Digits())


def test_the_packed_file_of_a_run_can_start_another():
    source = Classifier("digits-mlp", width=8)
    source.network[1].weight.data.sign_()
    save_packed(source, "earlier.safetensors")
    model = Classifier("digits-mlp", width=8, weights="earlier.safetensors")
    torch.testing.assert_close(model.state_dict(), source.state_dict(), rtol=0, atol=0)


def test_a_failed_download_of_weights_names_the_ways_out(monkeypatch):
    def offline(*_, **__):
        raise URLError("no network")

    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", offline)
    with pytest.raises(SetupError, match=r"could not be downloaded.*path of a copy, or to null"):
        Classifier("squeezenet1_1", weights="DEFAULT")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": "resnet81"}, "Did you mean 'resnet18'"),
        ({"network": "resnet18", "width": 4}, "fixed width"),
        ({"network": "mnist-cnn"}, r"takes images of shape \(1, 28, 28\)"),
        ({"num_classes": 4}, "num_classes to 10"),
        ({"weights": "DEFAULT"}, "no weights named"),
        ({"weights": "absent.pt"}, "does not exist"),
        ({"milestones": [3]}, "Give 'step' with milestones"),
        ({"optimizer": "adam"}, "'Adam'"),
        ({"optimizer_args": {"momentum": 0.9}}, "Adam refuses.*momentum"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(SetupError, match=message):
        Trainer(max_steps=1, **QUIET).fit(Classifier(**{"network": "digits-mlp", **settings}), Digits())
