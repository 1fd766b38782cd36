"""Biases and running means take up the mean error, and branches make up for the residual stream's."""

import copy

import pytest
import torch
from torch import nn

from lightning_admm import Binary, ByteBudget, NofM, Sparse, compress
from tests.cases import is_feasible
from tests.oneshot.nets import Conv1D, Wired, correlated, distance, mlp, same_state


class Attention(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x, x)[0]


OFFSETS = {
    "linear": (lambda: nn.Linear(12, 12), (400, 12), "weight", "bias"),
    "gpt-2": (lambda: Conv1D(12, 12), (400, 12), "weight", "bias"),
    "attention": (lambda: Attention(12, 2), (4, 100, 12), "out_proj.weight", "out_proj.bias"),
    "grouped": (lambda: nn.Conv1d(12, 12, 3, groups=2), (40, 12, 12), "weight", "bias"),
    "transposed": (lambda: nn.ConvTranspose1d(12, 12, 2, 2), (40, 12, 12), "weight", "bias"),
    "norm": (
        lambda: nn.Sequential(nn.Conv1d(12, 12, 3, padding=1, bias=False), nn.BatchNorm1d(12)),
        (40, 12, 12),
        "0.weight",
        "1.running_mean",
    ),
}


def changed(model, dense):
    return {name for name, x in model.state_dict().items() if not torch.equal(x, dense.state_dict()[name])}


@pytest.mark.parametrize("kind", OFFSETS)
def test_the_mean_error_goes_into_the_offset(kind):
    build, shape, weight, offset = OFFSETS[kind]
    dense, x = build().eval(), torch.randn(shape) + 1
    compress(model := copy.deepcopy(dense), [x], {weight: Sparse(0.1)})
    assert changed(model, dense) == {weight, offset}

    def mean_error():
        errors = (model(x) - dense(x)).detach()
        return (errors.mean((0, 2)) if x.shape[1:] == (12, 12) else errors.flatten(0, -2).mean(0)).norm()

    corrected = mean_error()
    model.state_dict()[offset].copy_(dense.state_dict()[offset])
    assert corrected < 0.03 * mean_error()


@pytest.mark.parametrize(
    "wiring",
    [
        lambda m, x: m.norm(y := m.bare(x)) + y,
        lambda m, x: m.norm(m.bare(x)) + m.norm(x),
        lambda m, x: m.norm(m.bare(x).relu()),
        lambda m, x: m.a(x) * m.a[0].bias,
    ],
)
def test_a_vector_that_acts_on_other_values_too_stays(wiring):
    dense = Wired(wiring)
    dense.bare, dense.norm = nn.Linear(12, 12, bias=False), nn.BatchNorm1d(12)
    with pytest.warns(UserWarning, match="no batch reached"):
        compress(model := copy.deepcopy(dense), [torch.randn(64, 12) + 1], Binary())
    assert all(name.endswith("weight") for name in changed(model, dense))


def test_a_bias_that_is_compressed_stays_so():
    model, x = mlp(12, 8), torch.randn(64, 12) + 1
    compress(model, [x], {"*.weight": Sparse(0.3), "*.bias": Binary()})
    compress(model, [x], Sparse(0.2))
    assert is_feasible(Binary(), [model[0].bias[None]])


def test_a_budget_can_count_on_biases_that_pack():
    model = mlp(64, 256)
    nn.init.zeros_(model[0].bias)
    compress(model, [torch.randn(64, 64) + 1], ByteBudget(4000))
    assert not model[0].bias.any()


class Residual(nn.Module):
    """The branch sees the model's inputs, so only the stream can tell it of the first layer's error."""

    def __init__(self, kind):
        super().__init__()
        layer = nn.Linear if kind in ("plain", "scaled", "forked") else lambda *sizes: nn.Conv1d(*sizes, 1)
        self.kind, self.first, self.branch = kind, layer(12, 12), layer(12, 12)
        self.scale, self.norm = nn.Parameter(torch.linspace(-2, 2, 12)), nn.BatchNorm1d(12)
        self.norm.running_var.uniform_(0.2, 4)

    def forward(self, x):
        stream, y = self.first(x), nn.functional.dropout(self.branch(x), training=False)
        if self.kind == "norm":
            return self.norm(y).add_(stream)
        if self.kind == "forked":
            return torch.cat([stream + y, y])
        return stream + (y * self.scale if self.kind == "scaled" else y)


@pytest.mark.parametrize("kind", ["plain", "scaled", "norm", "forked"])
def test_a_branch_makes_up_for_the_stream_that_it_alone_joins(kind):
    dense, x = Residual(kind), torch.randn(100, 12, 40) if kind == "norm" else torch.randn(4000, 12)
    compress(first := copy.deepcopy(dense), [x], {"first.*": NofM()})
    compress(both := copy.deepcopy(dense), [x], {"first.*": NofM(), "branch.*": NofM(4, 4)})
    share = distance(both, dense, x) / distance(first, dense, x)
    assert share == pytest.approx(1) if kind == "forked" else share < 0.25


def test_an_error_restores_biases_and_means():
    def failing(model, x):
        y = model.b(model.norm(model.bare(model.a(x))))
        if is_feasible(Binary(), [model.b[0].weight]):
            raise KeyboardInterrupt
        return model.c(y)

    model = Wired(failing)
    model.bare, model.norm = nn.Linear(12, 12, bias=False), nn.BatchNorm1d(12)
    before = copy.deepcopy(model)
    with pytest.raises(KeyboardInterrupt):
        compress(model, [correlated(64, 12) + 1], Binary())
    assert same_state(model, before)
