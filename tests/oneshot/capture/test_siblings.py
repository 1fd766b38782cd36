"""Layers with the same inputs share their passes, and get the problems that they would get alone."""

import copy

import pytest
import torch
from torch import nn

from lightning_admm import NofM, compress
from lightning_admm.oneshot import layers
from lightning_admm.oneshot.capture.calibration import Calibration
from tests.oneshot.nets import Wired, correlated


def gated(m, x, change=lambda y: y):
    return m.b(y := m.a(x)).tanh() * m.c(change(y))


WIRINGS = {
    "same inputs": (gated, 2),
    "changed in place": (lambda m, x: gated(m, x, torch.relu_), 3),
    "other inputs": (lambda m, x: gated(m, x, lambda y: y.neg()), 3),
    "one is used twice": (lambda m, x: m.c(gated(m, x)), 3),
    "one joins a stream": (lambda m, x: m.b(y := m.a(x)).tanh() * (m.c(y) + y), 3),
}


def problems_and_walks(model, batches, monkeypatch):
    found, walks, solve, gather = [], [], layers.solve, Calibration.gather
    with monkeypatch.context() as patch:
        patch.setattr(layers, "solve", lambda *args: found.append(copy.deepcopy(args[0])) or solve(*args))
        patch.setattr(Calibration, "gather", lambda *args: walks.append(args[1]) or gather(*args))
        compress(copy.deepcopy(model), batches, NofM())
    return [vars(problem) for problem in found], len(walks)


def check(model, batches, walks, monkeypatch):
    shared, count = problems_and_walks(model, batches, monkeypatch)
    monkeypatch.setattr(Calibration, "siblings", lambda *_: [])
    torch.testing.assert_close(shared, problems_and_walks(model, batches, monkeypatch)[0], atol=1e-4, rtol=0)
    assert count == walks


@pytest.mark.parametrize("kind", WIRINGS)
def test_only_the_same_rows_are_shared(kind, monkeypatch):
    wiring, walks = WIRINGS[kind]
    check(Wired(wiring), correlated(128, 12).split(64), walks, monkeypatch)


def test_a_layer_without_a_bias_keeps_the_mean_of_its_inputs(monkeypatch):
    model = Wired(gated)
    model.c = nn.Linear(12, 12, bias=False)
    check(model, correlated(128, 12).split(64), 3, monkeypatch)


def test_a_table_that_feeds_the_shared_inputs_takes_its_turn_alone(monkeypatch):
    def tied(m, tokens):
        return nn.functional.linear(y := m.a(tokens).tanh(), m.a.weight) * m.b(y)

    model = Wired(tied)
    model.a, model.b, model.c = nn.Embedding(12, 12), nn.Linear(12, 12, bias=False), None
    check(model, [torch.randint(12, (64,))], 2, monkeypatch)


class OptionalMemory(Wired):
    def forward(self, x, memory=None):
        return self.b(y := self.a(x)) * self.c(y if memory is None else memory)


def test_batches_that_may_take_other_paths_share_nothing(monkeypatch):
    x, y, memory = correlated(192, 12).split(64)
    check(OptionalMemory(None), [{"x": x}, {"x": y, "memory": memory}], 3, monkeypatch)


class PaddedKeys(nn.Module):
    """The mask hides what one layer gives, and nothing of the other's."""

    def __init__(self):
        super().__init__()
        self.query, self.key, self.attention = nn.Linear(8, 8), nn.Linear(8, 8), nn.MultiheadAttention(8, 2)

    def forward(self, x, hidden):
        query, key = self.query(x), self.key(x)
        return self.attention(query, key, key, key_padding_mask=hidden)[0]


def test_padding_that_only_one_layer_has_is_not_shared():
    batch = torch.randn(6, 10, 8), (torch.arange(6) >= 4).expand(10, 6)
    report = compress(PaddedKeys(), [batch], {"query.*": NofM(), "key.*": NofM()})
    assert [row.rows for row in report] == [60, 40]
