"""The forms that a batch may take, and those that are refused."""

import copy
import itertools
from collections import UserDict

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_admm import ADMMWarning, Binary, compress
from lightning_admm.errors import SetupError
from tests.oneshot.nets import Wired, correlated, mlp, same_state


@pytest.mark.parametrize(
    "wrap", [lambda x: [(x,)], lambda x: [{"x": x}], lambda x: iter([UserDict(x=x)]), lambda x: x]
)
def test_every_form_of_batch_gives_the_same_weights(wrap):
    dense, x = Wired(lambda m, x: m.c(m.b(m.a(x)))), correlated(64, 12)
    compress(model := copy.deepcopy(dense), wrap(x), Binary())
    compress(dense, [x], Binary())
    assert same_state(model, dense)


def test_labels_that_forward_cannot_take_are_left_out_aloud():
    loader = DataLoader(TensorDataset(torch.randn(40, 12), torch.zeros(40)), 16, shuffle=True)
    with pytest.warns(ADMMWarning, match="left out as labels"):
        assert compress(mlp(12, 4), loader, Binary())[0].rows == 40


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "no batch"),
        ([torch.ones(4, 12), torch.full((4, 12), torch.nan)], "Batch 1 holds NaN"),
        ([torch.ones(4, 12), torch.full((4, 12), torch.inf)], "In batch 1, NaN or infinity reaches 0.weight"),
        ([torch.full((4, 12), 1e25)], "too large"),
        ((torch.ones(4, 12), torch.ones(4)), "one pair of inputs and labels"),
        ([{"image": torch.ones(4, 12)}], "none of the keys"),
        ([torch.ones(4, 12), torch.ones(4, 11)], "This is batch 1"),
        (["text"], "A batch is a str"),
        (None, "batches is a NoneType"),
        ([torch.ones(1, 12)] * 5000, "more than 4096"),
        (itertools.repeat(()), "more than 4096"),
    ],
)
def test_bad_batches_are_refused_and_change_nothing(batches, message):
    dense = mlp(12, 8, 4)
    with pytest.raises(SetupError, match=message):
        compress(model := copy.deepcopy(dense), batches, Binary())
    assert same_state(model, dense)


def test_labels_under_a_key_are_left_out_and_those_in_an_optional_argument_are_named():
    class Scaled(nn.Linear):
        def forward(self, x, scale=1.0):
            return super().forward(x) * scale

    x, y = torch.randn(16, 12), torch.ones(16, 1)
    with pytest.warns(ADMMWarning, match="left out as labels"):
        assert compress(Scaled(12, 4), [{"x": x, "labels": y}], Binary())[0].rows == 16
    with pytest.warns(ADMMWarning, match="optional argument 'scale'"):
        compress(Scaled(12, 4), [(x, y)], Binary())


class Shifted(nn.Linear):
    def forward(self, x, shift=0.0):
        return super().forward(x) + shift


def test_an_entry_that_only_a_later_batch_loses_is_left_out_aloud():
    x = torch.randn(16, 12)
    with pytest.warns(ADMMWarning) as caught:
        compress(Shifted(12, 4), [(x, torch.ones(4)), (x, torch.ones(5))], Binary())
    assert ["It gets the first 1," in str(warning.message) for warning in caught] == [False, True]


def test_a_misspelt_key_shows_in_the_warning_or_the_error():
    x = torch.randn(16, 12)
    with pytest.warns(ADMMWarning, match="It gets 'x', and"):
        compress(Shifted(12, 4), [{"x": x, "shfit": 1}], Binary())
    with pytest.raises(SetupError, match="no entry for x"):
        compress(Shifted(12, 4), [{"y": x, "shift": 1}], Binary())


def test_a_mapping_that_names_every_tensor_needs_no_trial():
    class Typed(nn.Linear):
        def forward(self, x: torch.Tensor):
            calls.append(1)
            return super().forward(x)

    counts = []
    for batch in (x := torch.randn(32, 8)), {"x": x}:
        calls = []
        compress(Typed(8, 4), [batch], Binary())
        counts.append(len(calls))
    assert counts == [2, 2]  # to find the layer, and for its inputs
