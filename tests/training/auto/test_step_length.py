"""A step is longer than the optimizer's only on evidence, and never in a warm-up."""

import pytest
import torch
from torch import nn

from lightning_admm import ADMM, Compression, Sparse, Ternary
from tests.toys import Net, Recorder, fit


def lengths(noise, rate):
    """A linear loss never turns round, so without noise every step is too short. Gives each step's factor."""
    torch.manual_seed(0)
    layer = nn.Linear(32, 32, bias=False)
    optimizer, slope, factors = torch.optim.SGD(layer.parameters(), 1.0), torch.randn(32, 32), []
    compression = Compression(layer, optimizer, Ternary(), steps=400)
    stage = compression.methods[0].stage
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
