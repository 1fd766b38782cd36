"""Which weights a constraint covers, and along which axes."""

import pytest
import torch
from torch import nn

from lightning_admm import (
    ADMM,
    ADMMWarning,
    Binary,
    Channels,
    Constraint,
    NofM,
    PackedExport,
    Sparse,
    Ternary,
    load_packed,
)
from lightning_admm.constraints.tensors import Layout
from lightning_admm.core.patterns import resolve
from lightning_admm.core.targets import Group, Target
from tests.toys import METHODS, Net, assert_same_state, fit, weights


class Conv1D(nn.Module):
    """A linear layer stored as GPT-2 stores it."""

    def __init__(self, nf, nx):
        super().__init__()
        self.nf, self.weight = nf, nn.Parameter(torch.randn(nx, nf))

    def forward(self, x):
        return x @ self.weight


def model():
    return nn.ModuleDict({"body": nn.Linear(4, 4), "norm": nn.LayerNorm((2, 2)), "head": nn.Linear(4, 2)})


def covered(network, constraints, **options):
    return {t.name: type(g.constraint) for g in resolve(network, constraints, **options) for t in g.targets}


def project(network, constraints):
    for group in resolve(network, constraints):
        group.assign(group.project(group.weights()))


@pytest.mark.parametrize(
    ("constraints", "options", "expected"),
    [
        (Binary(), {}, {"body.weight": Binary, "head.weight": Binary}),
        ({"head.*": None, "*": Binary()}, {}, {"body.weight": Binary}),
        ({"head.*": Ternary(), "*.weight": Binary()}, {}, {"body.weight": Binary, "head.weight": Ternary}),
        ({"*.bias": Binary()}, {}, {"body.bias": Binary, "head.bias": Binary}),
        ({"head.*": Binary()}, {"biases": True}, {"head.weight": Binary, "head.bias": Binary}),
        ({"norm.weight": Binary()}, {}, {"norm.weight": Binary}),
        ({"norm.*": None, "body.*": Binary()}, {}, {"body.weight": Binary}),
    ],
)
def test_patterns(constraints, options, expected):
    assert covered(model(), constraints, **options) == expected


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"haed.*": None, "*": Binary()}, r"'haed.\*' matches no parameter.*body.weight.*head.weight"),
        ({"*": Binary(), "head.*": None}, "never applies.*narrower pattern first"),
        ({"norm.*": Binary()}, "matches only norm.weight, norm.bias"),
        ({"*": None}, "No constraint"),
        (Binary, "Call it"),
        ("binary", "not a constraint"),
    ],
)
def test_bad_patterns(constraints, message):
    with pytest.raises(ValueError, match=message):
        resolve(model(), constraints)


@pytest.mark.parametrize(
    "layer",
    [
        nn.ConvTranspose2d(8, 6, 1),
        nn.ConvTranspose2d(8, 6, 1, groups=2),
        nn.Conv2d(8, 6, 1, groups=2),
        Conv1D(6, 8),
        nn.Embedding(8, 6),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_scales_follow_outputs_and_n_of_m_inputs(layer):
    def response():
        """What each output does when one input is 1, found by running the layer."""
        if isinstance(layer, nn.Embedding):
            return layer(torch.arange(8)).T
        inputs = torch.eye(8) if isinstance(layer, Conv1D) else torch.eye(8)[..., None, None]
        return layer(inputs).flatten(1).T

    if getattr(layer, "bias", None) is not None:
        nn.init.zeros_(layer.bias)
    dense = response()
    project(layer, Binary())
    means = dense.abs().sum(1, keepdim=True) / dense.count_nonzero(1)[:, None]
    torch.testing.assert_close(response(), dense.sign() * means)
    nn.init.normal_(layer.weight)
    project(layer, NofM(1, 4))
    assert torch.equal(response().view(6, 2, 4).count_nonzero(2), dense.view(6, 2, 4).any(2).long())


def test_attention_has_both_its_weights_covered():
    names = covered(nn.MultiheadAttention(8, 2, add_bias_kv=True), Binary())
    assert set(names) == {"in_proj_weight", "out_proj.weight"}


def test_tied_weights_are_one_target():
    tied = nn.ModuleDict({"embed": nn.Embedding(6, 4), "head": nn.Linear(4, 6)})
    tied.head.weight = tied.embed.weight
    assert covered(tied, Binary()) == {"embed.weight": Binary}
    with pytest.raises(ValueError, match=r"embed.weight gets Binary.*head.weight gets None"):
        resolve(tied, {"head.*": None, "*": Binary()})


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "derive",
    [
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        nn.utils.parametrizations.weight_norm,
        nn.utils.parametrizations.spectral_norm,
    ],
)
def test_derived_weights_are_refused_by_name(derive):
    network = model()
    derive(network.head)
    with pytest.raises(ValueError, match="The layer head computes its weight"):
        resolve(network, Binary())
    assert covered(network, {"head.*": None, "*": Binary()}) == {"body.weight": Binary}


def test_frozen_weights_are_reported():
    network = model()
    network.head.requires_grad_(False)
    with pytest.warns(ADMMWarning, match="Frozen.*head.weight"):
        assert covered(network, Binary()) == {"body.weight": Binary}
    with pytest.raises(ValueError, match="Every weight to constrain is frozen"):
        resolve(network.requires_grad_(False), Binary())


@pytest.mark.parametrize(
    ("network", "constraint", "message"),
    [
        (nn.Conv2d(4, 4, 3, groups=4), NofM(2, 4), "leaves weight dense"),
        (model(), Channels(0.5), "last layer, head.weight"),
        (model(), Sparse(count=1000), "prunes nothing"),
    ],
)
def test_a_constraint_that_misses_its_point_warns(network, constraint, message):
    with pytest.warns(ADMMWarning, match=message):
        resolve(network, constraint)


@pytest.mark.parametrize("method", METHODS)
def test_a_new_constraint_is_one_small_class(method):
    class PowersOfTwo(Constraint):
        def project(self, z):
            return torch.where(z < 0, -1, 1) * z.abs().clamp(2**-5, 1).log2().round().exp2()

    module = Net()
    fit(module, METHODS[method](PowersOfTwo()), PackedExport())
    assert {size for w in weights(module) for size in w.abs().flatten().tolist()} <= {
        2.0**-k for k in range(6)
    }
    assert_same_state(load_packed("model.safetensors"), module.state_dict())


def test_each_pattern_gets_its_own_recipe():
    module = Net()
    fit(module, ADMM({"net.0.*": Sparse(0.25), "*": Binary("tensor")}))
    assert module.net[0].weight.count_nonzero() == 256
    assert len(module.net[4].weight.unique()) == 2


@pytest.mark.parametrize("constraint", [Ternary(4), NofM()], ids=str)
def test_assigning_quantized_weights_stores_the_projection(constraint):
    layer = nn.ConvTranspose1d(8, 6, 3, groups=2)
    group = Group(constraint, [target := Target("weight", layer.weight, Layout(transposed=True, groups=2))])
    [expected], [value] = group.project(group.weights()), group.quantize(group.weights())
    assert torch.equal(target.stored(value), expected)
    assert not torch.equal(layer.weight, expected)
    group.assign([value])
    assert torch.equal(layer.weight, expected)
