"""A `forward` that draws random numbers is fitted well, whichever generator they come from."""

import copy
import itertools
import random

import numpy as np
import pytest
import torch
from torch import nn

from lightning_admm import ADMMWarning, Int, compress
from lightning_admm.oneshot import layers
from tests.oneshot.nets import Wired, correlated, mlp, same_state

GLOBAL = {
    "torch": lambda x: torch.randn(x.shape),
    "numpy": lambda x: torch.from_numpy(np.random.randn(*x.shape)).float(),
    "python": lambda x: torch.tensor([random.gauss(0, 1) for _ in range(x.numel())]).view(x.shape),
}


def own_generator():
    generator = torch.Generator().manual_seed(1)
    return lambda x: torch.randn(x.shape, generator=generator)


def counter():
    count = itertools.count()
    return lambda x: (torch.arange(x.numel()).view(x.shape) ** 2 + next(count)).sin()


def error_after(wiring, noise):
    """The report of `compress`, and the outputs' relative error if both networks get the same noise."""
    dense, x = Wired(lambda m, x: wiring(m, x, noise)), correlated(512, 12)
    report = compress(model := copy.deepcopy(dense), x.split(128), Int(8))
    fixed = torch.randn(512, 12)
    with torch.no_grad():
        ours, theirs = (wiring(m, x, lambda _: fixed) for m in (model, dense))
    return report, float((ours - theirs).norm() / theirs.norm())


def noted(report):
    return "".join(row.name[0] for row in report if row.note == layers.NOISY)


def in_the_middle(m, x, noise):
    return m.c(m.b(m.a(x).tanh() + noise(x)))


@pytest.mark.parametrize("kind", GLOBAL)
def test_global_generators_give_both_networks_the_same_numbers_and_come_back(kind):
    random.seed(1), np.random.seed(1)
    report, error = error_after(in_the_middle, GLOBAL[kind])
    assert error < 0.02
    assert not any(row.note for row in report)
    assert random.random() == random.Random(1).random()
    assert np.random.rand() == np.random.RandomState(1).rand()


WIRINGS = {
    "in the middle": (in_the_middle, "bc"),
    "in one branch": (lambda m, x, noise: m.b((y := m.a(x)) + noise(x)) * m.c(y), "b"),
    "for siblings": (lambda m, x, noise: m.b(y := m.a(x) + noise(x)) * m.c(y), "bc"),
}


@pytest.mark.parametrize("source", [own_generator, counter])
@pytest.mark.parametrize("kind", WIRINGS)
def test_layers_whose_inputs_do_not_repeat_do_without_dense_targets(kind, source):
    wiring, noisy = WIRINGS[kind]
    with pytest.warns(ADMMWarning, match="b.0.weight.*do not repeat"):
        report, error = error_after(wiring, source())
    assert error < 0.02
    assert noted(report) == noisy


def test_noise_in_a_residual_stream_is_not_made_up_for():
    report, error = error_after(lambda m, x, noise: m.c(y := m.b(m.a(x))) + (y + noise(x)), own_generator())
    assert error < 0.02
    assert not noted(report)


def test_noise_after_the_last_layer_changes_no_bit():
    noise, x = own_generator(), correlated(128, 12)
    quiet = Wired(lambda m, x: m.c(m.b(m.a(x))).tanh())
    noisy = copy.deepcopy(quiet)
    noisy.wiring = lambda m, x: quiet.wiring(m, x) + noise(x)
    assert compress(noisy, [x], Int(3)) == compress(quiet, [x], Int(3))
    assert same_state(noisy, quiet)


def test_rounding_is_no_noise():
    noise = own_generator()
    model = Wired(lambda m, x: m.c(m.b(m.a(x) * (1 + 1e-5 * noise(x)))))
    assert not any(row.note for row in compress(model, [correlated(128, 12)], Int(3)))


class Masked(nn.Module):
    def __init__(self, noise, size):
        super().__init__()
        self.noise, self.size = noise, size
        self.tokens, self.flat, self.pooled = mlp(12, 12), mlp(12, 12), mlp(12, 12)

    def forward(self, x, attention_mask):
        y = self.tokens((x + self.size * self.noise(x)).transpose(0, 1)).transpose(0, 1)
        y = self.flat(y.flatten(0, 1)).view(x.shape)
        return self.pooled((y * attention_mask[..., None]).sum(1))


@pytest.mark.filterwarnings("ignore:.*do not repeat")
@pytest.mark.parametrize("size", [0.05, 0.5])
def test_padding_is_found_behind_noise(size, monkeypatch):
    mask = torch.arange(16) < torch.randint(2, 12, (16, 1))
    real, found, add = int(mask.sum()), [], layers.solve
    monkeypatch.setattr(layers, "solve", lambda problem, *rest: found.append(problem) or add(problem, *rest))
    x = torch.randn(16, 16, 12)
    x[..., 0] += 8 * ~mask
    report = compress(Masked(own_generator(), size), [{"x": x, "attention_mask": mask}], Int(8))
    assert [row.rows for row in report] == [real, real, 16]
    assert found[0].means[0, 0, 0].abs() < 0.5
