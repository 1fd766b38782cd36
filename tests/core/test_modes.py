"""Modes change through `train()` and `eval()`, so that caches and adapters follow them."""

import copy

import pytest
import torch
from torch import nn

from lightning_admm import (
    ADMMWarning,
    Int,
    compress,
    export_compressed_tensors,
    export_onnx,
    load_packed,
    remove_channels,
    save_packed,
)
from lightning_admm.core.calls import evaluating
from lightning_admm.core.modes import set_modes
from lightning_admm.errors import SetupError
from tests.cases import is_feasible
from tests.oneshot.nets import correlated, distance, same_state

both_modes = pytest.mark.parametrize("training", [True, False])
projects_a_table = pytest.mark.filterwarnings("ignore:.*could only be projected")


class Table(nn.Module):
    """Keeps what it has gathered in evaluation mode until `train(True)`, as TinyViT's attention does."""

    is_caching = True

    def __init__(self):
        super().__init__()
        self.table, self.cache = nn.Parameter(torch.randn(3, 8)), None

    def train(self, mode=True):
        super().train(mode)
        if mode:
            self.cache = None

    def forward(self, x):
        if self.training or self.cache is None or not self.is_caching:
            rows = self.table[:, torch.tensor([0, 2, 5, 7])].flatten()
            if self.training:
                return x + rows
            self.cache = rows
        return x + self.cache


class Adapted(nn.Linear):
    """Holds its low-rank branch in its weight while it is in evaluation mode, as loralib's layers do."""

    def __init__(self, inputs, outputs, dropout=0.0):
        super().__init__(inputs, outputs)
        self.down, self.up = (nn.Parameter(0.3 * torch.randn(shape)) for shape in [(2, inputs), (outputs, 2)])
        self.merged, self.dropout = False, dropout

    def train(self, mode=True):
        super().train(mode)
        if self.merged == mode:
            self.weight.data += (-1 if mode else 1) * self.up @ self.down
            self.merged = not mode
        return self

    def forward(self, x):
        if self.merged:
            return super().forward(x)
        dropped = nn.functional.dropout(x, self.dropout, self.training)
        return super().forward(x) + dropped @ self.down.T @ self.up.T


class Freezing(nn.Sequential):
    def train(self, mode=True):
        super().train(mode)
        self[0].eval().requires_grad_(False)


def with_table():
    return nn.Sequential(nn.Linear(12, 12), Table(), nn.ReLU(), nn.Linear(12, 4))


def with_adapter(**options):
    return nn.Sequential(Adapted(12, 12, **options), nn.ReLU(), nn.Linear(12, 4))


def modes(model):
    return {module: module.training for module in model.modules()}


def reopened(model, blank):
    save_packed(model, "net.safetensors")
    blank.train(model.training).load_state_dict(load_packed("net.safetensors"))
    return blank


def test_any_mix_of_modes_can_be_set_and_comes_back():
    shared, norm = nn.Dropout(), nn.BatchNorm1d(4)
    model = nn.Sequential(nn.Sequential(shared), Freezing(norm, shared), Table())
    for flags in torch.cartesian_prod(*[torch.tensor([False, True])] * len(modes(model))).tolist():
        set_modes(model, wanted := dict(zip(model.modules(), flags, strict=True)))
        norm.requires_grad_(True)
        with evaluating(model):
            assert not any(modes(model).values())
        assert modes(model) == wanted
        assert norm.weight.requires_grad


def test_setting_the_current_modes_drops_caches_and_changes_no_bit():
    model = nn.Sequential(with_adapter().eval(), with_adapter(), Table()).train()
    model[0].eval(), model[2].eval()
    model[2](torch.zeros(12))
    before = copy.deepcopy(model.state_dict())
    set_modes(model, modes(model))
    assert model[2].cache is None
    assert (model[0][0].merged, model[1][0].merged) == (True, False)
    assert all(map(torch.equal, model.state_dict().values(), before.values()))
    set_modes(model, dict.fromkeys(model.modules(), False))
    assert torch.allclose(model[1][0].weight, before["1.0.weight"] + model[1][0].up @ model[1][0].down)


@projects_a_table
@both_modes
def test_a_model_with_a_cache_ends_as_one_without(training):
    model, x = with_table().train(training), correlated(128, 12)
    plain = copy.deepcopy(model)
    plain[1].is_caching = False
    with torch.no_grad():
        model(x)
    for each in model, plain:
        compress(each, x.split(64), Int(3))
    assert same_state(model, plain)
    assert set(modes(model).values()) == {training}
    assert distance(model, reopened(model, with_table()), x) == 0


@both_modes
def test_an_adapter_keeps_its_mode_and_a_constrained_weight_gets_a_warning(training):
    model, x = with_adapter().train(training), correlated(128, 12)
    dense = copy.deepcopy(model)
    with pytest.warns(
        ADMMWarning, match=f"0.weight.*only in {'training' if training else 'evaluation'} mode"
    ):
        compress(model, [x], {"*.weight": Int(8)})
    assert model[0].merged != training
    assert is_feasible(Int(8), [model[0].weight])
    assert reopened(model, with_adapter())(x).equal(model(x))
    assert distance(model, dense, x) < 0.02
    model.train()(x).sum().backward()
    assert model[0].up.grad.any()


@both_modes
def test_an_adapter_that_is_not_constrained_keeps_every_bit(training):
    model = with_adapter().train(training)
    before = copy.deepcopy(model[0])
    compress(model, [correlated(128, 12)], {"2.weight": Int(8)})
    assert model[0].merged != training
    assert same_state(model[0], before)


@pytest.mark.filterwarnings("ignore::lightning_admm.ADMMWarning")
@pytest.mark.parametrize("constrained", ["2.weight", "0.weight"])
def test_onnx_has_the_adapter_and_no_stale_cache(constrained):
    import onnx

    from tests.export.files import codes, error, run

    model, x = with_adapter(dropout=0.5 * (constrained == "2.weight")), correlated(64, 12)
    compress(model, [x], {constrained: Int(8)})
    model.insert(0, Table())[0].eval()
    model(x)
    model[0].table.data.neg_()
    before, modes_before = copy.deepcopy(model.state_dict()), modes(model)
    export_onnx(model, x, "net.onnx")
    assert (modes(model), model[1].merged) == (modes_before, False)
    assert all(map(torch.equal, model.state_dict().values(), before.values()))
    assert len(codes(onnx.load("net.onnx").graph)) == 1
    assert error(run("net.onnx", x), model.train().eval()(x)) < 1e-5


@pytest.mark.filterwarnings("ignore::lightning_admm.ADMMWarning")
@both_modes
def test_a_narrow_copy_with_an_adapter_trains_on(training):
    model, x = nn.Sequential(nn.Linear(12, 12), nn.ReLU(), *with_adapter()), torch.randn(8, 12)
    model.extend([nn.ReLU(), nn.Linear(4, 3)]).requires_grad_(False)
    for first, second in (model[0], model[2]), (model[4], model[6]):
        first.weight[:2], first.bias[:2], second.weight[:, :2] = 0, 0, 0
    model[2].down[:, :2] = 0
    narrow = remove_channels(model.train(training), x)
    assert narrow[2].merged != training
    assert len(narrow[4].weight) == 2
    assert torch.allclose(narrow.train()(x), model(x), atol=1e-5)


def test_a_folder_that_would_lose_an_adapter_is_refused():
    hf = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2, "num_hidden_layers": 1}
    model = hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=16, **sizes))
    model.model.layers[0].mlp.down_proj = adapter = Adapted(32, 32)
    adapter.bias = None
    compress(model, [ids := torch.arange(16).view(2, 8)], {"*.o_proj.*": Int(8)})
    with pytest.raises(SetupError, match=r"down_proj.*Call eval"):
        export_compressed_tensors(model, "out")
    export_compressed_tensors(model.eval(), "out")
    assert torch.allclose(type(model).from_pretrained("out")(ids).logits, model(ids).logits, atol=1e-5)
