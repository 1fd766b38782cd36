"""The codes that a projection made reach the file unasked, for as long as they give the weights."""

import pytest
import torch
from torch import nn

from lightning_admm import Binary, Joint, Lattice, NofM, QuantizedTensor, Ternary, Uniform
from lightning_admm.constraints.tensors import Layout
from lightning_admm.core.targets import Group, Target
from lightning_admm.storage import grid, load_packed, measure, save_packed
from lightning_admm.storage.writer import pack_ahead

GRIDS = [Binary(), Ternary(20), Uniform(4), Uniform(8, "tensor"), Lattice(0.001), Joint(NofM(), Uniform(3))]
LAYOUTS = [Layout(), Layout(True, 2)]


def quantized(constraint, values, layout=LAYOUTS[0]):
    """A module with one weight, from values with the outputs first."""
    model = nn.ParameterDict({"w": layout.swap(values).contiguous()})
    group = Group(constraint, [Target("w", model["w"], layout, owners=[(model, "w")])])
    group.assign(group.quantize(group.weights()))
    return model


def forbid_search(monkeypatch):
    for name in ("exact_scales", "plausible_groups"):
        monkeypatch.setattr(grid, name, lambda *_, **__: pytest.fail("A grid was searched for."))


def assert_as_small_without_a_search(model, path, monkeypatch):
    searched = measure(model.state_dict())
    assert searched == measure({"w": pack_ahead("w", model["w"])})
    forbid_search(monkeypatch)
    report = save_packed(model, path)
    assert path.stat().st_size == report.file_bytes <= searched.file_bytes
    assert torch.equal(load_packed(path)["w"], model["w"])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("constraint", GRIDS, ids=str)
def test_a_known_grid_needs_no_search(path, monkeypatch, constraint, layout, dtype):
    model = quantized(constraint, torch.randn(12, 16, 3, dtype=dtype), layout)
    assert_as_small_without_a_search(model, path, monkeypatch)


REDUNDANT = {
    "equal steps": (Binary(), lambda z: 0.3 * z.sign()),
    "equal steps in each channel": (Binary(8), lambda z: Binary().project(z)),
    "equal steps and a run with a factor": (Uniform(2, None), lambda z: z * torch.arange(1, 25)[:, None]),
    "a factor of 2": (Lattice(0.1), lambda z: 0.2 * (20 * z).round()),
    "a factor of 3": (Lattice(0.25), lambda z: 0.75 * (20 * z).round().clamp(-30, 30)),
    "dead channels": (Uniform(4), lambda z: z * (torch.arange(24) % 3 > 0)[:, None]),
    "dead binary channels and equal steps": (Binary(), lambda z: z.sign() * (torch.arange(24) > 9)[:, None]),
    "dead runs and equal steps": (Binary(2), lambda z: z.sign() * (z[:, ::2] < 0.4).repeat_interleave(2, 1)),
}


@pytest.mark.parametrize("case", REDUNDANT)
def test_redundant_codes_and_steps_cost_nothing(path, monkeypatch, case):
    constraint, make = REDUNDANT[case]
    assert_as_small_without_a_search(quantized(constraint, make(torch.randn(24, 64))), path, monkeypatch)


def test_a_grid_that_the_search_misses_is_packed(path):
    model = nn.Linear(64, 16, bias=False)
    known = QuantizedTensor(torch.randint(-500, 500, (16, 64)), torch.rand(16, 1), 64)
    Target("weight", model.weight, Layout(), owners=[(model, "weight")]).assign(known)
    assert measure(model.state_dict()).tensors[0].encoding == "dense"
    assert save_packed(model, path).tensors[0].stored_bytes == 16 * 4 + 16 * 64 * 10 // 8
    assert torch.equal(load_packed(path)["weight"], known.codes * known.steps)


CHANGES = {
    "one bit": lambda w: w.view(torch.int32)[-1, -1].bitwise_xor_(1),
    "another grid": lambda w: w.copy_(Binary().project(w)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_changed_weights_are_searched(path, change):
    model = quantized(Uniform(4), torch.randn(24, 64))
    CHANGES[change](model["w"].data)
    assert save_packed(model, path) == measure(model.state_dict())
    assert torch.equal(load_packed(path)["w"], model["w"])
