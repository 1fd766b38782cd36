"""ADMM for one layer, against closed forms and brute force."""

import copy
import itertools

import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn

from lightning_admm import L1, Binary, Joint, NofM, Sparse, Uniform, compress
from lightning_admm.oneshot import products
from lightning_admm.oneshot.capture.uses import Form
from lightning_admm.oneshot.solver import solve
from tests.cases import is_feasible
from tests.oneshot.nets import correlated, distance, hessian, problem_for, projected, same_state


def test_binary_comes_near_brute_force():
    weight, rows = torch.randn(40, 10), correlated(500, 10)
    problem = problem_for(weight, rows)
    h, signs = hessian(problem), torch.tensor(list(itertools.product([-1.0, 1.0], repeat=10)))
    gains = (weight @ h @ signs.T).square() / ((signs @ h) * signs).sum(1)
    optimum = float((((weight @ h) * weight).sum(1) - gains.amax(1)).sum())
    ours = problem.error(solve(problem, Binary(), Form(weight.shape), weight.dtype).dequantize()[None])
    assert optimum * 0.999 <= ours <= 1.6 * optimum
    assert ours < 0.3 * problem.error(Binary().project(weight)[None])


def test_the_kept_weights_are_the_best_for_their_support():
    weight, rows = torch.randn(6, 24), correlated(500, 24)
    problem = problem_for(weight, rows)
    y, h = solve(problem, NofM(2, 4), Form(weight.shape), weight.dtype), hessian(problem)
    best = torch.zeros_like(y)
    for row, kept in enumerate(y != 0):
        best[row, kept] = torch.linalg.solve(h[kept][:, kept], (h @ weight[row])[kept])
    assert problem.error(y[None]) <= 1.02 * problem.error(best[None])


def test_l1_gives_the_lasso():
    weight, rows = torch.randn(1, 12), torch.randn(500, 12) * torch.linspace(0.5, 2, 12)
    problem = problem_for(weight, rows)
    root = torch.linalg.cholesky(hessian(problem)).T * 12**0.5
    lasso = Lasso(0.5, fit_intercept=False, tol=1e-8).fit(root.numpy(), (root @ weight[0]).numpy())
    y = solve(problem, L1(0.5), Form(weight.shape), weight.dtype)[0]
    torch.testing.assert_close(y, torch.tensor(lasso.coef_), atol=1e-3, rtol=0)
    assert 0 < y.count_nonzero() < 12


@pytest.mark.parametrize(
    ("constraint", "bfloat16"),
    [(NofM(), False), (Sparse(0.3), False), (Binary(), False)]
    + [(Joint(NofM(), Uniform(2)), bfloat16) for bfloat16 in (False, True)],
    ids=str,
)
def test_the_shortcuts_for_large_layers_end_feasible(constraint, bfloat16, monkeypatch):
    monkeypatch.setattr(products, "has_fast_bfloat16", lambda: bfloat16)
    dense, x = nn.Linear(256, 1024), correlated(600, 256)
    assert products.is_large(dense.weight[None])
    compress(model := copy.deepcopy(dense), x[:500], constraint)
    assert is_feasible(constraint, [model.weight[:40] if isinstance(constraint, Joint) else model.weight])
    assert distance(model, dense, x[500:]) < 0.6 * distance(projected(dense, constraint), dense, x[500:])


@pytest.mark.parametrize("constraint", [NofM(), Uniform(3), Binary()], ids=str)
def test_feasible_weights_stay_and_white_inputs_lose_nothing(constraint):
    dense, x = nn.Linear(32, 16), torch.randn(4000, 32)
    rounded = projected(dense, constraint)
    compress(model := copy.deepcopy(dense), x, constraint)
    assert distance(model, dense, x) <= 1.01 * distance(rounded, dense, x)
    compress(again := copy.deepcopy(rounded), x, constraint)
    assert distance(again, rounded, x) < 1e-5
    compress(twin := copy.deepcopy(dense), x, constraint)
    assert same_state(twin, model)
