"""The file never exceeds the budget, and the parts that see to it."""

import copy
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from torch import nn

from lightning_admm import Binary, ByteBudget, Joint, NofM, Sparse, Uniform, compress, save_packed
from lightning_admm.budget import bind
from lightning_admm.budget.candidates import Candidates, candidates_for
from lightning_admm.budget.knapsack import choose
from lightning_admm.budget.options import Option
from lightning_admm.core.patterns import resolve
from lightning_admm.errors import SetupError
from lightning_admm.oneshot import solver
from lightning_admm.storage import measure
from tests.oneshot.nets import correlated, distance, mlp, same_state


@pytest.fixture(autouse=True)
def _few_iterations(monkeypatch):
    monkeypatch.setitem(solver.ITERATIONS, "small", 16)


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (1234, 1234),
        (5e4, 50_000),
        ("50 kB", 50_000),
        ("50KB", 50_000),
        (" 4.35\u00a0kb ", 4350),
        ("1.5 MiB", 1_572_864),
        ("2GB", 2 * 10**9),
        ("50,000 bytes", 50_000),
        ("5e4", 50_000),
    ],
)
def test_sizes_are_read(size, expected):
    assert ByteBudget(size).max_bytes == expected


@pytest.mark.parametrize(
    "size", [0, -1, 0.5, True, None, float("nan"), float("inf"), "", "1,5 MB", "8 Mb", "9" * 99]
)
def test_other_sizes_are_refused(size):
    with pytest.raises(SetupError, match="max_bytes is"):
        ByteBudget(size)


@pytest.mark.parametrize("unit", [1, 1000])
def test_the_knapsack_matches_brute_force(unit):
    random = np.random.default_rng(0)
    for _ in range(30):
        sizes, errors = random.integers(1, 100 * unit, (4, 5)), random.random((4, 5))
        capacity = sizes.min(1).sum() + random.integers(200 * unit)
        plans = np.array(list(itertools.product(range(5), repeat=4)))
        fits = sizes[range(4), plans].sum(1) <= capacity
        chosen = choose(list(sizes), list(errors), capacity)
        assert sizes[range(4), chosen].sum() <= capacity
        assert errors[range(4), chosen].sum() == pytest.approx(errors[range(4), plans[fits]].sum(1).min())


def test_the_candidates_predict_bytes_and_errors():
    [group] = bind(layer := nn.Linear(200, 120), resolve(layer, ByteBudget("1 MB")))
    z, slot = torch.randn(120, 200) * torch.rand(120, 1), group.constraint.slots[0]
    candidates = candidates_for(z, None, slot, slot.dense)
    lines = [candidates.options.index(Option(levels)) for levels in (2, 3, 6, 16)]
    for line in lines + [i for i, option in enumerate(candidates.options) if option.count > 500][::200]:
        y = candidates.options[line].constraint().project(z)
        # The packer may store a ternary layer as positions and signs, which is a little smaller.
        slack = (
            0.2 if candidates.options[line].count else 0.03 if candidates.options[line].levels == 3 else 0.01
        )
        assert candidates.sizes[line] == pytest.approx(slot.measure(y), rel=slack)
        error, energy = float((y - z).square().sum()), float(z.square().sum())
        assert candidates.errors[line] == pytest.approx(error / (1 - error / energy), rel=0.25)


def smallest(run):
    with pytest.raises(SetupError, match="smallest budget") as error:
        run(1)
    return int(re.search(r"can meet is (\d+) bytes", str(error.value))[1])


def project(model, constraints):
    for group in bind(model, resolve(model, constraints)):
        group.assign(group.project(group.weights()))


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
@settings(max_examples=20)
@given(
    networks(),
    st.sampled_from([0, 0.003, 0.02, 0.06, 0.15, 0.3, 1.1]),
    st.sampled_from(["same", None, Binary(), Sparse(0.7), Joint(NofM(), Uniform(3, 8))]),
    st.booleans(),
)
def test_the_file_never_exceeds_the_budget(model, share, head, one_shot):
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
