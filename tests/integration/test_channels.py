"""How a Trainer's module shows its tied channels."""

import lightning as L
import pytest
import torch
from torch import nn

from lightning_admm import ADMM, ProjectAfterTraining, ProjectedGradient, Width, remove_channels
from lightning_admm.errors import SetupError
from tests.cases import is_feasible
from tests.runs import assert_equal, every_epoch, heard, on, saved
from tests.toys import Net, Plain, digits, fit, loaders, make_trainer, weights

HALF = Width(0.5)


class WithoutForward(Plain):
    forward = L.LightningModule.forward

    def loss(self, batch):
        self.losses_made = getattr(self, "losses_made", 0) + self.training
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch))


class Manual(WithoutForward):
    automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()


class Labelling(WithoutForward):
    def forward(self, images):
        return self.net(images).argmax(1)


class WithExample(Net):
    example_input_array = torch.zeros(2, 64)


@pytest.mark.parametrize("kind", [Plain, WithoutForward, Manual, Labelling, WithExample])
def test_every_kind_of_module_validates_at_its_width_and_trains_alike(kind):
    module, seen = kind(norm=True, dropout=0.2), []
    look = on("on_validation_batch_end", lambda _, m: seen.append(is_feasible(HALF, weights(m))))
    with heard() as texts:
        fit(module, ADMM(HALF), look, max_epochs=2)
    fit(usual := Net(norm=True, dropout=0.2), ADMM(HALF), num_sanity_val_steps=0, max_epochs=2)
    # Without a `forward` that takes the batch, the sanity check comes before any call that could be traced.
    assert (seen, texts) == ([kind in (Plain, WithExample), True, True], [])
    assert_equal(module.state_dict(), usual.state_dict())
    assert getattr(module, "losses_made", 8) == 8
    x = digits()[0][:8]
    narrow = remove_channels(module.eval().net if isinstance(module, WithoutForward) else module.eval(), x)
    assert [w.shape for w in weights(narrow)] == [(8, 64), (10, 8)]
    torch.testing.assert_close(narrow(x), module.net(x), rtol=0, atol=1e-5)


class Embedder(Plain):
    """`forward` gives the hidden units of the loss, and takes no batch as it comes."""

    def __init__(self):
        super().__init__()
        self.net, self.head = (
            nn.Sequential(nn.Linear(32, 16), nn.ReLU(), nn.Linear(16, 12)),
            nn.Linear(12, 10),
        )

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.head(self(batch[0][:, :32])), batch[1])


def test_the_outputs_of_forward_keep_their_size_inside_a_step():
    fit(module := Embedder(), ADMM(HALF), data=loaders()[:1], limit_val_batches=0, max_epochs=1)
    assert [int(w.any(1).sum()) for w in weights(module)] == [8, 12, 10]


@pytest.mark.parametrize("kind", [Net, WithExample])
def test_a_checkpoint_from_before_the_first_batch_is_feasible_or_says_so_and_resumes(kind):
    early = on("on_train_start", lambda trainer, _: trainer.save_checkpoint("early.ckpt"))
    with heard() as texts:
        fit(module := kind(), ADMM(HALF), early, num_sanity_val_steps=0, max_epochs=1)
    is_narrow = is_feasible(HALF, weights(Net.load_from_checkpoint("early.ckpt")))
    assert is_narrow == (kind is WithExample) != any("has seen no input" in text for text in texts)
    fit(resumed := kind(seed=1), ADMM(HALF), ckpt_path="early.ckpt", max_epochs=1)
    assert_equal(resumed.state_dict(), module.state_dict())


def test_a_checkpoint_is_tested_without_training_and_resumes_only_at_its_width():
    fit(Net(), ADMM(HALF), every_epoch("saved"), max_epochs=1)
    for path in (None, saved("saved", 0)):
        with heard() as texts:
            make_trainer(ADMM(HALF)).test(Net(), loaders()[1], ckpt_path=path, verbose=False)
        assert any("does not obey" in text for text in texts) == (path is None)
    with pytest.raises(SetupError, match=r"was Width\(density=0.5\)"):
        fit(Net(), ADMM(Width(0.25)), ckpt_path=saved("saved", 0))
    fit(finished := Net(), ADMM(HALF), ckpt_path=saved("saved", 0), max_epochs=1)
    assert is_feasible(HALF, weights(finished))


@pytest.mark.parametrize("baseline", [ProjectedGradient, ProjectAfterTraining])
def test_baselines(baseline):
    fit(module := Plain(), baseline(HALF), max_epochs=1)
    assert is_feasible(HALF, weights(module))
