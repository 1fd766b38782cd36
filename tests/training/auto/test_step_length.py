"""A step is longer than the optimizer's only on evidence, and never in a warm-up."""

import pytest
import torch
from torch import nn

from lightning_admm import ADMM, Compression, Constraint, Sparse, Ternary
from lightning_admm.training.auto.evidence import add_evidence_, earned_gain_
from tests.toys import Net, Recorder, fit

pytestmark = pytest.mark.usefixtures("at_once")


class Signs(Constraint):
    """A user's own set, whose steps add up where a test can see them."""

    def project(self, z):
        return z.sign() / 10


def lengths(noise, rate, constraint=None):
    """A linear loss never turns round, so without noise every step is too short. Gives each step's factor."""
    torch.manual_seed(0)
    layer = nn.Linear(32, 32, bias=False)
    optimizer, slope, factors = torch.optim.SGD(layer.parameters(), 1.0), torch.randn(32, 32), []
    compression = Compression(layer, optimizer, constraint or Signs(), steps=400)
    stage = compression._run.methods[0].stage
    stage.pull = stage.rate = stage.drift = 0
    for step in range(160):
        optimizer.param_groups[0]["lr"], before = rate(step), stage.latent[0].clone()
        layer.weight.grad = torch.randn(32, 32) if noise else slope.clone()
        optimizer.step()
        factors.append((stage.latent[0] - before).norm() / (rate(step) * layer.weight.grad.norm()))
    return torch.stack(factors)


def test_steps_grow_only_while_the_gradients_agree_with_them(capsys):
    noisy = lengths(True, lambda _: 1e-5)
    assert noisy.median() == pytest.approx(1, abs=0.01)
    assert noisy.max() < 2
    capsys.readouterr()
    steady = lengths(False, lambda _: 1e-5)
    assert steady[:30].max() < 1.01
    assert steady[-1] > 20
    assert capsys.readouterr().err.count("times as long as the optimizer's") == 1


def test_on_a_grid_no_step_grows():
    torch.testing.assert_close(lengths(False, lambda _: 1e-5, Ternary()), torch.ones(160), rtol=0, atol=0.01)


def test_the_gain_is_the_root_of_the_odds_beyond_twenty_to_one():
    evidence, odds = torch.zeros(1, dtype=torch.float64), 1.0
    for sign in [-1, 1, -1, -1] + [1] * 30 + [-1] * 3:
        add_evidence_(evidence, torch.tensor([sign]))
        odds = min(max(odds * (1.4 if sign > 0 else 0.6), 1), 20 * 8**2)
        gain = earned_gain_(evidence, evidence.new_tensor([8]))
        assert gain.item() == pytest.approx(max(odds / 20, 1) ** 0.5, rel=1e-5)
    assert 1 < gain < 8


def test_a_warm_up_is_kept():
    factors = lengths(False, lambda step: 1e-5 * min((step + 10) / 110, 1))
    torch.testing.assert_close(factors[:100], torch.ones(100), rtol=0, atol=0.01)
    assert factors[-1] > 2


@pytest.mark.parametrize(("lr", "is_longer"), [(1e-5, True), (0.1, False)])
def test_the_log_says_when_steps_are_longer(lr, is_longer, capsys):
    log = Recorder()
    fit(
        Net(lr=lr),
        ADMM(Sparse(0.3)),
        max_epochs=25,
        limit_val_batches=0,
        logger=log,
        enable_progress_bar=True,
    )
    assert (max(log.series("admm/step_gain")) > 1.05) == is_longer
    assert capsys.readouterr().out.count("times as long") == is_longer
