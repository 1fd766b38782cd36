"""How an x-update is solved and when it ends, on quadratics where the theory's constants are known."""

from itertools import islice, pairwise

import lightning as L
import pytest
import torch

from lightning_admm import ADMM, ADMMMixin, Inexact, Lattice, Patience
from lightning_admm.mixin import holder_of
from lightning_admm.solvers.quadratic import IntegerQP
from tests.toys import Net, fit, make_trainer

D = 8


class Quadratic(ADMMMixin, L.LightningModule):
    """½xᵀQx + bᵀx with L_f = 1. It keeps x, y and λ after each iteration, and the steps so far."""

    def __init__(self, lowest, make_optimizer):
        super().__init__()
        torch.manual_seed(1)
        rotation = torch.linalg.qr(torch.randn(D, D).double())[0]
        self.q = rotation @ torch.linspace(lowest, 1, D).double().diag() @ rotation.T
        self.b, self.start = 6 * torch.randn(D).double(), torch.randint(-9, 10, (1, D)).double()
        self.x, self.make_optimizer, self.seen = torch.nn.Parameter(self.start.clone()), make_optimizer, []

    def f(self, x):
        return x @ self.q @ x / 2 + self.b @ x

    def training_step(self, batch):
        return self.f(self.x[0])

    def on_train_batch_end(self, *_):
        method = holder_of(self).run.methods[0]
        if method.iterations > len(self.seen):
            state = (self.x.detach(), method.y[0], method.lam[0])
            self.seen.append((*(value[0].clone() for value in state), self.global_step))

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())

    def solve(self, callback, steps):
        make_trainer(callback, max_epochs=1, precision="64-true").fit(self, range(steps))
        return self.x.detach()[0]


def lbfgs(parameters):
    tight = {"tolerance_grad": 1e-10, "tolerance_change": 1e-18}
    return torch.optim.LBFGS(parameters, max_iter=40, history_size=8, line_search_fn="strong_wolfe", **tight)


def test_lbfgs_as_the_inner_solver_gives_the_exact_iteration():
    module = Quadratic(0.1, lbfgs)
    module.solve(ADMM(Lattice(), rho=0.4, every_n_steps=1), 12)
    problem = IntegerQP(module.q, module.b)
    exact = [(x[0], y[0], lam[0].clone()) for x, y, lam in islice(problem.iterates(module.start, 0.4), 13)]
    for (x, y, lam, _), (now, following) in zip(module.seen, pairwise(exact), strict=True):
        torch.testing.assert_close((x, y, lam), (now[0], following[1], now[2]), rtol=0, atol=1e-5)
    assert not torch.equal(module.seen[0][1], module.seen[-1][1])


class Newton(torch.optim.Optimizer):
    """One step solves a quadratic x-update exactly."""

    def __init__(self, parameters, hessian):
        super().__init__(parameters, {})
        self.hessian = hessian

    def step(self, closure):
        closure()
        (x,) = self.param_groups[0]["params"]
        x.data -= x.grad @ self.hessian.inverse()


def is_stationary(module, y, rho, bound):
    return torch.equal((y - (module.q @ y + module.b) / rho).round().clamp(-bound, bound), y)


def test_on_a_nonconvex_objective_the_lagrangian_never_rises_and_the_limit_is_stationary():
    rho = 2.1
    module = Quadratic(-1, lambda parameters: Newton(parameters, module.q + rho * torch.eye(D)))
    answer = module.solve(ADMM(Lattice(1, -9, 9), rho=rho, every_n_steps=1), 40)
    ys = [module.start[0], *(y for _, y, *_ in module.seen)]
    values = [
        module.f(x) + (lam + rho / 2 * (x - y)) @ (x - y)
        for (x, _, lam, _), y in zip(module.seen, ys, strict=False)
    ]
    assert all(after <= before + 1e-6 for before, after in pairwise(values))
    assert values[-1] < values[0] - 1
    assert is_stationary(module, answer, rho, 9)
    assert not is_stationary(module, module.start[0], rho, 9)


@pytest.mark.parametrize(("lowest", "mu"), [(0.1, 0), (-1, 1)])
def test_inexact_equals_the_plain_loop_and_reaches_a_stationary_point(lowest, mu):
    rho, gamma, lr, steps = 6, 0.1, 0.125, 300
    module = Quadratic(lowest, lambda parameters: torch.optim.SGD(parameters, lr))
    x = y = previous = module.start[0]
    lam, ends = torch.zeros(D).double(), []
    for step in range(1, steps + 1):
        gradient = module.q @ x + module.b + lam + rho * (x - y)
        solved = gradient.norm() <= (rho - mu) * gamma * min((x - y).norm(), (x - previous).norm())
        x = x - lr * gradient
        if solved:
            lam = lam + rho * (x - y)
            y, previous = (x + lam / rho).round().clamp(-9, 9), x
            ends.append((x, y, lam, step))
    rule = Inexact(gamma, mu=mu)
    module.solve(ADMM(Lattice(1, -9, 9), rho=rho, every_n_steps=1000, inner_stop=rule), steps)
    assert len(ends) > 12
    torch.testing.assert_close(module.seen[:12], ends[:12])  # later, rounding errors decide the test
    assert is_stationary(module, module.seen[-1][1], rho, 9)
    assert not is_stationary(module, module.start[0], rho, 9)


@pytest.mark.parametrize(("mode", "sign"), [("min", 1), ("max", -1)])
def test_patience_ends_an_x_update_after_n_validations_without_a_new_best(mode, sign):
    scores, iterations = [5, 4, 4, 6, 9, 8, 9, 7, 8, 8], []

    class Scripted(Net):
        def validation_step(self, batch, batch_idx):
            self.log("score", sign * float(scores[self.current_epoch]))

        def on_train_epoch_end(self):
            iterations.append(holder_of(self).run.methods[0].iterations)

    rule = Patience("score", 2, mode=mode)
    fit(Scripted(), ADMM(Lattice(0.1), rho=0.1, every_n_epochs=50, inner_stop=rule), max_epochs=len(scores))
    assert iterations == [0, 0, 0, 1, 1, 1, 1, 1, 1, 2]
