"""The file never exceeds the budget."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_admm import Binary, ByteBudget, Joint, NofM, Sparse, Uniform, compress, save_packed
from lightning_admm.budget import bind
from lightning_admm.budget.candidates import Candidates, candidates_for
from lightning_admm.core.patterns import resolve
from lightning_admm.errors import SetupError
from lightning_admm.storage import measure
from tests.oneshot.nets import correlated, distance, mlp, same_state


def smallest(run):
    with pytest.raises(SetupError, match="smallest budget") as error:
        run(1)
    return int(re.search(r"can meet is (\d+) bytes", str(error.value))[1])


def project(model, constraints):
    for group in bind(model, resolve(model, constraints)):
        group.assign(group.project(group.weights()))


def test_the_codes_that_the_packer_is_told_count_where_they_take_more_than_a_search_finds():
    constraint, excess = Joint(Sparse(0.1), Uniform(3, scale=8)), []
    for seed in range(50, 58):
        layer = nn.Linear(12, 8, bias=False)
        [group] = bind(layer, resolve(layer, ByteBudget("1 kB")))
        y = next(constraint.quantize_all([torch.randn(8, 12, generator=torch.Generator().manual_seed(seed))]))
        ahead, searched = (group.constraint.measure(0, weights) for weights in (y, y.dequantize()))
        group.assign([y])
        assert group.constraint.measure(0, layer.weight.detach()) == ahead
        assert measure(layer).file_bytes <= 1000 - group.constraint.allowance + ahead
        excess.append(ahead - searched)
    assert max(excess) > 0


@st.composite
def networks(draw):
    torch.manual_seed(draw(st.integers(0, 99)))
    a, b, c = (2 * draw(st.integers(1, 20)) for _ in range(3))
    first = draw(
        st.sampled_from(
            [nn.Conv1d(2, a, 3), nn.ConvTranspose1d(2, a, 3, groups=2), nn.Conv1d(2, a, 1, bias=False)]
        )
    )
    middle = [nn.Linear(b, b), nn.Tanh(), nn.Linear(b, b)]
    middle[2].weight = middle[0].weight
    parts = [first, nn.BatchNorm1d(a), nn.AdaptiveAvgPool1d(2), nn.Flatten(), nn.Linear(2 * a, b)]
    model = nn.Sequential(*parts, *middle * draw(st.booleans()))
    model.add_module("tête", nn.Linear(b, c))
    for parameter in model.parameters():
        parameter.data = torch.randn_like(parameter) * torch.rand_like(parameter) ** draw(
            st.sampled_from([0, 4])
        )
    return model.to(draw(st.sampled_from([torch.float32, torch.float32, torch.bfloat16, torch.float16])))


@pytest.mark.filterwarnings("ignore::lightning_admm.ADMMWarning")
@pytest.mark.parametrize("one_shot", [False, True])
@settings(max_examples=7)
@given(
    networks(),
    st.sampled_from([0, 0.003, 0.02, 0.06, 0.15, 0.3, 1.1]),
    st.sampled_from(["same", None, Binary(), Sparse(0.7), Joint(NofM(), Uniform(3, 8))]),
)
def test_the_file_never_exceeds_the_budget(one_shot, model, share, head):
    def run(limit):
        rules = {"*": ByteBudget(limit)} if head == "same" else {"tête.*": head, "*": ByteBudget(limit)}
        batch = torch.randn(16, 2, 5).to(model[0].weight.dtype)
        return compress(model, batch, rules, progress=False) if one_shot else project(model, rules)

    least = smallest(run)
    with pytest.raises(SetupError):
        run(least - 1)
    limit = least + int(share * measure(model).dense_bytes)
    run(limit)
    save_packed(model, "net.safetensors")
    assert Path("net.safetensors").stat().st_size <= limit


def test_wrong_estimates_cannot_break_the_limit(monkeypatch):
    def halved(*args):
        candidates = candidates_for(*args)
        return Candidates(
            candidates.options,
            np.concatenate([candidates.sizes[:1], candidates.sizes[1:] // 2]),
            candidates.errors,
        )

    monkeypatch.setattr("lightning_admm.budget.bound.candidates_for", halved)
    compress(model := mlp(64, 48, 10), torch.randn(64, 64), ByteBudget(2000))
    assert measure(model).file_bytes <= 2000


def test_a_budget_is_filled_and_beats_binary_at_its_size():
    dense, x = mlp(96, 96, 64, 10), correlated(1024, 96)
    compress(binary := copy.deepcopy(dense), x[:768], Binary())
    limit = measure(binary).file_bytes
    report = compress(model := copy.deepcopy(dense), x[:768], ByteBudget(limit))
    assert 0.95 * limit <= measure(model).file_bytes <= limit
    assert distance(model, dense, x[768:]) < 0.8 * distance(binary, dense, x[768:])
    assert len({row.constraint for row in report}) == 3
    assert all(row.constraint in str(report) for row in report)


def test_weights_that_fit_stay_as_they_are():
    dense = mlp(32, 32, 4)
    report = compress(model := copy.deepcopy(dense), torch.randn(8, 32), ByteBudget("1 MB"))
    assert same_state(model, dense)
    assert "has room" in report[0].note
    project(model, ByteBudget(1500))
    project(again := copy.deepcopy(model), ByteBudget(1500))
    assert same_state(again, model)
    assert not same_state(model, dense)


def test_a_file_has_one_budget():
    with pytest.raises(SetupError, match="limits the whole file"):
        project(mlp(32, 32, 4), {"0.*": ByteBudget(2000), "*": ByteBudget(3000)})
    project(model := mlp(32, 32, 4), {"0.*": ByteBudget(1500), "*": ByteBudget("1.5 kB")})
    assert measure(model).file_bytes <= 1500
    with pytest.raises(SetupError, match="cannot project a tensor by itself"):
        ByteBudget(1000).project(torch.ones(3, 3))
