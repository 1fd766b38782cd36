"""What differs on a GPU beyond its operators: its generator, its kernels' demands, and its precision."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import PackedSequence

from lightning_admm import ADMM, ADMMWarning, Binary, Int, Sparse, compress, export_onnx
from lightning_admm.core.calls import evaluating
from lightning_admm.core.settings import exact_float32
from lightning_admm.export.onnx.runtime import is_close
from lightning_admm.oneshot import solver
from tests.kernels import graphed
from tests.oneshot.nets import Wired, correlated, distance, mlp, same_state
from tests.toys import Plain, first_batches, make_trainer

pytestmark = pytest.mark.filterwarnings("error::lightning_admm.ADMMWarning")


@pytest.fixture(autouse=True)
def _few_iterations(monkeypatch):
    """The stand-in is slow, and these tests are about the passes."""
    monkeypatch.setattr(solver, "iterations_for", lambda *_: 2)


@pytest.mark.parametrize("is_moved", [True, False])
def test_both_networks_get_the_same_noise_from_the_devices_generator(is_moved, strict):
    dense, x = Wired(lambda m, x: m.c(m.b((y := m.a(x).tanh()) + torch.randn_like(y)))), correlated(128, 12)
    model = copy.deepcopy(dense)
    with strict:
        compress(model.to(strict.device) if is_moved else model, [x], Int(8), device=strict.device)
        model.cpu()
    model.wiring = dense.wiring = lambda m, x: m.c(m.b(m.a(x).tanh() + x.sin()))
    assert distance(model, dense, x) < 0.02


@pytest.mark.parametrize("compresses", [True, False])
def test_the_devices_generator_comes_back(compresses, strict):
    model, x = Wired(lambda m, x: m.a(x + torch.randn_like(x))), torch.ones(16, 12)
    with strict:
        model, x = model.to(strict.device), x.to(strict.device)
        with evaluating(model):
            expected = torch.randn_like(x).tolist()
        if compresses:
            compress(model, [x], {"a.*": Binary()})
        assert torch.randn_like(x).tolist() == expected


class Attending(nn.Module):
    """Five keys are no multiple of the mask's alignment."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(8, 8), nn.Linear(8, 4)

    def forward(self, x):
        y, mask = self.first(x)[:, None], torch.ones(5, 5, dtype=torch.bool, device=x.device).tril()
        return self.last(nn.functional.scaled_dot_product_attention(y, y, y, mask))


class Recurring(nn.Module):
    def __init__(self, kind, *, is_packed=False):
        super().__init__()
        self.rnn, self.is_packed = kind(8, 4, 2, dropout=0.5, batch_first=True), is_packed

    def forward(self, x):
        if self.is_packed:
            return self.rnn(PackedSequence(x[:, :2].flatten(0, 1), torch.tensor([len(x)] * 2)))[0].data
        return self.rnn(x[:, :2])[0]


@pytest.mark.parametrize(
    ("make", "pattern", "effort"),
    [
        (Attending, "*", "high"),
        (lambda: Recurring(nn.RNN), "*_ih_*", "high"),
        (lambda: Recurring(nn.GRU, is_packed=True), "*_ih_*", "normal"),
    ],
    ids=["attention", "rnn", "packed gru"],
)
def test_gradients_arrive_as_on_the_host(make, pattern, effort, strict):
    model, x, constraint = make(), torch.randn(16, 5, 8), {pattern: Sparse(0.5)}
    expected = compress(copy.deepcopy(model), [x], constraint, effort=effort)
    with strict:
        report = compress(model.to(strict.device), [x], constraint, effort=effort)
    assert [row.rows for row in report] == [row.rows for row in expected]
    assert [row.density for row in report] == pytest.approx([row.density for row in expected], abs=0.07)


def test_a_loop_over_blocks_moves_only_the_outputs_that_it_reads(strict):
    class Loop(nn.ModuleList):
        def forward(self, x):
            for block in self:
                x = block(x)
            return x

    def copies(depth):
        model = Loop([*(nn.Tanh() for _ in range(depth)), nn.Identity(), *mlp(4, 4, 4)]).to(strict.device)
        strict.clear()
        compress(model, [torch.randn(8, 4)], Binary())
        return strict.calls["_to_copy"]

    with strict:
        assert copies(2) == copies(6)


def test_float32_can_be_exact_for_a_comparison_with_onnx_runtime(strict):
    layer, x = nn.Conv2d(64, 64, 3, bias=False), 100 + torch.randn(8, 64, 8, 8)
    layer.weight.data -= layer.weight.mean((1, 2, 3), keepdim=True)
    expected = layer(x).detach()
    with strict, torch.no_grad(), exact_float32():
        actual = layer.to(strict.device)(x.to(strict.device)).cpu()
    assert is_close(actual, expected)
    assert torch.backends.cudnn.enabled
    assert torch.backends.cudnn.allow_tf32


def test_the_logged_loss_is_the_mean_when_a_graph_overwrites_each_one():
    losses = []

    class Graphed(Plain):
        step = staticmethod(graphed(Plain.loss))

        def training_step(self, batch, batch_idx):
            losses.append((loss := self.step(self, batch)).item())
            return loss

    trainer = make_trainer(ADMM(Binary(), rho=0.1), max_epochs=1, limit_val_batches=0)
    with warnings.catch_warnings(action="ignore", category=ADMMWarning):
        trainer.fit(Graphed(), torch.utils.data.DataLoader(first_batches(3), batch_size=None))
    assert float(trainer.callback_metrics["admm/task_loss"]) == pytest.approx(sum(losses) / 3)


@pytest.mark.parametrize("constraint", [Int(8), Sparse(0.5)], ids=str)
def test_autocast_reaches_neither_the_sums_nor_the_solver(constraint, strict):
    """One layer's inputs are the same under any precision, and so must its weights be."""
    plain, x = nn.Linear(12, 8), correlated(64, 12)
    cast = copy.deepcopy(plain)
    compress(plain.to(device := strict.device), [x], constraint)
    with torch.autocast(device.type):
        compress(cast.to(device), [x], constraint)
        assert torch.is_autocast_enabled(device.type)
    assert same_state(cast, plain)


def test_a_model_that_needs_autocast_gets_it_and_no_cast_outlasts_its_weight():
    model, x = mlp(12, 12, 8), correlated(64, 12).bfloat16()
    uncached = copy.deepcopy(model)
    with torch.autocast("cpu", cache_enabled=False):
        compress(uncached, [x], Binary())
    with torch.autocast("cpu"):
        model(x)
        compress(model, [x], Binary())
        assert torch.equal(model(x), uncached(x))
    assert same_state(model, uncached)


def test_export_onnx_takes_no_rounding_of_the_device_for_a_mismatch(strict):
    layer, x = nn.Conv2d(64, 64, 3, bias=False), 100 + torch.randn(8, 64, 8, 8)
    signs = torch.randn(64, 32, 3, 3).sign()
    layer.weight.data = torch.cat([signs, -signs], 1)  # the inputs' mean cancels, and its rounding does not
    with strict:
        export_onnx(layer.to(strict.device), x, "net.onnx")
