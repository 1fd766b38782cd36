import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

from lightning_admm import L1, ADMMWarning, Ball, Binary
from lightning_admm.decentralized import (
    ChocoSGD,
    ExactDiffusion,
    LowBit,
    PacedPrimalDual,
    PrimalDual,
    Problem,
    ProxPDA,
    RandomK,
    ScaledSign,
    TopK,
    Topology,
    nonconvex_regression,
    simulate,
)
from lightning_admm.decentralized.exchange import SimulatedExchange
from lightning_admm.decentralized.simulation import prox_of
from lightning_admm.errors import DivergenceError, SetupError

RING = nonconvex_regression()
SHIFT = np.roll(np.eye(10), 1, 0)
ADJACENCY = SHIFT + SHIFT.T


def gradient(x):
    return RING.gradient(torch.from_numpy(x)).numpy()


def top_5(vector):
    return np.where(abs(vector) >= np.sort(abs(vector))[-5], vector, 0)


def into_ball(vector):
    return vector / max(1, np.linalg.norm(vector))


def after(iterations, **options):
    return simulate(RING, iterations=iterations, tolerance=None, **options).x.numpy()


def test_algorithm_2_equals_a_plain_loop_in_the_papers_own_units():
    lipschitz = RING.smoothness
    p, alpha, beta = lipschitz / 2, lipschitz / 10, 0.5
    c = 1 / (lipschitz + p)
    x, z, mu, public = np.zeros((4, 10, 20))
    for _ in range(40):
        x = x - c * (gradient(x) + mu + p * (x - z))
        x[0] = into_ball(x[0])
        for i in range(10):
            public[i] += top_5(x[i] - public[i])
        for i in range(10):
            mu[i] += alpha * (2 * public[i] - public[i - 1] - public[(i + 1) % 10])
        z = z + beta * (x - z)
    method = PrimalDual(pull=c * p, dual_step=c * alpha * 4, beta=beta)
    actual = after(40, method=method, compressor=TopK(count=5), term=Ball(), step=c)
    np.testing.assert_allclose(actual, x, atol=1e-11)


def test_choco_sgd_equals_a_plain_loop():
    x, public = np.zeros((2, 10, 20))
    for _ in range(40):
        x = x - 1e-3 * gradient(x)
        public = public + np.array([top_5(row) for row in x - public])
        x = x + 0.3 * ((np.eye(10) + ADJACENCY) / 3 @ public - public)
        x = np.array([into_ball(row) for row in x])
    actual = after(40, method=ChocoSGD(gamma=0.3), compressor=TopK(count=5), term=Ball(), step=1e-3)
    np.testing.assert_allclose(actual, x, atol=1e-11)


def test_exact_diffusion_equals_its_form_without_a_dual():
    """Adapt, correct by the last step's ψ, and combine."""
    combine = np.eye(10) - 1.2 / 4 * (2 * np.eye(10) - ADJACENCY)
    x, psi = np.zeros((2, 10, 20))
    for _ in range(40):
        psi, previous = x - 1e-3 * gradient(x), psi
        x = combine @ (psi + x - previous)
    np.testing.assert_allclose(after(40, method=ExactDiffusion(), step=1e-3), x, atol=1e-11)


def test_prox_pda_solves_its_authors_subproblem():
    """With A the signed incidence matrix and B the signless one, as Hong et al. state it."""
    a, b, rho = np.eye(10) - SHIFT, np.eye(10) + SHIFT, 60.0
    x, y = np.zeros((2, 10, 20))
    for _ in range(40):
        x = np.linalg.solve(rho * (a.T @ a + b.T @ b), rho * b.T @ b @ x - gradient(x) - a.T @ y)
        y = y + rho * a @ x
    np.testing.assert_allclose(after(40, method=ProxPDA(penalty=1), step=1 / (4 * rho)), x, atol=1e-11)


@pytest.mark.parametrize("compressor", [TopK(1.0), RandomK(1.0)], ids=repr)
def test_algorithm_2_without_compression_is_algorithm_1(compressor):
    np.testing.assert_allclose(after(100, compressor=compressor), after(100), atol=1e-12)
    assert abs(after(100, compressor=TopK(0.9)) - after(100)).max() > 1e-6


@pytest.mark.parametrize("graph", ["ring", "grid", "star", "complete"])
@pytest.mark.parametrize("compressor", [None, TopK(count=5), RandomK(count=5), ScaledSign()], ids=repr)
def test_the_duals_add_up_to_zero(graph, compressor):
    run = PrimalDual().started(SimulatedExchange(Topology(graph, 10), compressor, RING.start))
    for _ in range(30):
        run.step(-0.005 * RING.gradient(run.x), prox_of(Ball(), 0.005))
        assert run.dual.sum(0).abs().max() < 1e-14
    assert run.dual.abs().max() > 0.01


def test_large_common_weights_do_not_leak_into_the_duals_in_single_precision():
    run = PacedPrimalDual().started(SimulatedExchange(Topology("grid", 9), None, 100 + torch.randn(50)))
    for _ in range(300):
        run.step(1e-3 * torch.randn(9, 50))
    assert run.dual.sum(0).abs().max() < 1e-7


@pytest.mark.parametrize("compressor", [None, TopK(0.1), ScaledSign()], ids=repr)
def test_the_paced_mean_takes_exactly_the_mean_of_the_local_steps(compressor):
    run = PacedPrimalDual().started(SimulatedExchange(Topology("ring", 10), compressor, RING.start))
    moves = torch.randn(50, 10, 20, dtype=torch.float64)
    for move in moves:
        run.step(move)
    torch.testing.assert_close(run.x.mean(0), moves.sum(0).mean(0), rtol=0, atol=1e-10)


@pytest.mark.parametrize("term", [None, Ball()], ids=repr)
@pytest.mark.parametrize("compressor", [None, TopK(count=5)], ids=repr)
def test_the_papers_problem_is_solved_within_1000_iterations(compressor, term):
    problem = nonconvex_regression(seed=1)
    history = simulate(problem, compressor=compressor, term=term)
    mean = history.x.mean(0)
    total = problem.gradient(mean.repeat(10, 1)).sum(0)
    assert history.converged
    assert history.iterations[-1] <= 1000
    assert (history.x - mean).norm(dim=1).sum() < 1e-6
    if term:  # The ball binds, and the gradient points straight out of it.
        torch.testing.assert_close(mean, -total / total.norm(), rtol=0, atol=1e-5)
    else:
        assert total.norm() < 1e-6


def test_the_problems_gradient_is_autograds():
    generator = torch.Generator().manual_seed(0)
    w, a, noise = (
        torch.randn(shape, generator=generator, dtype=torch.float64) for shape in [20, (10, 20, 20), (10, 20)]
    )
    x = torch.randn(10, 20, dtype=torch.float64, requires_grad=True)
    ((((a @ x[..., None])[..., 0] - a @ w - noise) ** 2).sum() / 2 + (x**2 / (1 + x**2)).sum()).backward()
    torch.testing.assert_close(RING.gradient(x.detach()), x.grad)


@pytest.mark.parametrize(
    "options",
    [
        {"graph": "star"},
        {"graph": "complete", "compressor": TopK(0.25)},
        {"graph": "grid", "compressor": RandomK(0.5)},
        {"compressor": LowBit(), "method": ExactDiffusion()},
        {"compressor": ScaledSign(), "method": PacedPrimalDual()},
    ],
    ids=repr,
)
def test_an_l1_term_on_one_node_gives_scikit_learns_lasso(options):
    a, b = torch.randn(4, 30, 8, dtype=torch.float64), torch.randn(4, 30, 1, dtype=torch.float64)
    problem = Problem(
        nodes=4,
        gradient=lambda x: (a.mT @ (a @ x[..., None] - b))[..., 0],
        smoothness=float(torch.linalg.matrix_norm(a, 2).max() ** 2),
        start=torch.zeros(8, dtype=torch.float64),
    )
    x = simulate(problem, term=L1(8.0), iterations=6000, tolerance=1e-5, **options).x[0].numpy()
    lasso = Lasso(8 / 120, fit_intercept=False, tol=1e-12).fit(a.flatten(0, 1), b.flatten())
    np.testing.assert_allclose(x, lasso.coef_, atol=1e-5)
    assert 0 < (x == 0).sum() == (lasso.coef_ == 0).sum() < 8


def test_default_steps_shrink_on_a_long_ring_and_beat_the_papers_limit():
    problem = nonconvex_regression(60, 4)
    options = {"iterations": 2000, "tolerance": None, "measure_every": 2000}
    default = simulate(problem, **options).disagreement[-1]
    at_the_limit = simulate(problem, step=2 / 3 / problem.smoothness, **options).disagreement[-1]
    assert default < 1e-7 < 1e-5 < at_the_limit


@pytest.mark.parametrize(("graph", "nodes", "iterations"), [("complete", 10, 1000), ("star", 30, 2500)])
def test_defaults_hold_where_all_duals_are_stiff_or_most_are_slow(graph, nodes, iterations):
    problem = nonconvex_regression(nodes, 8)
    options = {"compressor": TopK(0.25), "iterations": iterations, "tolerance": 1e-4 * nodes}
    assert simulate(problem, graph=graph, **options).converged


def test_traffic_counts_each_message_once_for_each_receiver():
    assert simulate(RING, iterations=3, tolerance=None).bytes_sent == [3 * 2 * 20 * 8]
    star = simulate(RING, graph="star", compressor=TopK(count=5), iterations=3, tolerance=None)
    assert star.bytes_sent == [3 * 18 * (5 * 8 + 3) / 10]


def test_a_stall_warns_and_divergence_stops():
    with pytest.warns(ADMMWarning, match="After 50 iterations the error is"):
        assert not simulate(RING, method=ChocoSGD(), iterations=50).converged
    with pytest.raises(DivergenceError, match="lower step"):
        simulate(RING, step=1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(RING, term=Binary()), "convex"),
        (lambda: simulate(RING, compressor=TopK), "an object such as TopK"),
        (lambda: simulate(RING, method="choco"), "an object such as PrimalDual"),
        (lambda: simulate(RING, step=0), "step"),
        (lambda: simulate(RING, iterations=0), "iterations"),
        (lambda: simulate(replace(RING, gradient=lambda x: x[0])), "one row for each node"),
        (lambda: replace(RING, start=torch.zeros(10, 20)), "vector"),
        (lambda: nonconvex_regression(10**9), "at most 4096"),
        (lambda: PrimalDual(beta=0), "beta"),
        (lambda: ChocoSGD(gamma=-1), "gamma"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(SetupError, match=message):
        call()


def test_the_simulation_does_not_import_lightning():
    code = "import sys, lightning_admm.decentralized; sys.exit('lightning' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
