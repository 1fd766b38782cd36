"""The step runs once for each batch. What needs the data again runs the modules that the step called."""

import copy
import random
from collections import Counter

import numpy as np
import pytest
import torch
from lightning import LightningModule
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader
from torchmetrics import Accuracy, MetricCollection

from lightning_admm import ADMM, Binary, Compression, Int, Pretraining, Ternary, Width, compress
from tests.runs import every_epoch, heard
from tests.toys import (
    METHODS,
    Net,
    Plain,
    assert_same_state,
    digits,
    first_batches,
    fit,
    loaders,
    pretrained,
    weights,
)

EVERY_METHOD = pytest.mark.parametrize(
    ("method", "constraint"), [*((name, Ternary()) for name in METHODS), ("auto", Width(0.5))], ids=str
)


class Meter:
    count = 0


class Counting(Net):
    """It has no `forward` that takes a batch, and keeps count in ways that nothing could undo."""

    forward = LightningModule.forward

    def __init__(self):
        super().__init__(norm=True)
        self.counter, self.lists, self.meter = Counter(), {"losses": []}, Meter()
        self.unlabelled = iter(range(100))
        self.unused = MetricCollection([Accuracy("multiclass", num_classes=10)])

    def loss(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def training_step(self, batch):
        self.counter["steps"] += 1
        self.lists["losses"].append(next(self.unlabelled))
        self.meter.count += 1
        return self.loss(batch)

    def validation_step(self, batch):
        self.log("val_loss", self.loss(batch))


@EVERY_METHOD
def test_training_step_runs_once_for_each_batch(method, constraint):
    fit(module := Counting(), Pretraining(1), METHODS[method](constraint), every_epoch("saved"))
    assert (module.counter["steps"], module.meter.count, next(module.unlabelled)) == (12, 12, 12)
    assert module.lists == {"losses": list(range(12))}


def test_metrics_and_logs_in_forward_count_each_batch_once():
    class Scoring(Net):
        def __init__(self):
            super().__init__(norm=True)
            self.metrics = MetricCollection([Accuracy("multiclass", num_classes=10)])

        def forward(self, batch):
            self.metrics.update(logits := self.net(batch[0]), batch[1])
            self.log("loss", loss := nn.functional.cross_entropy(logits, batch[1]))
            return loss

        def training_step(self, batch):
            return self(batch)

    with heard() as texts:
        trainer = fit(module := Scoring(), ADMM(Int(8)), every_epoch("saved"), limit_val_batches=0)
    counts = module.metrics["MulticlassAccuracy"].metric_state
    assert counts["tp"] + counts["fn"] == 3 * 128
    assert 0 < trainer.callback_metrics["admm/output_error"] < 0.05
    assert not texts


class Denoiser(Net):
    def __init__(self, source, place):
        super().__init__(lr=0.01)
        self.net = nn.Sequential(
            nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 64)
        )
        own, self.place = np.random.default_rng(0), place
        self.draw = {
            "numpy": lambda shape: np.random.randn(*shape),
            "random": lambda shape: np.random.default_rng(random.getrandbits(32)).normal(size=shape),
            "own": lambda shape: own.normal(size=shape),
        }[source]

    def noisy(self, images, place):
        return images + 0.5 * torch.tensor(self.draw(images.shape)).float() if place == self.place else images

    def forward(self, images):
        return self.net(self.noisy(images, "forward"))

    def loss(self, batch):
        return nn.functional.mse_loss(self(self.noisy(batch[0], "step")), batch[0])


@pytest.mark.parametrize("place", ["step", "forward"])
@pytest.mark.parametrize("source", ["numpy", "random", "own"])
def test_noise_from_any_generator_costs_eight_bits_nothing(source, place):
    losses = []
    for callbacks in ([], [ADMM(Int(8))]):
        np.random.seed(0)
        random.seed(0)
        module, data = Denoiser(source, place), [DataLoader(first_batches() * 3, batch_size=None)]
        trainer = fit(module, *callbacks, data=data, max_epochs=1)
        losses.append(module.loss(digits()).item())
    assert losses[1] == pytest.approx(losses[0], rel=0.02)
    assert trainer.callback_metrics["admm/output_error"] < 0.15


CALLS = {
    "a part": lambda module, x: module.net(x),
    "forward itself": lambda module, x: module.forward(x),
    "a part's forward": lambda module, x: module.net.forward(x),
    "layer by layer": lambda module, x: module.net[4](module.net[2](module.net[1](module.net[0](x)))),
    "checkpointed": lambda module, x: module.net[1:](checkpoint(module.net[0], x, use_reentrant=False)),
}


@pytest.mark.parametrize("rho", ["auto", 0.05])
@pytest.mark.parametrize("way", CALLS)
def test_however_the_step_calls_the_layers_the_result_is_the_same(way, rho):
    class Calling(Net):
        def loss(self, batch):
            return nn.functional.cross_entropy(CALLS[way](self, batch[0]), batch[1])

    data = loaders(shuffle=False)[:1]
    fit(expected := Net(norm=True), ADMM(Ternary(), rho=rho), data=data, max_epochs=1)
    with heard() as texts:
        fit(module := Calling(norm=True), ADMM(Ternary(), rho=rho), data=data, max_epochs=1)
        optimizer = (looped := Calling(norm=True)).configure_optimizers()
        compression = Compression(looped, optimizer, Ternary(), steps=4, rho=rho)
        for batch in data[0]:
            looped.loss(batch).backward()
            optimizer.step()
            optimizer.zero_grad()
        compression.finish()
    assert not texts
    for own in (module, looped):
        assert_same_state(own.state_dict(), expected.state_dict())


def test_a_step_that_reads_its_own_data_is_recorded_too():
    class Reading(Net):
        def training_step(self, dataloader_iter):
            return self.loss(next(dataloader_iter)[0])

    modules = [kind(norm=True) for kind in (Net, Reading)]
    for module in modules:
        fit(module, ADMM(Ternary()), data=loaders(shuffle=False)[:1], max_epochs=1)
    assert_same_state(*(module.state_dict() for module in modules))


def test_what_the_step_computes_between_modules_is_named_where_it_matters():
    class Glued(Net):
        def loss(self, batch):
            features = self.net[1](self.net[0](batch[0]).relu())
            return nn.functional.cross_entropy(features @ self.net[4].weight.T, batch[1])

    with heard() as texts:
        fit(Glued(norm=True), Pretraining(1), ADMM(Ternary()))
    assert sorted(text.split(" with")[0].split(" will")[0] for text in texts) == [
        "The running statistics of net.1",
        "The step uses net.4.weight",
    ]


def test_a_batch_with_nan_whose_step_is_skipped_stays_out_of_one_shot():
    class Skipping(Net):
        def training_step(self, batch):
            return loss if (loss := self.loss(batch)).isfinite() else None

    good, alone = first_batches(3), pretrained(Plain)
    data = [DataLoader([*good, (good[0][0] * torch.nan, good[0][1])], batch_size=None)]
    fit(module := pretrained(Skipping, lr=0.0), ADMM(Ternary()), data=data, max_epochs=1)
    compress(alone, [images for images, _ in good], Ternary(), progress=False)
    assert_same_state(module.state_dict(), alone.state_dict())


def test_a_line_search_records_its_batch_once():
    module, batches = pretrained(Plain), first_batches(3)
    optimizer = torch.optim.LBFGS(module.parameters(), max_iter=5, line_search_fn="strong_wolfe")
    compression = Compression(module, optimizer, Ternary(), steps=3)
    for batch in batches:
        optimizer.step(lambda b=batch: (optimizer.zero_grad(), (loss := module.loss(b)).backward(), loss)[2])
    compress(alone := copy.deepcopy(module), [images for images, _ in batches], Ternary(), progress=False)
    compression.finish()
    assert_same_state(module.state_dict(), alone.state_dict())


def test_a_model_that_is_compiled_as_one_graph_is_recorded_alike():
    ends = []
    for wrap in (
        lambda module: module,
        lambda module: torch.compile(module, fullgraph=True, backend="eager"),
    ):
        optimizer, call = (module := pretrained(Plain)).configure_optimizers(), wrap(module)
        compression = Compression(module, optimizer, Ternary(), steps=3)
        for images, labels in first_batches(3):
            nn.functional.cross_entropy(call(images), labels).backward()
            optimizer.step()
        compression.finish()
        ends.append(module.state_dict())
    assert_same_state(*ends)


def test_what_a_module_caches_in_evaluation_mode_follows_the_feasible_weights():
    class Caching(nn.Linear):
        cached = None

        def train(self, mode=True):
            self.cached = None if mode else self.cached
            return super().train(mode)

        def forward(self, x):
            if not self.training and self.cached is None:
                self.cached = self.weight.detach().clone()
            return nn.functional.linear(x, self.weight if self.training else self.cached, self.bias)

    (module := Net()).net[4], bare = Caching(16, 10), Plain()
    trainer = fit(module, ADMM(Binary()))
    bare.load_state_dict(module.state_dict())
    batch = next(iter(loaders()[1]))
    assert trainer.callback_metrics["val_loss"] == module.eval().loss(batch) == bare.loss(batch)
    assert len(weights(module)[1][0].unique()) == 2
