"""The codes that a projection made reach the file unasked, for as long as they give the weights."""

import copy
import gc
import pickle

import pytest
import torch
from torch import nn

from lightning_admm import Binary, Joint, Lattice, NofM, QuantizedTensor, Sparse, Ternary, Uniform
from lightning_admm.constraints.tensors import Layout
from lightning_admm.core.targets import Group, Target, known_grids
from lightning_admm.storage import grid, load_packed, measure, save_packed
from lightning_admm.storage.writer import pack_ahead

GRIDS = [Binary(), Ternary(20), Uniform(4), Uniform(8, "tensor"), Lattice(0.001), Joint(NofM(), Uniform(3))]
LAYOUTS = [Layout(), Layout(True, 2)]


def quantized(constraint, values, layout=LAYOUTS[0]):
    """A module with one weight, from values with the outputs first."""
    model = nn.ParameterDict({"w": layout.swap(values).contiguous()})
    group = Group(constraint, [Target("w", model["w"], layout)])
    group.assign(group.quantize(group.weights()))
    return model


def forbid_search(monkeypatch):
    for name in ("exact_scales", "plausible_groups"):
        monkeypatch.setattr(grid, name, lambda *_, **__: pytest.fail("A grid was searched for."))


def assert_as_small_without_a_search(model, path, monkeypatch):
    searched = measure(copy.deepcopy(model))
    forbid_search(monkeypatch)
    report = save_packed(model, path)
    assert path.stat().st_size == report.file_bytes <= searched.file_bytes
    assert report == measure(model.state_dict()) == measure({"w": pack_ahead(model["w"])})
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
    "few different steps": (Ternary(5), lambda z: Uniform(2, "tensor").project(z)),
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


def test_a_grid_that_is_mostly_steps_is_no_larger_than_the_search_makes_it():
    model = quantized(Joint(Sparse(0.03), Binary(8)), torch.randn(64, 64, dtype=torch.bfloat16))
    assert measure(model).file_bytes <= measure(copy.deepcopy(model)).file_bytes


def test_a_grid_that_the_search_misses_is_packed(path):
    model = nn.Linear(64, 16, bias=False)
    known = QuantizedTensor(torch.randint(-500, 500, (16, 64)), torch.rand(16, 1), 64)
    Target("weight", model.weight, Layout()).assign(known)
    assert measure(copy.deepcopy(model)).tensors[0].encoding == "dense"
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
    assert save_packed(model, path) == measure(copy.deepcopy(model))
    assert torch.equal(load_packed(path)["w"], model["w"])


def test_another_view_of_the_parameter_is_searched(round_trip):
    weight = quantized(Uniform(4), torch.randn(32, 32))["w"]
    for view in (weight[:8], weight.T, weight.flatten()):
        assert round_trip(view.detach()).encoding == "4-bit"


def test_the_codes_follow_the_parameter_and_stay_out_of_the_model(monkeypatch):
    gc.collect()
    before = len(known_grids())
    model = quantized(Binary(), torch.randn(24, 64)).to(torch.float64)
    assert known_grids()[model["w"].data_ptr()][1].codes.dtype == torch.int8
    assert list(model.state_dict()) == ["w"]
    assert b"lightning_admm" not in pickle.dumps(model)
    forbid_search(monkeypatch)
    assert measure(model).tensors[0].encoding == "binary"
    del model
    assert len(known_grids()) == before
