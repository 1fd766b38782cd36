import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning

from lightning_admm.solvers import basis_pursuit
from tests.solvers.regressions import synthetic

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def system(rows=20, columns=50, nonzeros=4, decades=0, seed=0):
    A, x = synthetic(rows, columns, decades=decades, seed=seed)[0], np.zeros(columns)
    x[:nonzeros] = np.random.default_rng(seed + 99).standard_normal(nonzeros)
    return A, A @ x, x


def linear_program(A, b):
    parts = linprog(np.ones(2 * A.shape[1]), A_eq=np.hstack([A, -A]), b_eq=b).x.reshape(2, -1)
    return parts[0] - parts[1]


@pytest.mark.parametrize(
    "shape", [(20, 50, 4), (30, 100, 100), (40, 120, 12), (30, 90, 5, 5), (20, 8, 3)], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_it_matches_linear_programming_zeros_included(shape, seed):
    A, b, _ = system(*shape, seed=seed)
    ours, theirs = basis_pursuit(A, b), linear_program(A, b)
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
    assert (ours != 0).tolist() == (np.abs(theirs) > 1e-9).tolist()


def test_admm_alone_recovers_a_sparse_signal():
    A, b, x = system()
    found, history = basis_pursuit(A, b, polish=False, return_history=True)
    np.testing.assert_allclose(found, x, atol=1e-6)
    assert history["objective"][-1] == pytest.approx(np.abs(x).sum())


def test_repeated_empty_and_rescaled_equations_change_nothing():
    A, b, x = system()
    mix = np.vstack([np.diag(np.logspace(-9, 9, 20)), np.eye(20)[:3], np.zeros(20)])
    np.testing.assert_allclose(basis_pursuit(mix @ A, mix @ b), x, atol=1e-9)
    assert not basis_pursuit(A, 0 * b).any()
    assert not basis_pursuit(0 * A, 0 * b).any()


def test_tensors_give_a_tensor():
    A, b, x = (torch.tensor(part, dtype=torch.float32) for part in system())
    torch.testing.assert_close(basis_pursuit(A.requires_grad_(), b), x)


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        ([[1, 1], [2, 2]], [1, 3], "inconsistent"),
        ([[1, 1], [0, 0]], [1, 1e-3], "inconsistent"),
        ([[1], [2], [3]], [1, 2, 4], "inconsistent"),
        ([[1, np.nan]], [1], "A contains NaN"),
        ([[1, 2]], [np.inf], "b contains infinity"),
        ([[1, 2]], [1, 2], "one entry for each row"),
        (np.empty((0, 3)), [], "0 sample"),
    ],
)
def test_bad_systems_are_refused(A, b, message):
    with pytest.raises(ValueError, match=message):
        basis_pursuit(A, b)


def test_running_out_of_iterations_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        basis_pursuit(*system()[:2], max_iter=2)
