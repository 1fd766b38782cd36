"""The recipes behind rho="auto" equal plain loops, and do not depend on the learning rate's scale."""

import math

import pytest
import torch

from lightning_admm import ADMM, Binary, NofM, Sparse
from tests.toys import Net, Plain, fit, loaders, weights

STEPS = 120


class Descent(Net):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.hparams.lr)


def trained(constraint, lr):
    module, data = Descent(lr=lr).double(), loaders(shuffle=False, dtype=torch.float64)[:1]
    fit(module, ADMM(constraint), data=data, max_epochs=STEPS // 4, precision="64-true")
    return module


def binary(w):
    return torch.where(w < 0, -1.0, 1.0) * w.abs().mean(1, keepdim=True)


def cosine(progress):
    return math.cos(math.pi * progress / 2) ** 2


@pytest.mark.parametrize("lr", [0.01, 1.0], ids=["lengthened", "left alone"])
def test_the_grid_recipe_equals_a_plain_loop(lr):
    module, batches = Plain().double(), list(loaders(shuffle=False, dtype=torch.float64)[0])
    latents = [w.detach().clone() for w in weights(module)]
    distances, means = [(w - binary(w)).norm() for w in latents], [None, None]
    for t in range(STEPS):
        for w, latent in zip(weights(module), latents, strict=True):
            w.data = binary(latent)
        module.zero_grad()
        module.loss(batches[t % 4]).backward()
        for i, (w, latent) in enumerate(zip(weights(module), latents, strict=True)):
            step, midway = -lr * w.grad, (t + 0.5) / STEPS
            means[i] = step.norm() if t == 0 else 0.9 * means[i] + 0.1 * step.norm()
            wanted = 0.4 * min(distances[i], w.data.norm()) * cosine(midway) / math.sqrt(STEPS)
            latent += step * max(wanted / means[i], min(1, 2 * (1 - midway)))
            latent += (w.data - latent) * cosine((t + 1) / STEPS) / STEPS
        for bias in (p for p in module.parameters() if p.ndim == 1):
            bias.data -= lr * bias.grad
    for actual, latent in zip(weights(trained(Binary(), lr)), latents, strict=True):
        torch.testing.assert_close(actual.data, binary(latent), rtol=0, atol=1e-8)


@pytest.mark.parametrize("constraint", [Binary(), Sparse(0.2)], ids=repr)
def test_learning_rates_that_are_far_too_low_all_train_alike(constraint):
    batch = next(iter(loaders(batch_size=128, dtype=torch.float64)[0]))
    start = Plain().double().loss(batch).item()
    gains = [start - trained(constraint, lr).loss(batch).item() for lr in (1e-3, 4e-3)]
    assert gains[0] > 0.1
    assert gains[0] == pytest.approx(gains[1], rel=0.25)


def test_a_learning_rate_of_zero_moves_nothing():
    for actual, start in zip(weights(trained(Binary(), lr=0.0)), weights(Plain().double()), strict=True):
        assert torch.equal(actual.sign(), start.sign())


def test_n_of_m_tightens_by_dropping_the_smallest_of_the_entries_that_must_go():
    scores = torch.tensor([[1.0, 2, 3, 4, 50, 60, 70, 80]])
    kept = [scores[next(NofM(2, 4).masks([scores], tightness))].tolist() for tightness in (0, 0.4, 1)]
    assert kept == [scores[0].tolist(), [3, 4, 50, 60, 70, 80], [3, 4, 70, 80]]
