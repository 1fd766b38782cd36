"""Replaying finished modules saves work and changes no result."""

import copy
import gc
from collections import Counter

import pytest
import torch
from torch import nn

from lightning_admm import Binary, NofM, compress
from lightning_admm.oneshot import layers
from lightning_admm.oneshot.capture.cache import OutputCache
from tests.oneshot.nets import Wired, correlated, same_state


def stashing(model, x):
    """The first module leaves something on the side, so it must not be skipped."""
    model.a[0].forward = lambda y: setattr(model, "side", y.flip(1)) or nn.Linear.forward(model.a[0], y)
    model.side = 0
    return model.c(model.b(model.a(x) + model.side))


WIRINGS = {
    "skip": lambda m, x: m.c(m.b(y := m.a(x)).relu_() + y.mul_(2)),
    "stream": lambda m, x: m.c((y := m.a(x)) + m.b(y)),
    "input changed in place": lambda m, x: m.c(m.b(m.a(x.mul_(2)))),
    "random": lambda m, x: m.c(m.b(m.a(x) + torch.randn(12))),
    "side effect": stashing,
}


@pytest.mark.parametrize("kind", WIRINGS)
def test_replaying_changes_no_bit(kind, monkeypatch):
    dense, batches = Wired(WIRINGS[kind]), correlated(128, 12).split(64)
    before = [batch.clone() for batch in batches]
    compress(replayed := copy.deepcopy(dense), batches, Binary())
    monkeypatch.setattr(OutputCache, "advance", lambda *_: None)
    compress(dense, batches, Binary())
    assert same_state(replayed, dense)
    assert all(map(torch.equal, batches, before))


def test_a_branch_runs_once_for_the_dense_stream():
    calls = Counter()

    class Counted(nn.Linear):
        def forward(self, x):
            calls[self] += 1
            return super().forward(x)

    model, batches = Wired(WIRINGS["stream"]), correlated(192, 12).split(64)
    model.b = Counted(12, 12)
    compress(model, batches, Binary())
    # Once to find the layers. Then for each batch: dense, before its own turn, and after it.
    assert calls[model.b] == 1 + 3 * len(batches)


def test_work_is_linear_and_memory_flat_in_depth_and_batches(monkeypatch):
    calls, held, solve = Counter(), [], layers.solve

    class Counted(nn.Linear):
        def forward(self, x):
            calls[self] += 1
            return super().forward(x)

    def live_bytes():
        tensors = [x for x in gc.get_objects() if type(x) is torch.Tensor and x.is_cpu and not x.is_sparse]
        return sum({x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in tensors}.values())

    def watched(problem, *args):
        held.extend([live_bytes()] if problem.best.shape[1] == 3 else [])
        return solve(problem, *args)

    monkeypatch.setattr(layers, "solve", watched)
    for depth, count in (2, 2), (10, 6):
        model = nn.Sequential(
            *(nn.Sequential(Counted(32, 32), nn.Tanh()) for _ in range(depth)), Counted(32, 3)
        )
        calls.clear()
        compress(model, (torch.randn(64, 32) for _ in range(count)), NofM())
        assert max(calls.values()) <= 1 + 4 * count
    assert held[1] - held[0] < 32 * 32 * 4


def test_a_flat_sequential_calls_its_modules_a_number_of_times_that_is_linear_in_its_depth():
    calls = []

    class Counted(nn.Tanh):
        def __call__(self, x):
            calls[-1] += 1
            return super().__call__(x)

    for depth in 2, 4, 6:
        calls.append(0)
        model = nn.Sequential(*(part for _ in range(depth) for part in (nn.Linear(4, 4), Counted())))
        compress(model, [torch.randn(8, 4)], Binary())
    assert calls[2] - calls[1] == calls[1] - calls[0] <= 2 * 5


def hooked(a, b, c, d):
    """A hook hands the first layer's outputs to the last."""
    seen = {}
    a.register_forward_hook(lambda module, args, y: seen.update(y=y))
    d.register_forward_pre_hook(lambda module, args: args[0] + seen["y"])
    return nn.Sequential(nn.Tanh(), a, b, c, d)


class Twice(nn.Sequential):
    """On a short batch, its child runs a second time."""

    def forward(self, x):
        return self[0](x) if len(x) == 32 else self[0](self[0](x))


CHAINS = {
    "a shared activation": lambda a, b, c, d: nn.Sequential(a, act := nn.ReLU(True), b, act, c, act, d),
    "a shared layer": lambda a, b, c, d: nn.Sequential(a, b, nn.Tanh(), a, c, d),
    "nested": lambda a, b, c, d: nn.Sequential(nn.Sequential(a, nn.Tanh(), b), nn.Sequential(c, d)),
    "hooks": hooked,
    "called again": lambda a, b, c, d: nn.Sequential(Twice(nn.Sequential(a, b, c)), d),
}


@pytest.mark.parametrize("kind", CHAINS)
def test_going_on_from_the_middle_of_a_sequential_changes_no_bit(kind, monkeypatch):
    linears, batches = [nn.Linear(12, 12) for _ in range(4)], correlated(48, 12).split(32)
    resumed, whole = (CHAINS[kind](*copy.deepcopy(linears)) for _ in range(2))
    compress(resumed, batches, Binary())
    monkeypatch.setattr(OutputCache, "advance", lambda *_: None)
    compress(whole, batches, Binary())
    assert same_state(resumed, whole)
