"""The estimates, against true sizes and errors."""

import pytest
import torch
from torch import nn

from lightning_admm import ByteBudget
from lightning_admm.budget import bind
from lightning_admm.budget.candidates import candidates_for
from lightning_admm.budget.options import Option
from lightning_admm.core.patterns import resolve


def test_the_candidates_predict_bytes_and_errors():
    [group] = bind(layer := nn.Linear(200, 120), resolve(layer, ByteBudget("1 MB")))
    z, slot = torch.randn(120, 200) * torch.rand(120, 1), group.constraint.slots[0]
    candidates = candidates_for(z, None, slot, slot.dense)
    lines = [candidates.options.index(Option(levels)) for levels in (2, 3, 6, 16)]
    lines += [candidates.options.index(Option(levels, is_int=True)) for levels in (16, 256)]
    for line in lines + [i for i, option in enumerate(candidates.options) if option.count > 500][::200]:
        y = candidates.options[line].constraint().project(z)
        # The packer may store a ternary layer as positions and signs, which is a little smaller.
        slack = (
            0.2 if candidates.options[line].count else 0.03 if candidates.options[line].levels == 3 else 0.01
        )
        assert candidates.sizes[line] == pytest.approx(slot.measure(y), rel=slack)
        error, energy = float((y - z).square().sum()), float(z.square().sum())
        assert candidates.errors[line] == pytest.approx(error / (1 - error / energy), rel=0.25)
