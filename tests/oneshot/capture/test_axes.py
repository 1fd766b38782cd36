"""A weight's axes and inputs come from its use."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import linear
from torch.nn.utils.rnn import pack_padded_sequence

from lightning_admm import Binary, NofM, compress
from lightning_admm.core.patterns import resolve
from lightning_admm.errors import ADMMWarning, SetupError
from lightning_admm.oneshot.capture.watching import Watch
from tests.oneshot.families import tiny
from tests.oneshot.nets import correlated, distance, projected


def keeps_two_of_four(weight, axis):
    return bool(((weight.movedim(axis, -1).unflatten(-1, (-1, 4)) != 0).sum(-1) == 2).all())


@pytest.mark.parametrize(
    ("family", "implementation", "axis"),
    [
        ("mixtral", "eager", 2),
        ("mixtral", "grouped_mm", 2),
        ("qwen3_moe", "batched_mm", 2),
        ("gpt_oss", "eager", 1),
        ("llama4_text", "eager", 1),
    ],
)
def test_experts_are_calibrated_along_their_inputs(family, implementation, axis):
    dense = tiny(family, experts_implementation=implementation)
    model, ids = copy.deepcopy(dense), torch.randint(64, (5, 16, 16))
    constraints = {"*_bias": None} if family == "gpt_oss" else {}
    constraints["*layers*"] = NofM(2, 4)
    report = compress(model, list(ids[1:]), constraints, progress=False)
    assert all(row.calibrated and not row.note for row in report)
    stacks = [p for p in model.parameters() if p.ndim == 3]
    assert len(stacks) == 2
    assert all(keeps_two_of_four(stack, axis) for stack in stacks)
    with torch.no_grad():
        ours, plain, truth = (m(ids[0]).logits for m in (model, projected(dense, constraints), dense))
    assert (ours - truth).norm() < 0.95 * (plain - truth).norm()


class Used(nn.Module):
    def __init__(self, shape, product):
        super().__init__()
        self.w, self.product = nn.Parameter(torch.randn(shape)), product

    def forward(self, x):
        return self.product(x, self.w)


PRODUCTS = {
    "right": ((8, 12), 0, lambda x, w: x @ w),
    "left": ((12, 8), 1, lambda x, w: w @ x.mT),
    "einsum": ((8, 12), 0, lambda x, w: torch.einsum("...i,io", x, w)),
    "heads": ((3, 8, 12), 1, lambda x, w: torch.einsum("bhi,hio->bho", x, w)),
    "fanned out": ((8, 3, 4), 0, lambda x, w: torch.einsum("bti,ihk->bthk", [x, w])),
    "three operands": ((12, 8), 1, lambda x, w: torch.einsum("bti,oi,bt->bto", x, w, x[..., 0].sign())),
    "tensordot": ((4, 8, 3), 1, lambda x, w: torch.tensordot(x, w, ([2], [1]))),
    "bmm": ((3, 12, 8), 2, lambda x, w: torch.bmm(x.transpose(0, 1), w.mT)),
    "copied": ((3, 8, 4), 1, lambda x, w: x.double() @ w.transpose(0, 1).reshape(8, 12).double()),
    "chunks": (
        (12, 8),
        1,
        lambda x, w: torch.cat([linear(*p) for p in zip(x.unbind(1), w.chunk(3), strict=True)]),
    ),
    "uneven": ((12, 8), 1, lambda x, w: torch.cat([linear(x[:, 0], w[:8]), linear(x[:, 1], w[8:])], 1)),
    "columns": ((16, 12), 0, lambda x, w: torch.cat([x[:, 0] @ w[:8], x[:, 1] @ w[8:]])),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_any_product_is_calibrated_along_its_inputs(name):
    shape, axis, product = PRODUCTS[name]
    dense, x = Used(shape, product), torch.stack([correlated(400, 8) for _ in range(3)], 1)
    model, rounded = copy.deepcopy(dense), copy.deepcopy(dense)
    compress(model, [x[:300]], NofM(2, 4), progress=False)
    [group] = resolve(rounded, NofM(2, 4), input_axes={"w": axis})
    group.assign(group.project(group.weights()))
    assert keeps_two_of_four(model.w, axis)
    assert keeps_two_of_four(rounded.w, axis)
    is_mixed = name in ("right", "left", "einsum", "fanned out", "three operands", "tensordot", "copied")
    assert distance(model, dense, x[300:]) < (0.98 if is_mixed else 0.5) * distance(rounded, dense, x[300:])


def test_each_output_of_each_expert_has_a_scale():
    model = Used(*PRODUCTS["heads"][::2])
    compress(model, [torch.randn(64, 3, 8)], Binary(), progress=False)
    sizes = model.w.abs()
    assert torch.equal(sizes.amin(1), sizes.amax(1))
    assert len(sizes.unique()) == 3 * 12


def test_an_expert_that_no_row_reaches_is_projected_with_a_warning():
    model = Used((3, 8, 12), lambda x, w: x @ w[0] + x @ w[2])
    with pytest.warns(ADMMWarning, match="some experts"):
        [row] = compress(model, [torch.randn(64, 8)], NofM(2, 4), progress=False)
    assert row.rows == 64
    assert keeps_two_of_four(model.w, 1)


def test_axes_that_no_product_shows_must_be_named():
    model, batches = Used((3, 8, 12), lambda x, w: (x[..., None] * w).sum(-2)), [torch.randn(5, 3, 8)]
    with pytest.raises(SetupError, match="input_axes"):
        compress(model, batches, NofM(2, 4), progress=False)
    with pytest.warns(ADMMWarning, match="only be projected"):
        compress(model, batches, NofM(2, 4), input_axes={"w": -2}, progress=False)
    assert keeps_two_of_four(model.w, 1)


RECURRENT = {
    "lstm": lambda: nn.LSTM(8, 12, 2, batch_first=True, bidirectional=True),
    "projected": lambda: nn.LSTM(8, 12, 2, proj_size=4, bias=False),
    "gru": lambda: nn.GRU(8, 12, 2, bidirectional=True),
    "tanh": lambda: nn.RNN(8, 12, 2),
    "relu": lambda: nn.RNN(8, 12, 2, nonlinearity="relu"),
}


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("name", RECURRENT)
@torch.no_grad()
def test_the_hidden_states_are_those_that_torch_computes(name, is_packed):
    model, seen, x, lengths = RECURRENT[name](), {}, torch.randn(5, 5, 8), [5, 4, 4, 2, 1]
    [group] = resolve(model, Binary())
    with Watch(group.targets, lambda target, uses: seen.update({target.name: uses[0].inputs})):
        y = model(pack_padded_sequence(x, lengths, model.batch_first) if is_packed else x)[0]
    assert seen.keys() == {target.name for target in group.targets}
    sizes, width = [5, 4, 3, 3, 1] if is_packed else [5] * 5, model.proj_size or 12
    y = y.data if is_packed else (y.transpose(0, 1) if model.batch_first else y).flatten(0, 1)
    after, before = y.split(sizes), seen["weight_hh_l1"].reshape(-1, width).split(sizes)
    for t in range(1, 5):
        torch.testing.assert_close(before[t], after[t - 1][: sizes[t], :width])
        if model.bidirectional:
            backward = seen["weight_hh_l1_reverse"].reshape(-1, width).split(sizes)
            torch.testing.assert_close(backward[t - 1][: sizes[t]], after[t][:, width:])


class Unrolled(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.LSTMCell(8, 12), nn.GRUCell(12, 12)

    def forward(self, x):
        state = hidden = None
        for step in x.unbind(1):
            state = self.first(step, state)
            hidden = self.second(state[0], hidden)
        return hidden


@pytest.mark.parametrize("make", [RECURRENT["lstm"], Unrolled])
def test_every_recurrent_matrix_is_calibrated_and_beats_rounding(make):
    dense, x = make(), correlated(96, 6, 8)
    model = copy.deepcopy(dense)
    report = compress(model, [x[:64]], NofM(2, 4), progress=False)
    assert [row.rows for row in report] == [64 * 6] * sum(p.ndim == 2 for p in model.parameters())
    assert distance(model, dense, x[64:]) < 0.5 * distance(projected(dense, NofM(2, 4)), dense, x[64:])


def test_a_recurrent_layer_computes_on_another_device(strict):
    model = RECURRENT["lstm"]()
    with strict:
        report = compress(
            model, [torch.randn(8, 3, 8)], {"*l1": NofM()}, device=strict.device, progress=False
        )
    assert [row.rows for row in report] == [24, 24]
