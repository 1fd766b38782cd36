"""Each projection against brute force, a fine search, and the properties that define it."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_admm import L1, Ball, Binary, Channels, Int, Joint, Lattice, NofM, Sparse, Ternary, Uniform
from tests.cases import SETS, is_feasible

EXACT = [
    *(kind(scale) for kind in (Binary, Ternary) for scale in ("channel", "tensor", 2, None)),
    Uniform(2),
    Uniform(3, "tensor"),
    Uniform(8, 3),
    Uniform(2, None),
    Lattice(0.25),
    Lattice(0.1, -0.3, 0.7),
    Sparse(0.4),
    Sparse(count=2, scope="layer"),
    NofM(1, 3),
    Channels(0.5),
    Joint(Sparse(0.5), Binary(None)),
    Joint(NofM(1, 2), Lattice(0.5, 1, 2)),
    Ball(1.5),
]
APPROXIMATE = [constraint for constraint in SETS if isinstance(constraint, Joint | Int)]

entries = st.one_of(
    st.sampled_from([0.0, -0.0, 0.5, -0.5, 1.0, -1.0]), st.integers(-4000, 4000).map(lambda n: n / 999)
)
shapes = st.lists(st.integers(1, 5), min_size=1, max_size=3)


def tensors(shape):
    size = torch.Size(shape).numel()
    return st.lists(entries, min_size=size, max_size=size).map(
        lambda v: torch.tensor(v, dtype=torch.float64).view(shape)
    )


def error(y, z, w=1.0):
    return float((w * (y - z).square()).sum())


@pytest.mark.parametrize("constraint", EXACT + APPROXIMATE, ids=repr)
@given(z=shapes.flatmap(tensors), dtype=st.sampled_from([torch.float64, torch.float32, torch.bfloat16]))
def test_feasible_and_idempotent(constraint, z, dtype):
    z = z.to(dtype)
    before = z.clone()
    y = constraint.project(z)
    assert (y.shape, y.dtype) == (z.shape, dtype)
    assert torch.equal(z, before)
    assert is_feasible(constraint, [y])
    assert torch.equal(constraint.project(y), y)


@pytest.mark.parametrize("constraint", EXACT, ids=repr)
@given(pair=shapes.flatmap(lambda shape: st.tuples(tensors(shape), tensors(shape))))
def test_no_feasible_point_is_nearer(constraint, pair):
    z, other = pair
    for rival in (other, z + 0.1 * other):
        assert error(constraint.project(z), z) <= error(constraint.project(rival), z) + 1e-9


def best_scaled(z, w, levels, most_nonzeros=None):
    """The least error over every assignment of levels, each at its least-squares scale."""
    codes = torch.tensor(list(itertools.product(levels, repeat=len(z))), dtype=z.dtype)
    codes = codes[codes.count_nonzero(1) <= (most_nonzeros or len(z))]
    scales = ((w * codes * z).sum(1) / (w * codes * codes).sum(1).clamp_min(1e-30))[:, None]
    return float((w * (scales * codes - z).square()).sum(1).min())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("grid", "levels"),
    [
        (Binary(), (-1, 1)),
        (Ternary(), (-1, 0, 1)),
        (Uniform(2), (-3, -1, 1, 3)),
        (Uniform(3), range(-7, 8, 2)),
    ],
)
def test_scaled_grids_against_brute_force(grid, levels, weighted):
    z = torch.randn(8, 5, dtype=torch.float64)
    w = torch.rand_like(z) + 0.1 if weighted else torch.ones_like(z)
    y = grid.project(z, w if weighted else None)
    for row in range(len(z)):
        assert error(y[row], z[row], w[row]) == pytest.approx(best_scaled(z[row], w[row], levels), abs=1e-12)


@pytest.mark.parametrize(
    ("constraint", "values"),
    [
        (Binary(None), lambda _: (-1, 1)),
        (Ternary(None), lambda _: (-1, 0, 1)),
        (Lattice(0.5, -0.6, 1.0), lambda _: (-0.5, 0, 0.5, 1)),
        (Sparse(0.5), lambda v: (0, v)),
        (NofM(1, 2), lambda v: (0, v)),
        (Channels(0.5), lambda v: (0, v)),
        (Joint(Sparse(count=3), Binary(None)), lambda _: (-1, 0, 1)),
    ],
    ids=lambda value: "" if callable(value) else repr(value),
)
def test_finite_sets_against_brute_force(constraint, values):
    for z in torch.randn(3, 2, 3, dtype=torch.float64):
        w = torch.rand_like(z) + 0.1
        points = torch.tensor(
            list(itertools.product(*map(values, z.flatten().tolist()))), dtype=z.dtype
        ).view(-1, 2, 3)
        ranked = points[(w * (points - z).square()).sum((1, 2)).argsort()]
        assert torch.equal(constraint.project(z, w), next(p for p in ranked if is_feasible(constraint, [p])))


@pytest.mark.parametrize("bits", [3, 4, 8])
def test_the_searched_scale_is_near_that_of_a_fine_search(bits):
    z, top = torch.distributions.Laplace(0, 1).sample((48, 512)), 2**bits - 1
    lowest = torch.full((len(z),), torch.inf)
    for ratio in torch.linspace(0.15, 1.2, 600):
        step = ratio * z.abs().amax(1, keepdim=True) / top
        lowest = lowest.minimum(
            (((z / step - 1) / 2).round().mul(2).add(1).clamp(-top, top) * step - z).square().sum(1)
        )
    y = Uniform(bits).project(z)
    assert error(y, z) <= (1.03 if bits < 8 else 1.08) * lowest.sum()
    assert torch.equal(Uniform(bits).project(y), y)


def test_joint_with_a_fitted_scale_is_near_brute_force():
    rows = torch.randn(40, 7, dtype=torch.float64)
    ours = sum(error(Joint(Sparse(count=3), Binary()).project(z), z) for z in rows)
    assert 1 - 1e-9 <= ours / sum(best_scaled(z, 1.0, (-1, 0, 1), 3) for z in rows) <= 1.05


def test_l1_against_a_fine_search():
    z, ys = torch.randn(20, dtype=torch.float64), torch.linspace(-4, 4, 80_001, dtype=torch.float64)[:, None]
    best = ys[(0.3 * ys.abs() + (ys - z).square() / (2 * 2.0)).argmin(0), 0]
    y = next(L1(0.3).prox([z], step=2.0))
    torch.testing.assert_close(y, best, atol=1e-4, rtol=0)
    assert torch.equal(y == 0, z.abs() <= 0.6)


def test_the_ball_has_one_norm_across_tensors():
    first, second = Ball(1.0).project_all([torch.tensor([3.0]), torch.tensor([4.0])])
    assert (first.item(), second.item()) == pytest.approx((0.6, 0.8))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [0, 1, 137, 599, 600])
def test_a_global_budget_equals_one_stable_sort(count, dtype):
    zs = [(torch.randn(shape, dtype=dtype) * 8).round() + 0.5 for shape in [(10, 30), (100,), (5, 10, 4)]]
    flat = torch.cat([z.flatten() for z in zs])
    expected = torch.zeros_like(flat)
    kept = flat.abs().argsort(descending=True, stable=True)[:count]
    expected[kept] = flat[kept]
    assert torch.equal(torch.cat([y.flatten() for y in Sparse(count=count).project_all(zs)]), expected)


@pytest.mark.parametrize(
    ("constraint", "z", "expected"),
    [
        (Binary(None), [0.0, -0.0, -2.0], [1, 1, -1]),
        (Binary(), [0.0, -0.0, -3.0], [1, 1, -1]),
        (Ternary(None), [0.5, -0.5], [1, 0]),
        (Lattice(2), [1.0, -1.0, 3.0], [2, 0, 4]),
        (Lattice(0.1, high=0.3), [9.0], [0.3]),
        (Sparse(0.5), [1.0] * 4, [1, 1, 0, 0]),
        (Sparse(0.29), [1.0] * 100, [1] * 29 + [0] * 71),
        (NofM(2, 4), [1.0] * 10, [1, 1, 0, 0, 1, 1, 0, 0, 1, 1]),
    ],
)
def test_ties_and_edges(constraint, z, expected):
    assert constraint.project(torch.tensor([z]))[0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sparse(density=1.5), "density.* is 1.5.*at most 1"),
        (lambda: Sparse(density=float("nan")), "density"),
        (Sparse, "either density or count"),
        (lambda: Sparse(count=2.5), "whole number"),
        (lambda: Sparse(0.1, scope="layers"), "'global' or 'layer'"),
        (lambda: Uniform(9), "at most 8"),
        (lambda: Int(1), "use Binary"),
        (lambda: Int(4, scale=None), "group size from 2 up"),
        (lambda: Int(4, symmetric="no"), "True or False"),
        (lambda: Binary("row"), "'channel', 'tensor'"),
        (lambda: NofM(4, 2), "at most 2"),
        (lambda: Lattice(1, 0.2, 0.8), "No multiple"),
        (lambda: Joint(Binary(), Sparse(0.1)), "a sparsity and then a grid"),
        (lambda: Ball(0), "above 0"),
        (lambda: L1(-1), "at least 0"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
