"""The papers' variants and baselines under a Trainer, against plain float64 loops."""

import pytest
import torch

from lightning_admm import (
    ADMM,
    L1,
    Binary,
    NofM,
    ProjectAfterTraining,
    ProjectedGradient,
    Randomized,
    RhoScheduler,
    Soft,
    Sparse,
    Ternary,
)
from lightning_admm.errors import SetupError
from lightning_admm.mixin import holder_of
from tests.toys import Net, Plain, fit, loaders, weights

EPOCHS, RHO = 6, 0.03
ORDERS = ["dual-first", "projection-first"]


def data():
    return loaders(shuffle=False, dtype=torch.float64)


def signs(z):
    return torch.where(z >= 0, 1.0, -1.0).double()


def flat(module):
    return torch.cat([w.flatten() for w in weights(module)])


def assign(module, values):
    torch.nn.utils.vector_to_parameters(values.detach().clone(), weights(module))


def plain_loop(y_update, order="dual-first", answer=signs, first=signs, growth=1):
    """ADMM on one long vector, with the penalty differentiated by autograd."""
    module, rho = Plain().double(), RHO
    optimizer = module.configure_optimizers()
    y = first(flat(module).detach())
    lam = torch.zeros_like(y)
    for iteration in range(EPOCHS):
        for batch in data()[0]:
            gap = flat(module) - y
            optimizer.zero_grad()
            (module.loss(batch) + lam @ gap + rho / 2 * gap @ gap).backward()
            optimizer.step()
        x = flat(module).detach()
        if order == "dual-first":
            lam = lam + rho * (x - y)
        y = y_update(x + lam / rho, y, rho, iteration)
        if order == "projection-first":
            lam = lam + rho * (x - y)
        rho *= growth
    assign(module, answer(y))
    return module


def trained(*callbacks, module=None):
    module = module or Net().double()
    fit(module, *callbacks, data=data(), max_epochs=EPOCHS, precision="64-true")
    return module


def assert_same(module, expected):
    torch.testing.assert_close(module.state_dict(), expected.state_dict(), rtol=0, atol=1e-8)


def admm_q(z, *_):
    return signs(z)


@pytest.mark.parametrize("offload", [False, True])
@pytest.mark.parametrize("order", ORDERS)
def test_admm_r_equals_the_plain_loop(order, offload):
    def update(z, y, rho, iteration):
        generator = torch.Generator().manual_seed(1_000_003 * iteration)
        draws = torch.cat([torch.rand(size, generator=generator) for size in (16 * 64, 10 * 16)])
        return torch.where(draws < 0.3, signs(z), y)

    expected = plain_loop(update, order)
    callback = ADMM(Binary(scale=None), rho=RHO, update=Randomized(0.3), order=order, offload=offload)
    assert_same(trained(callback), expected)
    assert not torch.equal(flat(expected), flat(plain_loop(admm_q, order)))


def soft(reach):
    def update(z, y, rho, iteration):
        towards = signs(z) - z
        return z + reach(rho) * towards / towards.norm() if reach(rho) <= towards.norm() else signs(z)

    return update


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("update", "reach"), [(Soft(0.3), lambda rho: 0.3 / rho), (Soft(10, relative=True), lambda rho: 10)]
)
def test_admm_s_equals_the_plain_loop(update, reach, order):
    expected = plain_loop(soft(reach), order, growth=1.5)
    callback = ADMM(Binary(scale=None), rho=RHO, update=update, order=order)
    assert_same(trained(callback, RhoScheduler(growth=1.5)), expected)
    assert not torch.equal(flat(expected), flat(plain_loop(admm_q, order, growth=1.5)))


@pytest.mark.parametrize("update", [Soft(1e6), Randomized(1)], ids=repr)
def test_at_their_limits_the_variants_are_admm_q(update):
    assert_same(trained(ADMM(Binary(scale=None), rho=RHO, update=update)), plain_loop(admm_q))


def test_an_l1_term_in_barratt_and_sharmas_order_equals_the_plain_loop():
    def shrink(z, *_):
        return torch.nn.functional.softshrink(z, 0.002 / RHO)

    expected = plain_loop(shrink, "projection-first", answer=lambda y: y, first=shrink)
    assert_same(trained(ADMM(L1(0.002), rho=RHO, order="projection-first")), expected)
    assert 0 < (flat(expected) == 0).sum() < len(flat(expected))


@pytest.mark.parametrize("constraint", [Binary(), Ternary(scale=8), NofM(2, 4)], ids=repr)
def test_admm_r_keeps_y_itself_feasible(constraint):
    seen = []

    class Watched(Net):
        def on_train_epoch_end(self):
            seen.append(holder_of(self).run.methods[0].y[0].clone())

    trained(ADMM(constraint, rho=RHO, update=Randomized(0.5)), module=Watched().double())
    assert all(torch.equal(constraint.project(y), y) for y in seen)
    kept = (seen[1] == seen[0])[seen[0] != 0].double().mean()
    assert 0.2 < kept < 0.8


@pytest.mark.parametrize("each_step", [True, False])
def test_the_baselines_equal_the_plain_loop(each_step):
    module = Plain(lr=1.5).double()
    optimizer, first = module.configure_optimizers(), signs(flat(module))
    for batch in list(data()[0]) * EPOCHS:
        if each_step:
            assign(module, signs(flat(module)))
        optimizer.zero_grad()
        module.loss(batch).backward()
        optimizer.step()
    assign(module, signs(flat(module)))
    callback = (ProjectedGradient if each_step else ProjectAfterTraining)(Binary(scale=None))
    assert_same(trained(callback, module=Net(lr=1.5).double()), module)
    assert not torch.equal(flat(module), first)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ADMM(Sparse(0.1), rho=1, update=Randomized(0.5)), "need not lie in it"),
        (lambda: ADMM(L1(1), rho=1, update=Soft(1)), "is convex"),
        (lambda: Randomized(0), "p is 0"),
        (lambda: Soft(-1), "beta is -1"),
        (lambda: ProjectedGradient(L1(1)), "no set to project onto"),
        (lambda: ProjectAfterTraining({"*": L1(1)}), "no set to project onto"),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(SetupError, match=message):
        make()
