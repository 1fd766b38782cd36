"""Weights that come without their codes get an `Int` grid back, and others get none."""

import pytest
import torch

from lightning_admm import Int, Uniform
from lightning_admm.constraints.tensors import Layout
from lightning_admm.storage.grid import find_grid
from lightning_admm.storage.integers import find_integers


def searched(weights, **options):
    return find_integers(weights, find_grid(weights), **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize(
    "grid",
    [Int(4, scale=32), Int(4, symmetric=False), Int(8, scale=24), Int(8, scale=32, symmetric=False)],
    ids=repr,
)
def test_the_width_and_the_runs_are_found_again(grid, dtype):
    given = grid.quantize((0.02 * torch.randn(24, 96) * (torch.arange(24) != 3)[:, None]).to(dtype))
    layout, found = searched(given.dequantize().T.contiguous())
    assert layout == Layout(transposed=True)
    assert (found.bits, found.group, found.zero_points is None) == (grid.bits, given.group, grid.symmetric)
    assert torch.equal(found.dequantize(), given.dequantize())


def test_runs_that_use_little_of_their_range_get_steps_that_half_precision_holds():
    codes = torch.randint(-8, 8, (8, 64))
    codes[0], codes[1], codes[2] = 3 * (codes[0] // 4), 7 * (codes[1] > 0), 5 * codes[2].sign()
    weights = codes * (201 + 2 * torch.arange(8)[:, None]) / 2**13
    _, found = searched(weights)
    assert (found.bits, found.zero_points) == (4, None)
    assert torch.equal(found.codes * found.steps.bfloat16().float(), weights)
    assert searched(weights, widths=[8])[1].bits == 8


def test_other_weights_have_none():
    z = torch.randn(16, 64)
    assert [searched(each) for each in (z, z.bfloat16(), Uniform(4).project(z))] == [None] * 3
