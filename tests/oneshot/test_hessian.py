"""A layer's problem, against closed forms."""

import torch

from lightning_admm.oneshot.hessian import Hessian
from tests.oneshot.nets import correlated, hessian, problem_for


def test_the_hessian_is_the_damped_second_moment():
    rows = correlated(4000, 400)
    second = rows.T @ rows / 4000
    expected = second + torch.diag(0.01 * second.diag().mean() + 0.1 * 400 / 4000 * second.diag())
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
