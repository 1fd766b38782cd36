"""The integer quadratic program, and Huang et al.'s theory on it."""

from itertools import islice, pairwise, product

import numpy as np
import pytest
import torch

from lightning_admm.errors import SetupError
from lightning_admm.solvers.quadratic import IntegerQP, enumeration

STEP = 2.0


def instance(d=6, seed=0):
    generator = torch.Generator().manual_seed(seed)
    g, b, starts = (torch.randn(rows, d, generator=generator).double() for rows in (d + 2, 1, 8))
    return IntegerQP(g.T @ g, 10 * b[0], step=STEP), 10 * starts


def nearest(z):
    return STEP * np.floor(z / STEP + 0.5)


def plain_loop(problem, start, rho, iterations, draws=None, p=None, beta=None):
    """The paper's Algorithms 1, 3 and 4 for one start, in NumPy. Gives the best of the last 50."""
    q, b = problem.q.numpy(), problem.b.numpy()
    x = y = nearest(start.numpy())
    lam, values = np.zeros_like(x), []
    for r in range(iterations):
        z = x + lam / rho
        if p:
            y = np.where(draws[r] < p, nearest(z), y)
        elif beta and beta / rho <= np.linalg.norm(nearest(z) - z):
            y = z + beta / rho * (nearest(z) - z) / np.linalg.norm(nearest(z) - z)
        else:
            y = nearest(z)
        x = np.linalg.solve(q + rho * np.eye(len(b)), rho * y - lam - b)
        lam = lam + rho * (x - y)
        values.append(nearest(y) @ q @ nearest(y) / 2 + b @ nearest(y))
    return min(values[-50:])


@pytest.mark.parametrize("knob", [{}, {"p": [0.2, 0.8]}, {"beta": [0.1, 3.0]}], ids=str)
def test_a_batch_of_settings_equals_a_plain_loop_for_each(knob):
    problem, starts = instance()
    rhos, generator = [0.05, 0.5, 5.0], torch.Generator().manual_seed(3)
    draws = np.stack([torch.rand(starts.shape, generator=generator) for _ in range(60)])
    answer = problem.admm(starts, [[rho] for rho in rhos], **knob, iterations=60, seed=3)
    settings = [{name: value} for name, values in knob.items() for value in values] or [{}]
    expected = [
        plain_loop(problem, start, rho, 60, draws[:, i], **setting)
        for rho, setting, (i, start) in product(rhos, settings, enumerate(starts))
    ]
    assert len(set(np.round(expected, 6))) > 3
    assert answer.objective.flatten().tolist() == pytest.approx(expected, abs=1e-8)
    torch.testing.assert_close(problem.objective(answer.x), answer.objective)


def test_a_batch_of_instances_equals_each_alone():
    problems, starts = zip(*(instance(seed=seed) for seed in range(3)), strict=True)
    batch = IntegerQP(torch.stack([p.q for p in problems]), torch.stack([p.b for p in problems]), step=STEP)
    together = batch.admm(torch.stack(starts), batch.lipschitz / 50, p=0.5, iterations=40).x
    for i, problem in enumerate(problems):
        assert torch.equal(
            together[i], problem.admm(starts[i], problem.lipschitz / 50, p=0.5, iterations=40).x
        )
        assert torch.equal(batch.optimum().x[i], problem.optimum().x)


def lagrangians(problem, starts, rho, count):
    return [
        problem.objective(x) + ((lam + rho / 2 * (x - y)) * (x - y)).sum(-1)
        for x, y, lam in islice(problem.iterates(starts, rho), count)
    ]


@pytest.mark.parametrize("seed", range(4))
def test_the_lagrangian_never_rises_above_the_threshold_and_does_below_it(seed):
    problem, starts = instance(seed=seed)
    safe, small = (lagrangians(problem, starts, share * problem.lipschitz, 100) for share in (1.42, 0.01))
    assert all((after <= before + 1e-9).all() for before, after in pairwise(safe))
    assert (safe[-1] < safe[0] - 1).any()
    assert any((after > before + 1e-3).any() for before, after in pairwise(small))


@pytest.mark.parametrize("knob", [{}, {"p": 0.5}], ids=str)
def test_limit_points_are_stationary(knob):
    problem, starts = instance()
    rho = 1.42 * problem.lipschitz
    *_, (x, y, lam) = islice(problem.iterates(starts, rho, **knob), 300)
    torch.testing.assert_close(x, y)
    torch.testing.assert_close(lam, -(y @ problem.q + problem.b))
    assert problem.is_stationary(y, rho).all()
    assert not problem.is_stationary(problem.lattice.project(starts), rho).any()


def test_the_counterexample_has_no_stationary_point_below_its_lipschitz_constant():
    problem, integers = IntegerQP([[1.0]], [-0.5]), torch.arange(-1000.0, 1001)[:, None]
    assert not problem.is_stationary(integers, 0.5).any()
    assert integers[problem.is_stationary(integers, 1.0)].tolist() == [[0], [1]]
    assert not problem.is_stationary([0.5], 1.0)  # its gradient is zero, but it is no integer


def test_admm_s_with_a_large_beta_is_admm_q():
    problem, starts = instance()
    runs = [problem.iterates(starts, 0.3, beta=beta) for beta in (None, 1e3, 0.1)]
    same = [
        (torch.equal(q.y, large.y), torch.equal(q.y, small.y))
        for q, large, small in islice(zip(*runs, strict=True), 50)
    ]
    assert [all(column) for column in zip(*same, strict=True)] == [True, False]


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_equals_brute_force_and_is_stationary(seed):
    problem, _ = instance(d=4, seed=seed)
    box = problem.rounded().x + STEP * torch.cartesian_prod(*[torch.arange(-6.0, 7)] * 4)
    best = problem.optimum()
    assert best.objective.item() == pytest.approx(problem.objective(box).min().item())
    assert problem.is_stationary(best.x, problem.lipschitz)


def test_the_optimum_of_a_badly_conditioned_problem_in_16_dimensions():
    """In a basis that a unimodular matrix hides, the problem separates and rounding solves it."""
    mixing = (torch.randint(-1, 2, (16, 16)).triu(1) + torch.eye(16)).double()
    mixing = mixing @ (torch.eye(16) + torch.ones(15).diag(-1)).double()
    centre, weights = 5 * torch.randn(16).double(), torch.rand(16).double() + 0.1
    problem = IntegerQP(mixing.T @ weights.diag() @ mixing, -mixing.T @ (weights * centre))
    assert torch.equal(mixing @ problem.optimum().x[0], centre.round())
    assert problem.rounded().objective > problem.optimum().objective + 0.1


def test_projected_gradient_equals_a_plain_loop_and_reports_divergence():
    problem, starts = instance()
    x, rho = nearest(starts.numpy()), float(problem.lipschitz)
    for _ in range(200):
        x = nearest(x - (x @ problem.q.numpy() + problem.b.numpy()) / rho)
    answer = problem.projected_gradient(starts, [rho, rho / 1e4], iterations=10**9)
    assert answer.objective[0].tolist() == pytest.approx(problem.objective(x).tolist())
    assert answer.objective[1].tolist() == [torch.inf] * len(starts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, s: IntegerQP(p.q, p.b[:3]), r"q is \[6, 6\] and b is \[3\]"),
        (lambda p, s: IntegerQP(p.q.triu(), p.b), "not symmetric"),
        (lambda p, s: IntegerQP(-p.q, p.b), "not positive definite"),
        (lambda p, s: IntegerQP(p.q, p.b / 0), "b holds NaN"),
        (lambda p, s: IntegerQP("q", p.b), "no array of numbers"),
        (lambda p, s: IntegerQP(torch.eye(17), torch.ones(17)).optimum(), "up to d = 16"),
        (lambda p, s: p.admm(s[:, :2], 1), "rows of d = 6"),
        (lambda p, s: p.admm(s, [1, 0]), "rho is 0"),
        (lambda p, s: p.admm(s, []), r"rho is \[\]"),
        (lambda p, s: p.admm(s, 1, p=2), "at most 1"),
        (lambda p, s: p.admm(s, 1, p=0.5, beta=1), "Give one"),
        (lambda p, s: p.admm(s, [1, 2], beta=[1, 2, 3]), "do not broadcast"),
        (lambda p, s: p.admm(s, 1, iterations=0), "iterations is 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(SetupError, match=message):
        call(*instance())


def test_an_enumeration_that_is_too_long_stops():
    with pytest.raises(SetupError, match="passed 3 nodes"):
        enumeration.closest_integers(instance()[0].q.numpy(), np.full(6, 0.4), most_nodes=3)
