"""Very tall data takes its curvature from a sample of the rows, which must not change the answer."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from lightning_admm.solvers import Lasso
from lightning_admm.solvers.convex import sampled, shards
from lightning_admm.solvers.convex.admm import SolverOptions, iterate
from tests.solvers.regressions import assert_same_model, peer, synthetic

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def solve(X, y, alpha, fit_intercept=True, **options):
    """The sampled lasso on few columns, for which `Lasso` would not choose it."""
    problem = sampled.sampled_lasso(shards.Rows(X, y[:, None], None), alpha, fit_intercept, min_width=1)
    with mock.patch.object(problem, "correct", wraps=problem.correct) as correct:
        found = iterate(problem, problem.start(None), SolverOptions(**options))
    coef, intercept = problem.model(found.y)
    return SimpleNamespace(
        coef_=coef,
        intercept_=intercept,
        objective=found.objective,
        gap=problem.gap_and_objective(found.y)[0],
        passes=correct.call_count - 1,  # The last call only finds that the answer stands.
    )


def test_lasso_samples_data_that_is_tall_and_wide_enough(grams):
    X = np.random.default_rng(0).random((70_000, 350), np.float32)
    y = X[:, :3] @ [3, -2, 1.5] + X[::-1, 3]
    ours, theirs = Lasso(0.01).fit(X, y), peer("Lasso", 0.01).fit(X[:, :3].astype(float), y)
    assert grams == [(14_000, 350)]
    np.testing.assert_allclose(ours.coef_, np.pad(theirs.coef_, (0, 347)), rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False}, {"alpha": 1e9}, {"order": "F"}, {"polish": False}], ids=str
)
def test_the_answer_is_that_of_all_rows(grams, options):
    X, y = synthetic(8000, 20, correlation=0.7, decades=2)
    options = {"alpha": 0.01, "fit_intercept": True, **options}
    X, y = np.asarray(X + 1, order=options.pop("order", "C")), y + 5
    ours, alpha = solve(X, y, **options), options["alpha"]
    assert grams == [(800, 20)]
    assert_same_model(
        ours, peer("Lasso", alpha, fit_intercept=options["fit_intercept"], precompute=True).fit(X, y)
    )
    objective = ((X @ ours.coef_ + ours.intercept_ - y) ** 2).mean() / 2 + alpha * np.abs(ours.coef_).sum()
    assert ours.objective == pytest.approx(objective)


@pytest.mark.parametrize("factor", [1e-3, 30])
def test_a_sample_that_misleads_is_given_up(grams, factor):
    X, y = synthetic(8000, 20)
    X[::10, 0] *= factor
    assert_same_model(solve(X, y, 0.01), peer("Lasso", 0.01, precompute=True).fit(X, y))
    assert grams == [(800, 20), (8000, 20)]


def test_a_sample_that_misses_a_column_is_not_used():
    X, y = synthetic(8000, 20)
    X[::10, 0] = 0
    assert sampled.sampled_lasso(shards.Rows(X, y[:, None], None), 0.01, True, min_width=1) is None


def test_a_sparse_answer_takes_two_passes(grams):
    X, y = synthetic(8000, 20, decades=1)
    ours = solve(X + 3, y, 0.1)
    assert_same_model(ours, peer("Lasso", 0.1, precompute=True).fit(X + 3, y), 1e-10)
    assert (grams, ours.passes) == ([(800, 20)], 2)


def test_nan_outside_the_sample_is_refused():
    X, y = synthetic(8000, 20)
    X[1, 19] = np.nan
    with pytest.raises(ValueError, match="X contains NaN"):
        solve(X, y, 1.0, fit_intercept=False)


def test_the_dual_gap_is_that_of_all_rows():
    X, y = synthetic(8000, 20)
    model = solve(X, y, 0.01, fit_intercept=False, tol=1e-2, polish=False)
    errors = y - X @ model.coef_
    dual = errors * min(1, 80 / np.abs(errors @ X).max())
    gap = errors @ errors / 2 + 80 * np.abs(model.coef_).sum() - (dual @ y - dual @ dual / 2)
    assert model.gap == pytest.approx(gap / 8000, rel=1e-5)
    assert model.gap > 1e-9
