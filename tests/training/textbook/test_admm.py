"""Textbook ADMM under a Trainer against a plain float64 loop."""

import pytest
import torch

from lightning_admm import ADMM, Binary, Pretraining, RhoScheduler, Sparse
from tests.toys import Net, Plain, Recorder, fit, loaders, weights

EPOCHS = 6


def signs(zs):
    return [torch.where(z >= 0, 1.0, -1.0).double() for z in zs]


def scaled_signs(zs):
    return [s * z.abs().mean(1, keepdim=True) for s, z in zip(signs(zs), zs, strict=True)]


def largest_200(zs):
    threshold = torch.cat([z.abs().flatten() for z in zs]).sort().values[-200]
    return [z * (z.abs() >= threshold) for z in zs]


def data():
    return loaders(shuffle=False, dtype=torch.float64)


def plain_loop(project, rho, steps=4, order="dual-first", dense_epochs=0, next_rho=None, milestones=None):
    """ADMM with the penalty differentiated by autograd. Gives the module and each iteration's figures."""
    module = Plain().double()
    optimizer, x, figures = module.configure_optimizers(), weights(module), []
    y = lam = None
    step = 0
    for epoch in range(EPOCHS):
        rho = (milestones or {}).get(epoch, rho)
        if epoch == dense_epochs:
            y, lam = project([w.detach() for w in x]), [torch.zeros_like(w) for w in x]
        for batch in data()[0]:
            loss = module.loss(batch)
            if y is not None:
                loss = loss + sum(
                    (m * (w - v)).sum() + rho / 2 * (w - v).square().sum()
                    for w, v, m in zip(x, y, lam, strict=True)
                )
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            step += y is not None
            if y is None or step % steps:
                continue
            with torch.no_grad():
                previous = y
                if order == "dual-first":
                    lam = [m + rho * (w - v) for w, v, m in zip(x, y, lam, strict=True)]
                y = project([w + m / rho for w, m in zip(x, lam, strict=True)])
                if order != "dual-first":
                    lam = [m + rho * (w - v) for w, v, m in zip(x, y, lam, strict=True)]
                flat_x, flat_y, flat_previous = (
                    torch.cat([v.flatten() for v in vs]) for vs in (x, y, previous)
                )
                primal, dual = (flat_x - flat_y).norm().item(), rho * (flat_y - flat_previous).norm().item()
                figures.append(
                    (rho, primal, dual, (flat_y.sign() != flat_previous.sign()).double().mean().item())
                )
                rho = next_rho(rho, primal, dual) if next_rho else rho
    for w, v in zip(x, y, strict=True):
        w.data.copy_(v)
    return module, figures


def assert_equals_loop(callbacks, expected, **options):
    module = Net().double()
    fit(module, *callbacks, data=data(), max_epochs=EPOCHS, precision="64-true", **options)
    torch.testing.assert_close(module.state_dict(), expected.state_dict(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("order", ["dual-first", "projection-first"])
@pytest.mark.parametrize(
    ("constraint", "project"),
    [(Binary(scale=None), signs), (Binary(), scaled_signs), (Sparse(count=200), largest_200)],
)
def test_equals_the_plain_loop(constraint, project, order):
    assert_equals_loop([ADMM(constraint, rho=0.03, order=order)], plain_loop(project, 0.03, order=order)[0])


@pytest.mark.parametrize(
    ("option", "steps"), [({"every_n_steps": 3}, 3), ({"every_n_epochs": 2}, 8), ({"offload": True}, 4)]
)
def test_the_length_of_an_x_update(option, steps):
    assert_equals_loop([ADMM(Binary(), rho=0.03, **option)], plain_loop(scaled_signs, 0.03, steps)[0])


def test_an_x_update_that_the_run_cuts_short_still_counts():
    assert_equals_loop(
        [ADMM(Binary(), rho=0.03, every_n_epochs=50)], plain_loop(scaled_signs, 0.03, 4 * EPOCHS)[0]
    )


def test_pretraining_and_milestones():
    callbacks = [RhoScheduler(milestones={4: 0.3}), ADMM(Binary(), rho=0.03), Pretraining(2)]
    assert_equals_loop(callbacks, plain_loop(scaled_signs, 0.03, dense_epochs=2, milestones={4: 0.3})[0])


def test_geometric_growth_up_to_a_limit():
    expected, _ = plain_loop(scaled_signs, 0.03, next_rho=lambda rho, *_: min(2 * rho, 0.2))
    assert_equals_loop([ADMM(Binary(), rho=0.03), RhoScheduler(growth=2, max_rho=0.2)], expected)


@pytest.mark.parametrize("first", [1e-3, 1e2])
def test_residual_balancing(first):
    def balance(rho, primal, dual):
        return rho * 2 if primal > 3 * dual else rho / 2 if dual > 3 * primal else rho

    expected, figures = plain_loop(scaled_signs, first, next_rho=balance)
    assert (figures[-1][0] > first) == (first < 1)
    assert figures[-1][0] != first
    assert_equals_loop([ADMM(Binary(), rho=first), RhoScheduler(balance=3)], expected)


def test_logged_figures_equal_the_loops():
    expected, figures = plain_loop(scaled_signs, 0.03)
    log = Recorder()
    assert_equals_loop([ADMM(Binary(), rho=0.03)], expected, logger=log)
    names = ("rho", "primal_residual", "dual_residual", "codes_changed")
    for name, column in zip(names, zip(*figures, strict=True), strict=True):
        assert log.series(f"admm/{name}") == pytest.approx(column, abs=1e-8)
    assert log.series("admm/phase") == [1] * EPOCHS


def test_the_returned_loss_is_the_task_loss_plus_the_logged_penalty():
    returned, penalties = [], []

    class Watched(Net):
        def training_step(self, batch, batch_idx):
            penalties.append(self.admm_penalty().item())
            return super().training_step(batch, batch_idx)

        def on_train_batch_end(self, outputs, batch, batch_idx):
            returned.append(outputs["loss"].item())

    log = Recorder()
    fit(Watched(), ADMM(Binary(), rho=0.03), logger=log, log_every_n_steps=1)
    task = log.series("train_loss")
    assert log.series("admm/task_loss") == pytest.approx(task)
    assert log.series("admm/penalty") == pytest.approx(penalties, rel=1e-5)
    assert returned == pytest.approx([a + b for a, b in zip(task, penalties, strict=True)], rel=1e-5)
    assert min(map(abs, penalties)) > 1e-3


def test_a_penalty_added_by_hand_is_not_added_twice():
    class ByHand(Net):
        def training_step(self, batch, batch_idx):
            return {"loss": self.loss(batch) + self.admm_penalty()}

    module = ByHand().double()
    fit(module, ADMM(Binary(), rho=0.03), data=data(), max_epochs=EPOCHS, precision="64-true")
    torch.testing.assert_close(
        module.state_dict(), plain_loop(scaled_signs, 0.03)[0].state_dict(), rtol=0, atol=1e-8
    )
