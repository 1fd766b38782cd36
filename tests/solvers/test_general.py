import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, nnls
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from lightning_admm import L1, ADMMError, ADMMWarning, Ball, Constraint, Sparse
from lightning_admm.solvers import minimize
from tests.cases import SETS, is_feasible
from tests.solvers.regressions import peer, synthetic

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
A, B = map(torch.tensor, synthetic(60, 10, correlation=0.5))
ZEROS = torch.zeros(10, dtype=torch.float64)


def squared_error(a=A, b=B):
    return lambda x: (a @ x - b).square().sum() / 2


def its_prox(a=A, b=B):
    return lambda v, step: torch.linalg.solve(a.T @ a + torch.eye(a.shape[1]) / step, a.T @ b + v / step)


@pytest.mark.parametrize("terms", [1, 3])
@pytest.mark.parametrize("by", ["autograd", "prox", "prox alone"])
def test_it_solves_the_lasso(terms, by):
    parts = list(zip(A.tensor_split([5, 20][: terms - 1]), B.tensor_split([5, 20][: terms - 1]), strict=True))
    f = None if by == "prox alone" else [squared_error(*part) for part in parts]
    prox = None if by == "autograd" else [its_prox(*part) for part in parts]
    found, expected = (
        minimize(f, L1(30.0), ZEROS, prox=prox),
        peer("Lasso", 0.5, fit_intercept=False).fit(A, B),
    )
    np.testing.assert_allclose(found.y, expected.coef_, atol=1e-6)
    assert (found.y == 0).tolist() == (expected.coef_ == 0).tolist()
    if f:
        assert found.objective == pytest.approx(float(squared_error()(found.y) + 30 * found.y.abs().sum()))


@pytest.mark.parametrize(("dtype", "unit"), [(torch.float64, 1e-9), (torch.float32, 1), (torch.float32, 1e6)])
def test_sparse_logistic_regression_in_any_precision_and_units(dtype, unit):
    a, signs = A.to(dtype).clone().requires_grad_(), B.sign().to(dtype)
    found = minimize(lambda x: unit * (-signs * (a @ x)).exp().log1p().sum(), L1(2 * unit), ZEROS.to(dtype))
    expected = LogisticRegression(
        C=0.5, l1_ratio=1, solver="saga", fit_intercept=False, tol=1e-9, max_iter=9999
    )
    np.testing.assert_allclose(found.y, expected.fit(A.numpy(), signs.numpy()).coef_[0], atol=2e-3)
    assert found.y.dtype == dtype
    assert a.grad is None


@pytest.mark.parametrize("radius", [1.0, 100.0])
def test_a_ball_gives_the_ridge_solution_of_that_norm(radius):
    def ridge(alpha):
        return its_prox()(ZEROS, 1 / alpha)

    alpha = 1e-12 if radius == 100 else brentq(lambda alpha: float(ridge(alpha).norm()) - radius, 1e-6, 1e6)
    np.testing.assert_allclose(minimize(squared_error(), Ball(radius), ZEROS).y, ridge(alpha), atol=1e-6)


def test_a_constraint_of_the_users_own():
    class NonNegative(Constraint):
        def project(self, z):
            return z.relu()

    found = minimize(squared_error(), NonNegative(), ZEROS, prox=its_prox())
    np.testing.assert_allclose(found.y, nnls(A.numpy(), B.numpy())[0], atol=1e-6)


@pytest.mark.parametrize("prox", [None, its_prox()], ids=["autograd", "prox"])
def test_best_subset_matches_brute_force(prox):
    errors = {
        subset: np.linalg.lstsq(A[:, subset], B)[1][0] / 2 for subset in itertools.combinations(range(10), 5)
    }
    found = minimize(squared_error(), Sparse(count=5), ZEROS, prox=prox)
    assert tuple(found.y.nonzero().flatten().tolist()) == min(errors, key=errors.get)
    assert found.objective == pytest.approx(min(errors.values()))


@pytest.mark.parametrize("constraint", SETS, ids=repr)
def test_every_set_gives_a_feasible_answer_no_worse_than_projecting(constraint):
    inputs, weights = A[:, :8], 0.3 * torch.randn(4, 8, dtype=torch.float64)
    solve = its_prox(inputs, inputs @ weights.T)

    def f(x):
        return (inputs @ (x - weights).T).square().sum() / 2

    found = minimize(f, constraint, weights, prox=lambda v, step: solve(v.T, step).T, tol=1e-5)
    assert is_feasible(constraint, [found.y])
    assert found.objective <= f(constraint.project(weights)) * (1 + 1e-6)


def test_a_stall_at_a_kink_of_f_is_not_called_converged():
    def f(x):
        return 100 * (x[0] - x[1]).abs() + (x[0] - 1) ** 2

    with pytest.warns(ConvergenceWarning, match="give its prox"):
        found = minimize(f, L1(0.0), ZEROS[:2] + 0.5, max_iter=5, tol=1e-4, rho=1.0)
    assert not found.converged


def test_an_f_that_is_undefined_in_places():
    found = minimize(lambda x: -x.log().sum(), L1(50.0), torch.ones(3, dtype=torch.float64), rho=500.0)
    np.testing.assert_allclose(found.y, 0.02, rtol=1e-6)


def test_the_constraint_reviews_the_shape():
    with pytest.warns(ADMMWarning, match="prunes nothing"):
        minimize(None, Sparse(count=10), ZEROS, prox=its_prox())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": None}, "Give either"),
        ({"f": 3}, "Give a function"),
        ({"prox": [its_prox()] * 2}, "as many of both"),
        ({"f": lambda x: x}, "Return one number"),
        ({"f": lambda x: 1.0}, "Autograd cannot"),
        ({"f": lambda x: x.sum() * torch.nan}, "NaN or infinite at start"),
        ({"prox": lambda v, step: v[1:]}, "prox returned shape"),
        ({"prox": lambda v, step: v * torch.nan}, "NaN or infinity at iteration 1"),
        ({"constraint": "sparse"}, "Give a Constraint"),
        ({"start": ZEROS[:0]}, "not empty"),
        ({"start": ZEROS / 0}, "start holds NaN"),
        ({"start": [0, 0]}, "float32 or float64"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ADMMError, match=message):
        minimize(**{"f": squared_error(), "constraint": Sparse(count=2), "start": ZEROS, **changes})
