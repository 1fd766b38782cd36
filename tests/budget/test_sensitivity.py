"""No layer is starved when the layers compete for one budget."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from lightning_admm import ByteBudget, Sparse, compress
from lightning_admm.budget import bind
from lightning_admm.budget.sensitivity import marginal_sensitivities, sensitivity
from lightning_admm.core.patterns import resolve
from tests.oneshot.nets import distance


def test_marginal_sensitivities_add_up_to_the_sensitivity():
    torch.manual_seed(0)
    saliencies = torch.randn(100, 100, dtype=torch.float64).square()
    cheapest, total = saliencies.flatten().sort().values, float(saliencies.sum())
    for pruned in (1000, 5000, 9000):
        expected = sensitivity(np.array(float(cheapest[:pruned].sum())), total)
        assert float(marginal_sensitivities(saliencies, 1.0)[-pruned:].sum()) == pytest.approx(
            expected, rel=0.01
        )


def test_a_layer_of_zeros_costs_nothing():
    assert not marginal_sensitivities(torch.zeros(3, 4), 0.1).any()
    assert not sensitivity(np.zeros(3), 0.0).any()


def test_a_byte_budget_keeps_a_layer_whose_weights_are_small():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 64, bias=False), nn.Linear(64, 64, bias=False))
    model[1].weight.data /= 30
    [group] = bind(model, resolve(model, ByteBudget(2200)))
    x, y = group.weights()[1], list(group.project(group.weights()))[1]
    assert (y - x).norm() < 0.99 * x.norm()


def test_a_global_density_beats_an_even_one_before_a_head_with_correlated_inputs():
    torch.manual_seed(0)

    def block(inputs, outputs):
        layers = nn.Conv2d(inputs, inputs, 3, 2, 1, groups=inputs), nn.Conv2d(inputs, outputs, 1)
        return [part for conv in layers for part in (conv, nn.BatchNorm2d(conv.out_channels), nn.ReLU())]

    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10, bias=False)
    dense, x = (
        nn.Sequential(nn.Conv2d(1, 16, 3), *block(16, 32), *block(32, 64), *head),
        torch.rand(256, 1, 10, 10),
    )
    for _ in range(50):
        dense(x)
    errors = []
    for scope in ("global", "layer"):
        report = compress(model := copy.deepcopy(dense), [x], Sparse(0.1, scope=scope))
        assert min(row.density for row in report) > 0.01
        errors.append(distance(model, dense, x))
    assert errors[0] < errors[1]
