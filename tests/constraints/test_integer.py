"""`Int` against the formula that runtimes use, and against a search through every step and zero point."""

import pytest
import torch

from lightning_admm import Int, Ternary, Uniform
from tests.cases import PORTABLE_STEPS

DTYPES = [torch.float32, torch.bfloat16, torch.float16]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("bits", [2, 4, 8])
def test_codes_steps_and_zero_points_are_what_a_runtime_takes(bits, symmetric, dtype):
    sizes = torch.tensor([0, 1e-7, 1e-6, 1e-4, 0.02, 1, 300]).repeat(30)[:, None]
    z = ((torch.randn(210, 40) + torch.randn(210, 1)) * sizes).to(dtype)
    grid, half = Int(bits, scale=16, symmetric=symmetric), 2 ** (bits - 1)
    y = grid.quantize(z)
    assert (y.bits, y.group, y.zero_points is None) == (bits, 16, symmetric)
    assert (int(y.codes.min()), int(y.codes.max())) == (-half, half - 1)
    zeros = torch.zeros_like(y.steps) if symmetric else y.zero_points
    assert -half <= zeros.min() <= zeros.max() <= half - 1
    assert (y.steps > 0).all()
    assert all(torch.equal(y.steps.to(kept).double(), y.steps.double()) for kept in DTYPES)
    steps, zeros = (v.double().view(210, 3).repeat_interleave(16, 1)[:, :40] for v in (y.steps, zeros))
    weights = (steps * (y.codes - zeros)).to(dtype)
    assert torch.equal(grid.project(z), weights)
    assert torch.equal(grid.project(weights), weights)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("bits", "size"), [(2, 1.0), (4, 0.02), (4, 4e-7)])
def test_the_search_is_near_brute_force(bits, size, symmetric):
    z = (torch.distributions.Laplace(0, 1).sample((24, 32)) + 0.5 * torch.randn(24, 1)) * size
    weights, half = torch.rand_like(z) + 0.5, 2 ** (bits - 1)
    steps = PORTABLE_STEPS[(size / 10 < PORTABLE_STEPS) & (size * 10 > PORTABLE_STEPS)].float()[:, None, None]
    errors = [
        (weights * ((z / steps).round().clamp(-half - zero, half - 1 - zero) * steps - z) ** 2).sum(2)
        for zero in ([0] if symmetric else range(-half, half))
    ]
    ours = (weights * (Int(bits, symmetric=symmetric).project(z, weights) - z) ** 2).sum()
    assert 0.9999 <= ours / torch.cat(errors).amin(0).sum() <= 1.05


@pytest.mark.parametrize(
    "grid", [Int(2), Int(4), Int(4, symmetric=False), Int(8), Ternary(), Uniform(2)], ids=str
)
def test_rough_scales_are_nearly_as_good_and_keep_a_point_of_the_grid(grid):
    z = torch.distributions.Laplace(0, 1).sample((16, 512))
    weights, y = torch.rand_like(z) + 0.5, grid.project(z)

    def error(scales):
        return (weights * (grid.round(z, scales) - z) ** 2).sum()

    assert error(grid.rough_scales(z, weights)) <= 1.06 * error(grid.scales(z, weights))
    assert torch.equal(grid.round(y, grid.rough_scales(y, weights)), y)


def test_a_power_of_two_in_bfloat16_finds_the_code_that_gave_it():
    """143 steps round down to 4, while 142 steps are nearer to 4 and round to another number."""
    weights = (torch.tensor([[143, 1, -3, 77, 250]]) * 230 / 2**13).bfloat16()
    assert weights[0, 0] == 4
    assert torch.equal(Int(8, symmetric=False).project(weights), weights)
