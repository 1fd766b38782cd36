"""Sizes against the information content, which each case works out from its constraint."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from lightning_admm.constraints import Binary, Channels, Int, Joint, Lattice, NofM, Sparse, Ternary, Uniform
from lightning_admm.constraints.tensors import Layout, dequantize
from lightning_admm.storage import measure
from lightning_admm.storage.gaps import encode_gaps
from lightning_admm.storage.grid import find_grid

LAYERS = {
    "linear": ((48, 200), Layout()),
    "conv": ((24, 40, 3, 3), Layout()),
    "embedding": ((200, 48), Layout(transposed=True)),
    "grouped transposed": ((80, 12, 3, 3), Layout(transposed=True, groups=2)),
}


def choose(n, k):
    return math.log2(math.comb(n, round(k)))


# The bits for n weights in r rows, where a float takes f bits.
CASES = {
    "±1": (Binary(None), "binary", lambda n, r, f: n),
    "binary": (Binary(), "binary", lambda n, r, f: n + r * f),
    "binary in runs": (Binary(23), "binary", lambda n, r, f: n + r * math.ceil(n / r / 23) * f),
    "ternary": (Ternary(), "ternary", lambda n, r, f: n * math.log2(3) + r * f),
    "2 bits": (Uniform(2, "tensor"), "2-bit", lambda n, r, f: 2 * n),
    "4 bits in runs": (Uniform(4, 32), "4-bit", lambda n, r, f: 4 * n + r * math.ceil(n / r / 32) * f),
    "8 bits": (Uniform(8), "8-bit", lambda n, r, f: 8 * n + r * f),
    "Int(4) in runs": (Int(4, scale=32), "4-bit", lambda n, r, f: 4 * n + r * math.ceil(n / r / 32) * 16),
    "Int(8) with zero points": (
        Int(8, scale=32, symmetric=False),
        "8-bit",
        lambda n, r, f: 8 * n + r * math.ceil(n / r / 32) * 24,
    ),
    "2:4 with zero points": (
        Joint(NofM(2, 4), Int(3, symmetric=False)),
        None,
        lambda n, r, f: n / 4 * math.log2(6) + 1.5 * n + r * 19,
    ),
    "lattice": (Lattice(0.002, -1, 1), "10-bit", lambda n, r, f: n * math.log2(1001)),
    "5% dense": (Sparse(0.05), None, lambda n, r, f: choose(n, 0.05 * n) + 0.05 * n * f),
    "90% dense": (Sparse(0.9), "sparse", lambda n, r, f: choose(n, 0.9 * n) + 0.9 * n * f),
    "channels": (Channels(0.25), "channels", lambda n, r, f: choose(r, r / 4) + n / 4 * f),
    "2:4": (NofM(2, 4), "2:4", lambda n, r, f: n / 4 * math.log2(6) + n / 2 * f),
    "2:4 at 4 bits": (
        Joint(NofM(2, 4), Uniform(4)),
        "2:4 + 4-bit",
        lambda n, r, f: n / 4 * math.log2(6) + 2 * n + r * f,
    ),
    "sparse binary": (
        Joint(Sparse(0.1), Binary()),
        "sparse + binary",
        lambda n, r, f: choose(n, 0.1 * n) + 0.1 * n + r * f,
    ),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("case", CASES)
def test_every_constraint_packs_near_its_information_content(round_trip, case, layer, dtype):
    (constraint, encoding, bits), (shape, layout) = CASES[case], LAYERS[layer]
    projected = constraint.project(layout.swap(torch.randn(shape, dtype=dtype)))
    row = round_trip(layout.swap(projected))
    assert 8 * row.stored_bytes <= 1.06 * bits(projected.numel(), len(projected), 8 * dtype.itemsize)
    assert row.nonzeros == (projected != 0).sum()
    assert encoding in (None, row.encoding)


@pytest.mark.parametrize("density", [0.001, 0.02, 0.2, 0.29, 0.38, 0.5, 0.62, 0.9, 0.999])
def test_positions_meet_the_target_and_the_documented_bound(density):
    size, kept = 40_000, round(40_000 * density)
    marked = min(kept, size - kept)
    bound = min(math.ceil(marked * b / 8) + math.ceil((marked + (size - marked >> b)) / 8) for b in range(20))
    scattered = np.random.default_rng(0).permutation(size) < kept
    assert 8 * len(encode_gaps(scattered).data) <= 1.1 * choose(size, kept)
    for mask in (scattered, np.arange(size) < kept, np.arange(size) >= size - kept):
        assert len(encode_gaps(mask).data) <= bound


def test_five_ternary_codes_fit_in_a_byte(round_trip):
    assert round_trip(torch.randint(-1, 2, (100, 100)).float()).stored_bytes <= 2000 + 4


@pytest.mark.parametrize(("n", "m"), [(1, 2), (1, 4), (3, 7), (4, 8), (5, 32), (30, 64)])
def test_any_n_of_m_with_a_short_last_run(round_trip, n, m):
    assert round_trip(NofM(n, m).project(torch.randn(30, 20 * m - 1))).encoding == f"{n}:{m}"


def test_a_rare_exception_to_a_pattern_is_not_lost(round_trip):
    for constraint in (Binary(), Binary(None), Uniform(4, 16), NofM(1, 4), Lattice(0.01), Channels(0.5)):
        weight = constraint.project(torch.randn(301, 256))
        weight[-2, -3:] = torch.tensor([0.123, 0.456, 7.89])
        round_trip(weight)


def test_rows_of_zeros_cost_no_codes_and_no_scales(round_trip):
    weight = Binary().project(torch.randn(64, 256))
    weight[::2] = 0
    row = round_trip(weight)
    assert (row.encoding, row.stored_bytes) == ("channels + binary", 64 // 8 + 32 * (4 + 256 // 8))


def test_grids_that_no_constraint_here_makes(round_trip):
    integers = torch.randint(-127, 128, (32, 256)) * torch.rand(32, 1)
    assert round_trip(integers + 0.0).stored_bytes <= 32 * (256 + 4)
    assert round_trip(torch.randn(16)[torch.randint(16, (64, 64))]).stored_bytes == 16 * 4 + 64 * 64 // 2
    assert round_trip(Lattice(0.01).project(100 + torch.rand(4000) * 10)).encoding == "10-bit"


def test_masking_by_a_product_costs_one_bit_for_each_signed_zero(round_trip):
    weight = torch.randn(100, 100) * (torch.rand(100, 100) < 0.05)
    assert round_trip(weight).stored_bytes <= measure({"w": weight + 0.0}).tensors[0].stored_bytes + 1250


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64], ids=str)
def test_dense_weights_stay_dense(round_trip, dtype):
    assert round_trip(nn.Conv2d(32, 32, 3).weight.detach().to(dtype)).encoding == "dense"


def test_a_small_binary_network_is_ten_times_smaller():
    model = nn.Sequential(
        *(nn.Linear(64, 256), nn.BatchNorm1d(256), nn.Linear(256, 128), nn.BatchNorm1d(128)),
        *(nn.Linear(128, 10), nn.BatchNorm1d(10)),
    )
    for parameter in model.parameters():
        noise = torch.randn_like(parameter)
        parameter.data = Binary().project(noise) if noise.ndim > 1 else noise
    model(torch.randn(8, 64))
    assert measure(model).compression_ratio > 11


def test_the_grid_is_found_with_its_layout_codes_and_scales():
    layout = Layout(transposed=True, groups=3)
    codes, scales = 2 * torch.randint(-4, 4, (12, 50)) + 1, torch.rand(12, 3) + 0.5
    rows = dequantize(codes, scales.repeat_interleave(20, 1)[:, :50])
    found, grid = find_grid(layout.swap(rows.view(12, 10, 5)))
    assert (found, grid.group) == (layout, 20)
    assert torch.equal(grid.codes.flatten(1), codes)
    torch.testing.assert_close(grid.steps.view(12, 3), scales)
    assert find_grid(torch.randn(12, 50)) is None
