"""Which channels stay, and how many."""

import sys
from itertools import combinations, pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lightning_admm import Compression, Joint, Ternary, Width, compress, remove_channels
from lightning_admm.errors import SetupError
from lightning_admm.width.bound import counts_for
from lightning_admm.width.ties import Tie
from tests.runs import heard
from tests.width.nets import images, resnet, timm_vit, trained

pytestmark = pytest.mark.filterwarnings("ignore::lightning_admm.ADMMWarning")


def chain(*widths):
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def hidden(model):
    return [int(layer.weight.any(1).sum()) for layer in model[:-1:2]]


@given(st.lists(st.integers(1, 600), min_size=1, max_size=8), st.floats(0.01, 1))
def test_counts_are_near_the_share_in_multiples_of_eight_and_never_zero(sizes, density):
    counts = counts_for([Tie(size, 1, (), ()) for size in sizes], density)
    for size, count in zip(sizes, counts, strict=True):
        is_wide = size >= 32 and density * size >= 8 and density < 1
        assert 1 <= count <= size
        assert abs(count - density * size) < (8 if is_wide else 1) + 1e-6
        assert count % 8 == 0 or not is_wide
    assert sum(counts) <= density * sum(sizes) + sum(density * size < 1 for size in sizes) + 1e-6


def test_what_rounding_frees_goes_to_other_layers():
    assert sorted(counts_for([Tie(40, 1, (), ())] * 2, 0.5)) == [16, 24]


def test_the_projection_is_the_nearest_choice_over_all_tied_tensors():
    model = nn.Sequential(nn.Linear(3, 6), nn.BatchNorm1d(6), nn.Linear(6, 3)).eval()
    for parameter in model.parameters():
        nn.init.normal_(parameter)
    rows = torch.column_stack([*model[:2].parameters(), model[2].weight.T]).detach()
    best = max(combinations(range(6), 3), key=lambda kept: rows[list(kept)].norm())
    assert set(best) != set(rows[:, :3].norm(dim=1).topk(3).indices.tolist())
    compression = Compression(model, torch.optim.SGD(model.parameters()), Width(0.5), steps=1, rho=1.0)
    with compression.feasible():
        model(torch.randn(4, 3))
        after = torch.column_stack([*model[:2].parameters(), model[2].weight.T])
    assert after.equal(rows * torch.tensor([i in best for i in range(6)])[:, None])


def test_admm_drains_a_channel_from_every_layer_before_it_goes():
    model, x, y = chain(8, 16, 4), torch.randn(64, 8), torch.randn(64, 4)
    optimizer = torch.optim.Adam(model.parameters(), 0.003)
    Compression(model, optimizer, Width(0.5), steps=200)
    for _ in range(118):
        nn.functional.mse_loss(model(x), y).backward()
        optimizer.step()
        optimizer.zero_grad()
    order = model[0].weight.norm(dim=1).argsort()
    for sizes in (model[0].weight.norm(dim=1), model[0].bias.abs(), model[2].weight.norm(dim=0)):
        assert 0 < sizes[order[:8]].max() < 0.05 * sizes[order[8:]].mean()


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ({"0.*": None, "*": Width(0.5)}, [16, 8]),
        ({"4.*": None, "*": Width(0.5)}, [8, 8]),
        ({"0.*": Width(0.75), "*": Width(0.25)}, [12, 4]),
        (Width(1), [16, 16]),
        (Width(0.001), [1, 1]),
    ],
    ids=str,
)
def test_a_pattern_speaks_of_a_layers_outputs(constraints, expected):
    assert hidden(trained(chain(4, 16, 16, 3), torch.randn(8, 4), constraints)) == expected


@pytest.mark.parametrize("reason", ["frozen", "under Ternary"])
def test_a_weight_that_is_not_free_keeps_its_channels(reason):
    model = chain(4, 16, 16, 3)
    model[4].weight.requires_grad_(reason != "frozen")
    with heard() as texts:
        trained(model, torch.randn(8, 4), {"4.*": None if reason == "frozen" else Ternary(), "*": Width(0.5)})
    assert model[2].bias.all()
    assert int(model[0].bias.count_nonzero()) == 8
    assert any("2.weight lie in" in text and reason in text for text in texts)


def test_what_stays_whole_is_reported_once():
    with heard() as texts:
        trained(timm_vit(), images())
    (text,) = texts
    assert "blocks.0.mlp.fc2.weight meet a layer of type LayerNorm" in text
    assert "blocks.0.attn.qkv.weight pass through attention" in text
    assert "head" not in text


class Averaging(nn.Module):
    def forward(self, x):
        return x - x.mean(1, keepdim=True)


@pytest.mark.parametrize("mixer", [Averaging(), nn.Softmax(1), nn.RMSNorm(16)], ids=repr)
def test_channels_that_are_mixed_stay(mixer):
    model, x = chain(4, 16, 16, 3), torch.randn(8, 4)
    model[1] = mixer
    with heard() as texts:
        trained(model, x)
    assert hidden(model) == [16, 8]
    assert "0.weight cannot be removed" in texts[0]


def test_refusals():
    model = nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8), nn.Linear(8, 2))
    with pytest.raises(SetupError, match=r"no channel that can go.*LayerNorm"):
        trained(model, torch.randn(8, 4))
    with pytest.raises(SetupError, match=r"density.* is 0"):
        Width(0)
    with pytest.raises(SetupError, match="use Channels"):
        Width(0.5).project(torch.ones(4, 4))
    with pytest.raises(SetupError, match="Give it a sparsity"):
        Joint(Width(0.5), Ternary())
    with pytest.raises(SetupError, match="compress the narrow model"):
        compress(resnet(), [images()], Width(0.5))
    model = chain(4, 8, 2)
    Compression(model, optimizer := torch.optim.SGD(model.parameters()), Width(0.5), steps=2)
    model[0].weight.sum().backward()
    with pytest.raises(SetupError, match="the step has made none"):
        optimizer.step()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_pruning", None)
    for use in (trained, remove_channels):
        with pytest.raises(SetupError, match=r"admm\[width\]"):
            use(resnet(), images())


def test_a_failing_pass_is_the_models_own_error_and_leaves_it_as_it_was():
    model = resnet()
    parameters = list(model.parameters())
    with pytest.raises(RuntimeError, match="channels"):
        trained(model, torch.randn(2, 4, 8, 8))
    assert all(a is b for a, b in zip(parameters, model.parameters(), strict=True))
    assert all(layer.training for layer in model.modules())


def test_a_step_reads_nothing_and_the_narrow_model_stays_on_the_device(strict):
    with strict:
        model, x = chain(4, 16, 16, 3).to(strict.device), torch.randn(8, 4).to(strict.device)
        optimizer = torch.optim.SGD(model.parameters(), 0.01, foreach=True)
        compression = Compression(model, optimizer, Width(0.5), steps=10)
        model(x)
        strict.clear()
        for _ in range(9):
            model(x).sum().backward()
            optimizer.step()
        assert not strict.reads
        compression.finish()
        narrow = remove_channels(model, x)
        torch.testing.assert_close(narrow(x).cpu(), model(x).cpu())
        assert narrow[2].weight.shape == (8, 8)
