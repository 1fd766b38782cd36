"""Attention sinks are quieted, and other large rows are not."""

import pytest
import torch

from lightning_admm import Uniform
from lightning_admm.oneshot.capture.uses import Form
from lightning_admm.oneshot.hessian import Hessian
from lightning_admm.oneshot.sinks import quieted
from lightning_admm.oneshot.solver import solve
from tests.oneshot.nets import correlated, problem_for


def with_sinks(count, spread):
    """Every twentieth row fires eight inputs of its own, and the first of them meets huge weights."""
    rows = correlated(count, 64)
    rows[:, :8] = 0
    rows[::20, :8] = 4 * rows.std() * (1 + spread * torch.randn(count // 20, 8))
    weight = torch.randn(64, 64)
    weight[:16, 0] = 200
    return weight, rows


def test_the_mean_of_loud_rows_keeps_3_percent_and_their_differences_stay():
    weight, rows = with_sinks(2000, 0.05)
    rows[::20, 0] *= 10
    quiet, lost = (x[0] for x in quieted(weight[None], rows[None], 2 * rows[None]))
    others = torch.arange(2000) % 20 != 0
    assert torch.equal(quiet[others], rows[others])
    torch.testing.assert_close(lost, 2 * quiet)
    torch.testing.assert_close(quiet[::20].diff(dim=0), rows[::20].diff(dim=0), atol=1e-3, rtol=0)
    share = 100 * (weight @ quiet[::20].mean(0)).square().sum() / (rows[others] @ weight.T).square().sum()
    assert share == pytest.approx(0.03, rel=1e-3)


@pytest.mark.parametrize("background", [0.0, 0.01])
def test_rows_that_are_merely_large_count_in_full(background):
    weight, rows = torch.randn(1, 16, 32), torch.randn(1, 500, 32) + 1
    rows[:, 50:] *= background
    assert torch.equal(quieted(weight, rows, None)[0], rows)


def test_sinks_do_not_spoil_the_other_rows():
    weight, rows = with_sinks(2000, 0.01)
    others = rows[torch.arange(2000) % 20 != 0]

    def error(problem):
        y = solve(problem, Uniform(4), Form(weight.shape), weight.dtype).dequantize()
        return float((others @ (y - weight).T).norm())

    plain = Hessian(weight[None], [])
    plain.gram[0], plain.counts[0] = rows.T @ rows, len(rows)
    assert error(problem_for(weight, rows)) < 0.8 * error(plain.problem())
