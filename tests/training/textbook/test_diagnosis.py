"""Textbook ADMM that stalls, oscillates or diverges says so once, and a healthy run says nothing."""

import re

import pytest
import torch

from lightning_admm import ADMM, L1, Binary, NofM, Pretraining, RhoScheduler, Sparse, Uniform
from tests.runs import heard, on
from tests.toys import Net, fit, loaders


class WithSGD(Net):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.hparams.lr)


class ByHand(Net):
    def training_step(self, batch):
        return self.loss(batch) + self.admm_penalty()


class Rescaled(Net):
    def training_step(self, batch):
        return 1e4 * self.loss(batch)


class Concave(WithSGD):
    def training_step(self, batch):
        return -sum(parameter.square().sum() for parameter in self.parameters())


def diagnosed(module, constraint, rho, *more, epochs=8):
    with heard() as texts:
        trainer = fit(module, ADMM(constraint, rho=rho), *more, data=loaders(256)[:1], max_epochs=epochs)
    return [text for text in texts if text.startswith("ADMM")], trainer


@pytest.mark.parametrize(
    ("make", "constraint", "rho", "message"),
    [
        *(
            (Net, c, 1e-6, "stalls.*Raise rho from 1e-06")
            for c in (Binary(), Uniform(4), Sparse(0.1), L1(1e-3))
        ),
        *((Net, c, 1e3, "stalls.*Lower rho from 1000") for c in (Binary(), Binary(None), Sparse(0.1))),
        (ByHand, Binary(), 1e3, "stalls.*Lower rho"),
        (Rescaled, Binary(), 0.01, "stalls.*Raise rho"),
        (Net, Sparse(0.1), 1e-3, r"oscillates: \d+% of the codes change.*Raise rho"),
        (lambda: WithSGD(lr=0.01), Binary(), 50, "stalls: no code.*Lower rho"),
        (lambda: WithSGD(lr=0.01), Binary(), 215, "diverges.*Lower rho"),
        (lambda: Concave(lr=0.05), Sparse(0.5), 0.1, "diverges.*Raise rho"),
    ],
)
def test_one_message_says_what_is_wrong_and_which_way_to_move_rho(make, constraint, rho, message):
    (text,), _ = diagnosed(make(), constraint, rho)
    assert re.match(f"ADMM {message}", text), text


@pytest.mark.parametrize("rho", [1e-6, 1e3])
def test_following_the_advice_helps(rho):
    def loss(module):
        return module.loss(next(iter(loaders()[1])))

    first, second = Net(), Net()
    (text,), _ = diagnosed(first, Sparse(0.2), rho, epochs=15)
    diagnosed(second, Sparse(0.2), float(re.search(r"to about (\S+?)\.?( |$)", text)[1]), epochs=15)
    assert loss(second) < 0.7 * loss(first)


@pytest.mark.parametrize("dense_epochs", [0, 4])
@pytest.mark.parametrize(
    ("make", "constraint", "rho"),
    [
        *((Net, c, 0.1) for c in (Binary(), Uniform(4), Sparse(0.2), NofM(), L1(1e-3))),
        (Rescaled, Binary(), 1e3),
        (lambda: WithSGD(lr=0.3), Sparse(0.3), 0.1),
    ],
)
def test_a_healthy_run_stays_quiet(make, constraint, rho, dense_epochs):
    assert not diagnosed(make(), constraint, rho, Pretraining(dense_epochs), epochs=10)[0]


def test_a_schedule_that_brings_the_remedy_stays_quiet():
    assert not diagnosed(Net(), Sparse(0.2), 1e-6, RhoScheduler({12: 1e-3, 14: 0.1}), epochs=24)[0]


def test_a_long_run_is_told_half_way(recwarn):
    def count(*_):
        counts.append(sum(str(warning.message).startswith("ADMM stalls") for warning in recwarn))

    counts = []
    fit(Net(), ADMM(Binary(), rho=1e-6), on("on_train_epoch_end", count), data=loaders(32)[:1], max_epochs=20)
    count()
    assert counts == [0] * 9 + [1] * 12
