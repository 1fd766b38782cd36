"""A layer's problem, against closed forms."""

from itertools import product

import torch

from lightning_admm.oneshot.hessian import Hessian
from tests.oneshot.nets import correlated, hessian, problem_for


def test_the_hessian_is_the_damped_second_moment():
    rows = correlated(4000, 400)
    second = rows.T @ rows / 4000
    expected = second + torch.diag(0.02 * second.diag().mean() + 0.7 * 400 / 4000 * second.diag())
    torch.testing.assert_close(
        hessian(problem_for(torch.randn(3, 400), rows)), expected, atol=1e-3, rtol=1e-3
    )


def test_the_target_undoes_a_linear_distortion_of_the_inputs():
    weight, dense, distortion = (
        torch.randn(3, 8),
        torch.randn(4000, 8),
        torch.eye(8) + 0.1 * torch.randn(8, 8),
    )
    rows, lost = dense @ distortion, dense - dense @ distortion
    problem = Hessian(weight[None], [(rows[None], lost[None], slice(None))]).problem()
    torch.testing.assert_close(problem.best[0], weight @ distortion.inverse().T, atol=0.03, rtol=0)


def test_an_intercept_gives_the_affine_least_squares_fit():
    weight, rows = torch.randn(3, 8), torch.randn(20000, 8) + 1
    owed = rows @ torch.randn(8, 3) / 4 + torch.tensor([1.0, -2.0, 0.0])
    problem = Hessian(weight[None], [(rows[None], None, slice(None), owed[None])], intercept=True).problem(0)
    wanted, y = rows @ weight.T + owed, weight.round()
    fit = torch.linalg.lstsq(torch.nn.functional.pad(rows, (0, 1), value=1), wanted).solution
    torch.testing.assert_close(problem.best[0], fit[:8].T, atol=0.03, rtol=0)
    torch.testing.assert_close(problem.intercept(y[None]), (wanted - rows @ y.T).mean(0), atol=0.05, rtol=0)


def test_noise_in_the_dense_outputs_is_hardly_fitted():
    rows, noise = torch.randn(1, 200, 100), torch.randn(1, 200, 16)
    problem = Hessian(torch.zeros(1, 16, 100), [(rows, None, slice(None), noise)]).problem()
    assert problem.best.norm() < 0.15 * torch.linalg.lstsq(rows, noise).solution.norm()


def test_a_filter_keeps_its_taps_correlated_and_counts_flat_inputs_on_top():
    channels, taps = 5, 4
    rows = correlated(40, channels * taps)
    second = rows.T @ rows / 40
    expected = second + 0.02 * second.diag().mean() * torch.eye(20)
    for a, s, b, t in product(range(channels), range(taps), repeat=2):
        flat = sum(second[a * taps + tap, b * taps + tap] for tap in range(taps)) / taps
        own = second[a * taps + s, b * taps + t] * (a == b)
        expected[a * taps + s, b * taps + t] += 0.3 * flat + 0.7 * 20 / 40 * own
    problem = Hessian(torch.randn(1, 3, 20), [(rows[None], None, slice(None))]).problem(taps=taps)
    torch.testing.assert_close(hessian(problem), expected, atol=1e-3, rtol=1e-3)
