"""On many columns the lasso solves for a few at a time, which must not change the answer."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from lightning_admm.solvers import Lasso
from tests.solvers.regressions import assert_same_model, peer

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def sparse_problem(rows, columns, used=55):
    """More columns are in use than the first working set holds."""
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, columns))
    y = X[:, :used] @ random.uniform(1, 2, used) + random.standard_normal(rows)
    return X * random.uniform(0.5, 2, columns) + 0.3, y


X, Y = sparse_problem(180, 600)


@pytest.mark.parametrize(
    "options", [{}, {"n_shards": 3}, {"fit_intercept": False}, {"polish": False}, {"alpha": 99}], ids=str
)
def test_the_answer_is_that_of_all_columns(options):
    ours = Lasso(**{"alpha": 0.5, **options}).fit(X, Y)
    assert_same_model(ours, peer("Lasso", ours.alpha, fit_intercept=ours.fit_intercept).fit(X, Y), 1e-5)
    objective = ((ours.predict(X) - Y) ** 2).mean() / 2 + ours.alpha * np.abs(ours.coef_).sum()
    assert ours.history_["objective"][-1] == pytest.approx(objective)


def test_weights_two_targets_and_single_precision():
    single, targets, weights = X.astype(np.float32), np.column_stack([Y, Y[::-1]]), np.arange(len(X)) % 3
    expected = peer("Lasso", 1.0).fit(single.astype(float), targets, weights)
    assert_same_model(Lasso(1.0).fit(single, targets, weights), expected)


@pytest.mark.parametrize(("used", "forms_all"), [(55, False), (280, True)])
def test_tall_data_forms_all_of_its_gram_matrix_only_for_a_dense_answer(grams, used, forms_all):
    X, y = sparse_problem(2500, 300, used)
    X = np.asfortranarray(X)
    assert_same_model(Lasso(0.2).fit(X, y), peer("Lasso", 0.2, precompute=True).fit(X, y))
    assert len(grams) > 1
    assert ((2500, 300) in grams) == forms_all


def test_a_path_starts_from_the_last_working_set():
    cold, (_, warm) = Lasso(0.5).fit(X, Y), Lasso().fit_path(X, Y, [0.55, 0.5])
    assert_same_model(warm, cold)
    assert warm.n_iter_ < cold.n_iter_ / 2


def test_the_gap_of_an_unfinished_fit_covers_the_columns_left_out():
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        model = Lasso(0.5, max_iter=5).fit(X, Y)
    errors, strength = Y - model.predict(X), 0.5 * len(X)
    dual = errors * min(1, strength / np.abs(errors @ X).max())
    gap = errors @ errors / 2 + strength * np.abs(model.coef_).sum() - dual @ (Y - dual / 2)
    assert model.dual_gap_ == pytest.approx(gap / len(X))


def test_nan_in_a_column_that_is_never_chosen_is_refused():
    broken = X.copy()
    broken[3, -1] = np.nan
    with pytest.raises(ValueError, match="X contains NaN"):
        Lasso(99).fit(broken, Y)
