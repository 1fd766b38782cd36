"""Very tall data takes its curvature from a sample of the rows, which must not change the answer."""

import numpy as np
import pytest

from lightning_admm.solvers import Lasso
from lightning_admm.solvers.convex import sampled, shards
from tests.solvers.regressions import assert_same_model, peer, synthetic

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def gram_rows(monkeypatch):
    """How many rows went into each AᵀA."""
    counts, build = [], shards.TallShard.__init__
    monkeypatch.setattr(sampled, "LEAST_COLUMNS", 1)
    monkeypatch.setattr(
        shards.TallShard,
        "__init__",
        lambda self, rows, means: counts.append(len(rows)) or build(self, rows, means),
    )
    return counts


@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False}, {"alpha": 1e9}, {"order": "F"}, {"polish": False}], ids=str
)
def test_the_answer_is_that_of_all_rows(gram_rows, options):
    X, y = synthetic(8000, 20, correlation=0.7, decades=2)
    options = {"alpha": 0.01, "fit_intercept": True, **options}
    X, y = np.asarray(X + 1, order=options.pop("order", "C")), y + 5
    ours = Lasso(**options).fit(X, y)
    assert gram_rows == [800]
    assert_same_model(
        ours, peer("Lasso", ours.alpha, fit_intercept=ours.fit_intercept, precompute=True).fit(X, y)
    )
    objective = ((ours.predict(X) - y) ** 2).mean() / 2 + ours.alpha * np.abs(ours.coef_).sum()
    assert ours.history_["objective"][-1] == pytest.approx(objective)


@pytest.mark.parametrize("factor", [0, 1e-3, 30])
def test_a_sample_that_misleads_is_given_up(gram_rows, factor):
    X, y = synthetic(8000, 20)
    X[::10, 0] *= factor
    assert_same_model(Lasso(0.01).fit(X, y), peer("Lasso", 0.01, precompute=True).fit(X, y))
    assert gram_rows == [800, 8000]


def test_a_sparse_answer_takes_two_passes(gram_rows, monkeypatch):
    passes, run = [], sampled.SampledLasso._pass
    monkeypatch.setattr(sampled.SampledLasso, "_pass", lambda *both: passes.append(1) or run(*both))
    X, y = synthetic(8000, 20, decades=1)
    assert_same_model(Lasso(0.1).fit(X + 3, y), peer("Lasso", 0.1, precompute=True).fit(X + 3, y), 1e-10)
    assert (gram_rows, len(passes)) == ([800], 2)


def test_nan_outside_the_sample_is_refused(gram_rows):
    X, y = synthetic(8000, 20)
    X[1, 19] = np.nan
    with pytest.raises(ValueError, match="X contains NaN"):
        Lasso(fit_intercept=False).fit(X, y)


def test_the_dual_gap_is_that_of_all_rows(gram_rows):
    X, y = synthetic(8000, 20)
    model = Lasso(0.01, fit_intercept=False, tol=1e-2).fit(X, y)
    errors = y - X @ model.coef_
    dual = errors * min(1, 80 / np.abs(errors @ X).max())
    gap = errors @ errors / 2 + 80 * np.abs(model.coef_).sum() - (dual @ y - dual @ dual / 2)
    assert model.dual_gap_ == pytest.approx(gap / 8000, rel=1e-5)
    assert model.dual_gap_ > 1e-9
