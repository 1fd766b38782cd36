"""Every set, and every kind of layer."""

import copy

import pytest
import torch
from torch import nn

from lightning_admm import ADMM, Binary, Constraint, NofM, Sparse, Uniform, compress, load_packed, save_packed
from tests.cases import CONVEX, SETS, is_feasible
from tests.oneshot.nets import Conv1D, correlated, distance, matrices, mlp, projected, same_state
from tests.toys import Net, fit, loaders


def gain(dense, constraints, *inputs, batches=None):
    """The compressed model, its report, and its error as a share of that of a plain projection."""
    model = copy.deepcopy(dense)
    report = compress(model, batches or [inputs], constraints)
    return (
        model,
        report,
        distance(model, dense, *inputs) / max(distance(projected(dense, constraints), dense, *inputs), 1e-9),
    )


@pytest.mark.filterwarnings("ignore:Channels also covers")
@pytest.mark.parametrize("constraint", SETS + CONVEX, ids=str)
def test_every_set_is_met_and_beats_projection(constraint):
    dense, x = mlp(24, 32, 12), correlated(512, 24)
    model, report, share = gain(dense, constraint, x, batches=x.split(128))
    assert is_feasible(constraint, matrices(model))
    assert [(row.name, row.rows) for row in report] == [("0.weight", 512), ("2.weight", 512)]
    assert share < 0.9 or constraint.is_convex_term
    save_packed(model, "net.safetensors")
    dense.load_state_dict(load_packed("net.safetensors"))
    assert same_state(model, dense)


class Matmul(nn.Module):
    def __init__(self, product):
        super().__init__()
        self.weight, self.product = nn.Parameter(torch.randn(12, 12)), product

    def forward(self, x):
        return self.product(x, self.weight)


LAYERS = {
    "conv": (lambda: nn.Conv2d(12, 6, 3, padding=1, padding_mode="reflect"), (16, 12, 6, 6), 1),
    "grouped": (lambda: nn.Conv1d(12, 6, 3, groups=3), (32, 12, 20), 1),
    "depthwise": (lambda: nn.Conv2d(4, 4, 3, groups=4), (16, 4, 12, 12), -1),
    "transposed": (lambda: nn.ConvTranspose2d(4, 6, 3), (16, 4, 6, 6), 1),
    "transposed in groups": (lambda: nn.ConvTranspose2d(8, 6, 3, stride=2, groups=2), (16, 8, 6, 6), 1),
    "gpt-2": (lambda: Conv1D(12, 12), (16, 20, 12), -1),
    "x @ w": (lambda: Matmul(lambda x, w: x @ w), (200, 12), -1),
    "x @ w.T": (lambda: Matmul(lambda x, w: x @ w.T), (200, 12), -1),
    "w @ x": (lambda: Matmul(lambda x, w: w @ x.T), (200, 12), -1),
    "cast": (lambda: Matmul(lambda x, w: nn.functional.linear(x.double(), w.double())), (200, 12), -1),
}


@pytest.mark.parametrize("kind", LAYERS)
def test_scales_follow_the_outputs_and_runs_the_inputs(kind):
    build, shape, axis = LAYERS[kind]
    dense, x = build(), correlated(*shape, axis=axis)
    x = x.cumsum(-1) if kind == "depthwise" else x
    for constraint in [Binary()] if kind == "depthwise" else [Binary(), NofM(2, 4)]:
        model, [row], share = gain(dense, constraint, x)
        weight = model.weight
        if kind.startswith("transposed"):
            weight = torch.cat([part.transpose(0, 1) for part in weight.chunk(model.groups)])
        assert is_feasible(constraint, [weight.T if kind in ("gpt-2", "x @ w") else weight])
        assert row.calibrated
        assert share < 0.93


def test_the_reported_error_is_the_layers():
    dense, x = nn.Linear(16, 8, bias=False), torch.randn(2000, 16)
    model, [row], _ = gain(dense, NofM(2, 4), x)
    assert row.error == pytest.approx(distance(model, dense, x), rel=0.02)
    assert row.density == 0.5


@pytest.mark.parametrize("kind", [nn.Conv2d, nn.ConvTranspose2d])
def test_a_filters_error_on_flat_inputs_counts_on_top(kind):
    def cost(weight):  # on white noise, H is the identity
        return (weight.square().sum() + 0.3 * weight.sum((2, 3)).square().sum()).item()

    dense = kind(4, 6, (3, 2), bias=False)
    nn.init.uniform_(dense.weight, -0.5, 1)
    model, [row], _ = gain(dense, Uniform(2), torch.randn(16, 4, 64, 64))
    assert row.error**2 == pytest.approx(cost(model.weight - dense.weight) / cost(dense.weight), rel=0.05)


def test_a_transformer_layer_has_all_four_weights_calibrated():
    dense = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    model, report, share = gain(dense, Uniform(2), correlated(32, 10, 16))
    assert [(row.name, row.rows) for row in report] == [
        (name, 320)
        for name in (
            "self_attn.in_proj_weight",
            "self_attn.out_proj.weight",
            "linear1.weight",
            "linear2.weight",
        )
    ]
    assert is_feasible(Uniform(2), matrices(model))
    assert share < 0.6


@pytest.mark.parametrize("kdim", [16, 12])
@pytest.mark.parametrize("pattern", ["out_proj.weight", "*_proj_weight"])
def test_each_projection_of_cross_attention_gets_its_own_inputs(kdim, pattern):
    dense = nn.MultiheadAttention(16, 2, kdim=kdim, vdim=kdim)
    inputs = correlated(5, 64, 16), correlated(3, 64, kdim), correlated(3, 64, kdim)
    assert gain(dense, {pattern: Binary()}, *inputs)[2] < 0.7


def test_an_embedding_is_projected_and_a_tied_one_stays_tied():
    dense = nn.Sequential(nn.Embedding(30, 16), nn.Linear(16, 16), nn.Linear(16, 30, bias=False))
    tokens = torch.randint(30, (64, 8))
    model, report, _ = gain(dense, Binary(), tokens)
    assert "looked up" in report[0].note
    assert is_feasible(Binary(), [model[0].weight.T])
    dense[2].weight = dense[0].weight
    model, report, share = gain(dense, Binary(), tokens)
    assert model[2].weight is model[0].weight
    assert [row.calibrated for row in report] == [True, True]
    assert is_feasible(Binary(), matrices(model))
    assert share < 1


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_weights_are_feasible_in_their_own_dtype(dtype):
    model, _, share = gain(mlp(24, 16, 8).to(dtype), Uniform(2), correlated(256, 24).to(dtype))
    assert model[0].weight.dtype == dtype
    assert is_feasible(Uniform(2), matrices(model))
    assert share < 0.7


def test_a_global_density_does_not_depend_on_a_layers_scale():
    dense, x = mlp(24, 32, 32, 8), correlated(256, 24)
    expected = [row.density for row in gain(dense, Sparse(0.1), x)[1]]
    with torch.no_grad():
        dense[2].weight.div_(1024), dense[2].bias.div_(1024), dense[4].weight.mul_(1024)
    model, report, _ = gain(dense, Sparse(0.1), x)
    assert [row.density for row in report] == pytest.approx(expected, abs=0.005)
    assert sum(int(w.count_nonzero()) for w in matrices(model)) == 204


def test_a_set_of_your_own_may_couple_the_layers():
    class SharedMagnitude(Constraint):
        def project(self, z):
            return next(self.project_all([z]))

        def project_all(self, zs, importances=None):
            size = torch.cat([z.flatten() for z in zs]).abs().mean()
            return (z.sign() * size for z in zs)

    model, report, share = gain(mlp(24, 24, 8), SharedMagnitude(), correlated(256, 24))
    assert len(torch.cat([w.flatten() for w in matrices(model)]).abs().unique()) == 1
    assert "then projected" in report[0].note
    assert share < 0.8


def test_training_goes_on_from_the_result():
    module = Net(norm=True)
    fit(module)
    with torch.inference_mode():
        compress(module, [images for images, _ in loaders()[0]], Binary())
    start = copy.deepcopy(module.net)
    fit(module, ADMM(Binary()))
    assert is_feasible(Binary(), matrices(module))
    assert not same_state(module.net, start)
