"""Networks of every kind train to a file that a plain copy loads, and that predicts as they do."""

import math

import pytest
import torch
from torch import nn

from lightning_admm import (
    ADMM,
    ADMMWarning,
    Binary,
    Channels,
    NofM,
    PackedExport,
    Sparse,
    StorageMonitor,
    Uniform,
    load_packed,
)
from tests.cases import is_feasible
from tests.runs import assert_equal, every_epoch, saved
from tests.toys import METHODS, Net, Recorder, fit, loaders, weights

BOTH = pytest.mark.parametrize("method", ["auto", "textbook"])


class Recurrent(nn.LSTM):
    def forward(self, rows):
        return super().forward(rows)[0]


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(10, 8), nn.Linear(8, 10)
        self.head.weight = self.embed.weight

    def forward(self, images):
        return self.head(self.embed((9 * images).long()).mean(1))


def around(layer, shape, outputs):
    return nn.Sequential(nn.Unflatten(1, shape), layer, nn.Flatten(), nn.Linear(outputs, 10))


def conv_bn_relu():
    norm = nn.BatchNorm2d(4)
    nn.init.constant_(norm.bias, 0.5)
    block = nn.Sequential(nn.Conv2d(1, 4, 3), norm, nn.ReLU(), nn.Conv2d(4, 4, 3, groups=4))
    return around(block, (1, 8, 8), 64).to(memory_format=torch.channels_last)


NETWORKS = {
    "attention": lambda: around(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), (8, 8), 64),
    "lstm": lambda: around(Recurrent(8, 4, batch_first=True, bidirectional=True), (8, 8), 64),
    "conv-bn-relu": conv_bn_relu,
    "tied": Tied,
}


def holding(network):
    module = Net()
    module.net = network
    return module


@pytest.mark.parametrize(
    ("method", "constraint"), [("auto", Binary()), ("auto", Channels(0.5)), ("textbook", NofM(2, 4))], ids=str
)
@pytest.mark.parametrize("name", NETWORKS)
def test_the_file_is_the_model_that_was_validated(name, method, constraint):
    module, copy = holding(NETWORKS[name]()), holding(NETWORKS[name]())
    trainer = fit(module, METHODS[method](constraint), PackedExport(), every_epoch("saved"), max_epochs=2)
    copy.load_state_dict(load_packed("model.safetensors"))
    assert is_feasible(constraint, weights(copy))
    assert_equal(torch.load(saved("saved", 1))["state_dict"], copy.state_dict())
    with torch.no_grad():
        assert copy.eval().loss(next(iter(loaders()[1]))) == trainer.callback_metrics["val_loss"]


@BOTH
def test_tied_weights_have_one_state_and_are_stored_and_counted_once(method):
    log = Recorder()
    fit(
        holding(Tied()),
        METHODS[method](Sparse(count=20)),
        StorageMonitor(),
        PackedExport(),
        every_epoch("saved"),
        logger=log,
    )
    checkpoint = torch.load(saved("saved", 2))
    assert list(checkpoint["lightning_admm"]["run"]["x"]) == ["net.embed.weight"]
    for state in (checkpoint["state_dict"], load_packed("model.safetensors")):
        assert state["net.embed.weight"].data_ptr() == state["net.head.weight"].data_ptr()
    assert log.series("storage/density")[-1] == 20 / 80


@pytest.mark.parametrize("method", METHODS)
def test_a_frozen_layer_is_reported_and_an_unused_one_ends_feasible(method):
    module = Net()
    module.unused = nn.Linear(4, 4)
    frozen = module.net[0].requires_grad_(False).weight.clone()
    with pytest.warns(ADMMWarning, match="Frozen weights stay as they are: net.0.weight"):
        fit(module, METHODS[method](Binary()))
    assert torch.equal(module.net[0].weight, frozen)
    assert is_feasible(Binary(), [module.unused.weight, module.net[4].weight])


def test_a_target_that_no_optimizer_holds_is_reported():
    module = Net()
    module.configure_optimizers = lambda: torch.optim.SGD(module.net[4].parameters(), 0.1)
    with pytest.warns(ADMMWarning, match="No optimizer holds net.0.weight"):
        fit(module, ADMM(Binary()), max_epochs=1)


def test_an_embedding_that_rescales_itself_is_refused():
    with pytest.raises(ValueError, match=r"net\.weight has max_norm"):
        fit(holding(nn.Embedding(4, 4, max_norm=1)), ADMM(Binary()))


@pytest.mark.parametrize("method", METHODS)
def test_a_layer_that_a_global_budget_empties_is_named(method, recwarn):
    module = Net(lr=1e-5)
    module.net[4].weight.data *= 1e-3
    fit(module, METHODS[method](Sparse(0.01)))
    emptied = [name for name, p in module.named_parameters() if p.ndim > 1 and not p.any()]
    assert emptied or method in ("auto", "dense")
    for name in emptied:
        assert any(f"Every weight of {name} is zero" in str(w.message) for w in recwarn)


@pytest.mark.usefixtures("at_once")
@BOTH
def test_zeros_of_either_sign_become_one_level(method):
    module = Net(lr=0)
    module.net[0].weight.data[:, :2] = torch.tensor([0.0, -0.0])
    fit(module, METHODS[method](Binary("tensor")), PackedExport(), max_epochs=1)
    loaded = load_packed("model.safetensors")["net.0.weight"]
    assert len(loaded.unique()) == 2
    assert torch.equal(loaded[:, 0], loaded[:, 1])
    assert torch.equal(loaded.view(torch.int32), module.net[0].weight.view(torch.int32))


def entropy(p):
    return -p * math.log2(p) - (1 - p) * math.log2(1 - p)


@pytest.mark.parametrize(
    ("constraint", "bits"),
    [
        *((Uniform(bits), bits + 32 / 512) for bits in (8, 4, 2)),
        (Binary(), 1 + 32 / 512),
        *((Sparse(density), 32 * density + entropy(density)) for density in (0.05, 0.95)),
    ],
    ids=str,
)
def test_the_files_size_follows_the_constraint_and_is_the_logged_size(tmp_path, constraint, bits):
    module, log = holding(nn.Linear(512, 512, bias=False)), Recorder()
    batches = torch.utils.data.DataLoader([(torch.randn(512), 0)] * 2, 2)
    fit(
        module,
        METHODS["textbook"](constraint),
        StorageMonitor(),
        PackedExport(),
        data=[batches],
        logger=log,
        max_epochs=1,
    )
    size = (tmp_path / "model.safetensors").stat().st_size
    assert size == log.series("storage/bytes")[-1]
    assert size == pytest.approx(512 * 512 * bits / 8, rel=0.02)
